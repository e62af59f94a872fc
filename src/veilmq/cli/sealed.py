"""`sealed`: streams whose broker learns neither content nor topic."""

import json
import logging
import os
import sys
from collections.abc import Iterator
from dataclasses import asdict, replace
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any, Literal

from cyclopts import App, Parameter
from cyclopts.validators import Number

from veilmq.cli.common import Json, print_list, visible
from veilmq.cli.messages import Count, Target, Timeout, as_line, payload_fields, stopping, until_stopped
from veilmq.errors import SettingsError, Unreachable, VeilmqError

if TYPE_CHECKING:
    from veilmq.sealed import Gap, SealedAuthority, SealedMessage

sealed = App(name="sealed", help="Publish through a broker that learns neither content nor topic.")

Name = Annotated[Path, Parameter(help="The stream's files, without their ending.")]
State = Annotated[Path | None, Parameter(help="The state file. Default: beside the key.")]
Purpose = Annotated[str | None, Parameter(help="What it declares to a veilmq gateway.")]


@sealed.command
def create(
    name: Name,
    /,
    *topics: str,
    mode: Literal["fast", "paced", "exact", "full", "subset", "ot"] = "fast",
    publisher: Path | None = None,
    key: Path | None = None,
    cell: int | None = None,
    frames: int | None = None,
    tick: float | None = None,
    dwell: float | None = None,
    window: int | None = None,
    decoys: int | None = None,
    retention: float | None = None,
    outbox_bytes: int | None = None,
    accept_weak: bool = False,
    target: Target | None = None,
) -> None:
    """Make a stream with these topics, which are fixed for its life.

    Args:
        topics: Such as kitchen/light kitchen/temperature.
        mode: fast hides topics and interests, and paced hides timing too. The others are the paper's.
        publisher: The publisher's .pub file. Default: make NAME.key for it.
        key: The authority's .key file. Default: a new key.
        cell: Bytes of a message in each frame. Default: 256.
        frames: Frames in each round.
        tick: For paced: seconds between rounds. Default: 1.
        dwell: The least life of a name, in seconds. 0 is one round.
        window: For exact: how many names ahead a member listens on. Default: 16.
        decoys: For subset: how many other topics each member listens on. Default: 4.
        retention: For how many seconds lost frames can be repaired. Default: a day.
        outbox_bytes: The most that the publisher keeps for repair. Default: 1 GiB.
        accept_weak: Allow settings under which the broker learns which topics are busy.
    """
    from veilmq.sealed import SealedAuthority

    target = target or Target()
    url, login = target.login()
    settings = {
        "cell": cell,
        "frames": frames,
        "tick": tick,
        "dwell": dwell,
        "window": window,
        "decoys": decoys,
    }
    settings |= {"retention": retention, "outbox_bytes": outbox_bytes}
    with target.explained():
        SealedAuthority.create(
            url,
            name,
            topics,
            mode=mode,
            settings=settings,
            accept_weak=accept_weak,
            publisher=publisher,
            key=key,
            remember_broker=bool(target.broker),
            **login,
        )
    print(visible(f"Made the stream {name.name}: {len(topics)} topics, mode {mode}"))
    print(visible(f"{name}.authority decides who reads: keep it secret"))
    if not publisher:
        print(visible(f"{name}.key is the publisher's: keep it secret"))
    print(visible(f"{name}.stream goes to the publisher and to every member"))


@sealed.command
def grant(
    name: Name,
    member: Path,
    /,
    *filters: str,
    choices: int = 0,
    called: str | None = None,
    rotate: bool = False,
    target: Target | None = None,
) -> None:
    """Let a key read some topics, in place of those that it had.

    Args:
        member: The member's .pub file.
        filters: Topics, or filters such as 'kitchen/#'.
        choices: For the mode ot: how many topics the member may pick in secret.
        called: The member's name. Default: its file's.
        rotate: Change the keys first, so that it cannot read what was sealed before.
    """
    with (target or Target()).explained():
        holder = _authority(name, target).grant(member, *filters, name=called, choices=choices, rotate=rotate)
    reads = (
        f"{choices} topics of its choice, once `veilmq sealed serve` runs"
        if choices
        else ", ".join(holder.topics)
    )
    print(visible(f"{holder.name} may read {reads}"))


@sealed.command
def revoke(name: Name, member: str, /, *, purpose: Purpose = None, target: Target | None = None) -> None:
    """Shut a member out of what is sealed from now on.

    Args:
        member: Its name, or its .pub file.
    """
    from veilmq.sealed import PublicKey

    authority = _authority(name, target, purpose)
    with (target or Target()).explained():
        authority.revoke(PublicKey.load(member) if member.endswith(".pub") else member)
    print(visible(f"Revoked {member}. {_publisher_state(authority)}"))


@sealed.command
def rotate(
    name: Name, /, *, renew: bool = False, purpose: Purpose = None, target: Target | None = None
) -> None:
    """Give every member new keys.

    Args:
        renew: Also start the count again, for a publisher whose state file was lost or restored.
    """
    authority = _authority(name, target, purpose)
    with (target or Target()).explained():
        authority.rotate(renew=renew)
    print(f"Changed the keys. {_publisher_state(authority)}")


@sealed.command
def announce(name: Name, /, *, target: Target | None = None) -> None:
    """Publish the grants again, for a broker that has lost its retained messages."""
    with (target or Target()).explained():
        _authority(name, target).announce()
    print("The broker has every grant")


@sealed.command(name="list")
def list_members(name: Name, /, *, as_json: Json = False) -> None:
    """Show who may read what."""
    from veilmq.sealed.authority import ENDING, holders
    from veilmq.sealed.ledger import Ledger

    rows = [asdict(holder) for holder in holders(Ledger.load(_file(name, ENDING)))]
    for row in [] if as_json else rows:
        row["topics"] = ", ".join(row["topics"]) or f"{row['choices']} of its choice"
    print_list(
        rows,
        ["name", "fingerprint", "topics"],
        "No members: add one with `veilmq sealed grant`",
        as_json=as_json,
    )


@sealed.command
def serve(
    name: Name,
    /,
    *,
    rotate_every: Annotated[float, Parameter(validator=Number(gte=1))] = 86_400,
    purpose: Purpose = None,
    target: Target | None = None,
) -> None:
    """Run the authority: rotate the keys, answer choices, and announce again when the broker returns.

    Args:
        rotate_every: Seconds between new keys.
    """
    serving = _authority(name, target, purpose).serving(rotate_every=rotate_every)
    with (target or Target()).entered(serving) as wait, until_stopped():
        print("ready", flush=True)
        wait(None)


@sealed.command
def pub(
    name: Name,
    topic: str | None = None,
    message: str | None = None,
    /,
    *,
    key: Path | None = None,
    retain: bool = False,
    lines: bool = False,
    state: State = None,
    purpose: Purpose = None,
    target: Target | None = None,
) -> None:
    """Publish one message, or each line of standard input.

    Args:
        topic: One of the stream's topics.
        message: The payload. Default: standard input.
        key: The publisher's .key file. Default: NAME.key.
        retain: Keep it for members who join while the publisher runs.
        lines: Publish each line. With no topic, a line is a topic, a space and the payload.
    """
    from veilmq.sealed import SealedPublisher
    from veilmq.sealed.modes import MAX_MESSAGE

    if (lines and message is not None) or not (lines or topic):
        raise SettingsError("give a topic and its message, or --lines and no message")
    url, login = _login(name, target, purpose)
    if not lines:
        payload = sys.stdin.buffer.read(MAX_MESSAGE + 1) if message is None else os.fsencode(message)
    publisher = SealedPublisher(
        url, _file(name, ".stream"), key or _file(name, ".key"), state_file=state, **login
    )
    problem, count = None, 0
    with (target or Target()).entered(publisher), until_stopped():
        try:
            for one in _lines(topic, 2 * MAX_MESSAGE) if lines else [(topic or "", payload)]:
                publisher.publish(*one, retain=retain, wait=False)
                count += 1
        except VeilmqError as error:
            problem = (
                VeilmqError(f"message {count + 1}: {error}. Those before it were sent") if count else error
            )
    if problem:
        raise problem


@sealed.command
def sub(
    name: Name,
    /,
    *filters: str,
    key: Path,
    count: Count = None,
    timeout: Timeout = None,
    patience: float | None = None,
    as_json: Json = False,
    state: State = None,
    purpose: Purpose = None,
    target: Target | None = None,
) -> None:
    """Print each message on a line. After its first run, a key also gets what came while it was away.

    Args:
        filters: Topics, or filters such as 'kitchen/#'. Others are discarded. Default: all.
        key: The member's .key file.
        patience: Report a gap if the publisher has not repaired a loss within so many seconds.
    """
    from veilmq.sealed import Gap, SealedSubscriber

    url, login = _login(name, target, purpose)
    subscriber = SealedSubscriber(
        url, _file(name, ".stream"), key, topics=filters or "#", patience=patience, state_file=state, **login
    )
    received = 0
    logging.basicConfig(format="%(message)s")
    with (target or Target()).entered(subscriber), stopping(subscriber.stop) as stopped:
        if subscriber.topics:
            print(visible(f"Reading {', '.join(filters or subscriber.topics)}"), file=sys.stderr, flush=True)
        for event in subscriber.messages(timeout=timeout):
            _print_event(event, as_json)
            received += not isinstance(event, Gap)
            if received == count:
                return
        if not subscriber.connected and not stopped:
            raise Unreachable("the broker has stopped, or cannot be reached")
        missing = 0 if stopped else subscriber.missing
    if missing:
        raise VeilmqError(
            f"messages wait behind {missing} lost frames: read while the publisher runs, which repairs them, "
            "or skip them with --patience 0.1"
        )
    if count:
        raise VeilmqError(f"{received} of {count} messages came")


def _print_event(event: "SealedMessage | Gap", as_json: bool) -> None:
    from veilmq.sealed import Gap

    if as_json and isinstance(event, Gap):
        print(json.dumps({"topic": event.topic, "gap": event.reason}), flush=True)
    elif isinstance(event, Gap):
        print(
            visible(f"Gap: messages on {event.topic} may be missing: {event.reason}"),
            file=sys.stderr,
            flush=True,
        )
    elif as_json:
        facts = {"retain": event.retain, "sid": event.sid, "mseq": event.mseq, "time": event.time}
        print(json.dumps({"topic": event.topic, **payload_fields(event.payload), **facts}), flush=True)
    else:
        print(as_line(event.topic, event.payload), flush=True)


def _lines(topic: str | None, longest: int) -> Iterator[tuple[str, bytes]]:
    while raw := sys.stdin.buffer.readline(longest):
        line = raw.removesuffix(b"\n").removesuffix(b"\r").removeprefix(b"\xef\xbb\xbf")
        if topic:
            yield topic, line
        elif line.strip():
            first, _, rest = line.partition(b" ")
            yield first.decode(errors="replace"), rest


def _file(name: Path, ending: str) -> Path:
    """Any of the stream's files stands for its name."""
    return Path(f"{name.with_suffix('') if name.suffix in ('.stream', '.authority') else name}{ending}")


def _login(name: Path, target: Target | None, purpose: str | None) -> tuple[str, dict[str, Any]]:
    from veilmq.sealed import Stream

    target, stream = target or Target(), Stream.load(_file(name, ".stream"))
    url, login = replace(target, broker=target.broker or stream.broker).login()
    return url, {**login, "purpose": purpose}


def _authority(name: Path, target: Target | None, purpose: str | None = None) -> "SealedAuthority":
    from veilmq.sealed import SealedAuthority

    url, login = _login(name, target, purpose)
    return SealedAuthority(url, _file(name, ".authority"), **login)


def _publisher_state(authority: "SealedAuthority") -> str:
    try:
        if authority.publisher_is_current():
            return "The publisher now seals with the new keys."
    except VeilmqError:
        pass
    return "The publisher has not confirmed the new keys: it takes them when it next connects."
