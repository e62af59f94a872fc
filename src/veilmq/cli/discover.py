"""`veilmq discover` listens to a broker or the gateway, and says what is there."""

import secrets
import sys
import time
from collections.abc import Iterator
from contextlib import closing, contextmanager, suppress
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

from cyclopts import Parameter

from veilmq.address import Address
from veilmq.cli.common import Json, call, data_folder, is_remote, print_json, print_table, visible
from veilmq.cli.pub_sub import Target, on_stop_signal
from veilmq.errors import Refusal, SettingsError, Unreachable, VeilmqError
from veilmq.folder import write_atomically

if TYPE_CHECKING:
    from veilmq.discovery.listening import Listener, Login
    from veilmq.discovery.result import Group
    from veilmq.discovery.survey import Survey

TOKEN_MARGIN = 600
"""The seconds by which the command's own token outlasts the time to listen."""


def discover(
    *,
    duration: Annotated[str, Parameter(name="--for")],
    suggest: Path | None = None,
    filter: list[str] | None = None,
    purpose: str | None = None,
    as_json: Json = False,
    target: Target | None = None,
) -> None:
    """Listen, group the topics, and mark the fields that look personal. No value is shown or kept.

    Args:
        duration: Listen for this long, such as 90s or 15m. Ctrl-C ends it early.
        suggest: Write a commented policy file for what was found. The file must be new.
        filter: Listen to this topic filter. Repeat for more. Default: '#'.
        purpose: Declare this purpose to a gateway, to see the topics that are reserved for it.
    """
    from msgspec import to_builtins

    from veilmq.discovery.listening import Listener
    from veilmq.discovery.survey import Survey

    target, filters = target or Target(), filter or ["#"]
    seconds = _checked(duration, filters, suggest)
    survey, lost = Survey(), None
    with _login(target, filters, purpose, seconds) as (address, login):
        with target.explained():
            listener = Listener(address, login)
        with closing(listener):
            if purpose and not listener.is_gateway:
                raise SettingsError(
                    f"{address} is not a veilmq server, and knows no purposes: drop --purpose"
                )
            started = time.monotonic()
            try:
                _listen(listener, survey, filters, purpose, seconds)
            except Unreachable as error:
                if not survey.messages:
                    raise
                lost = error
            listened = round(time.monotonic() - started)
    groups = survey.groups()
    if as_json:
        print_json(to_builtins(groups))
    else:
        _print(groups)
    for note in _notes(survey, listener, purpose):
        _say(note)
    if lost:
        raise Unreachable(f"{lost}. The result is incomplete, and was not saved")
    _save(groups, suggest, target.data, "gateway" if listener.is_gateway else "broker", listened)


def _checked(duration: str, filters: list[str], suggest: Path | None) -> int:
    """Returns the seconds to listen. A mistake is reported now, and not after that time."""
    from veilmq.mqtt.topics import check_filter, split_share
    from veilmq.policy.durations import read_duration

    if suggest and (suggest.exists() or suggest.is_symlink()):
        raise SettingsError(f"{suggest} exists: remove it, or give --suggest another name")
    if suggest and not suggest.parent.is_dir():
        raise SettingsError(f"there is no folder {suggest.parent}: give --suggest another path")
    try:
        for topic_filter in filters:
            check_filter(topic_filter)
            if split_share(topic_filter)[0] is not None:
                raise SettingsError(
                    "a shared subscription would take messages from its readers: drop $share/"
                )
        return read_duration(duration)
    except Refusal as refusal:
        raise SettingsError(refusal.text) from None


@contextmanager
def _login(
    target: Target, filters: list[str], purpose: str | None, seconds: int
) -> Iterator[tuple[Address, "Login"]]:
    """If the local server needs a login and none is given, its admin adds a reader for this run."""
    from veilmq.discovery.listening import Login

    url, given = target.login()
    address = Address.parse(url)
    if address.websocket:
        raise SettingsError(
            "discovery needs a listener without WebSocket: give --broker mqtt://… or mqtts://…"
        )
    if given["tls"] and not address.secure:
        raise SettingsError(f"a certificate was given, but {address} is not encrypted: use mqtts")
    tokens = [(one() if callable(one) else one).strip() for one in given["token"] or ()]
    login = Login(given["client_id"], given["username"], given["password"], tokens, given["tls"])
    if (
        target.broker
        or login.username
        or tokens
        or target.cert_file
        or call(target.data, "GET", "status")["open"]
    ):
        yield address, login
        return
    name = f"discover-{secrets.token_hex(4)}"
    rights = {"subscribe": filters, "purposes": [purpose] if purpose else []}
    issued = call(target.data, "POST", "tokens", {"user": name, "lifetime": seconds + TOKEN_MARGIN, **rights})
    try:
        yield address, replace(login, username=name, tokens=[issued["token"]])
    finally:
        try:
            call(target.data, "DELETE", "users", name=name)
        except VeilmqError as error:
            _say(f"Warning: {error}. Remove the temporary user with `veilmq user remove {name}`")


def _listen(
    listener: "Listener", survey: "Survey", filters: list[str], purpose: str | None, seconds: int
) -> None:
    from rich.console import Console
    from rich.progress import Progress

    console, started = Console(stderr=True), time.monotonic()
    if not console.is_terminal:
        _say(f"Listening to {listener.address} for {seconds} s")
    bar = Progress(console=console, transient=True, redirect_stdout=False, disable=not console.is_terminal)
    with bar, on_stop_signal(lambda: None) as signals:
        task = bar.add_task("listening", total=seconds)

        def goes_on() -> bool:
            heard = f"{survey.messages:,} messages on {survey.topics:,} topics"
            bar.update(task, description=heard, completed=time.monotonic() - started)
            return not signals

        for message in listener.messages(filters, purpose, seconds, goes_on):
            survey.add(message.topic, message.payload, message.retain)


def _print(groups: list["Group"]) -> None:
    rows = []
    for group in groups:
        head = [group.filter, str(group.topics), str(group.messages), group.format]
        for cells in [(one.path, one.type, one.looks_like or "") for one in group.fields] or [("", "", "")]:
            rows.append([*head, *cells])
            head = [" "] * len(head)
    if rows:
        print_table(("FILTER", "TOPICS", "MESSAGES", "FORMAT", "FIELD", "TYPE", "LOOKS LIKE"), rows)
    else:
        print("No message came: listen for longer, or log in as a user who may read more")
    sys.stdout.flush()


def _notes(survey: "Survey", listener: "Listener", purpose: str | None) -> Iterator[str]:
    from veilmq.discovery.survey import MAX_TOPICS

    yield f"Messages: {survey.messages}, retained: {survey.retained}, topics: {survey.topics}"
    if listener.is_gateway:
        reader = f"a reader for {purpose}" if purpose else "this reader"
        yield f"Note: the gateway's rules may hide topics and fields from {reader}: see --purpose"
    if survey.is_full:
        yield "Note: too many levels and keys differ, so some are under # or in a map: see --filter"
    if survey.topics == MAX_TOPICS:
        yield f"Note: only the first {MAX_TOPICS} topics are counted"
    if listener.skipped:
        yield f"Note: messages left out for being malformed or too large: {listener.skipped}"


def _save(
    groups: list["Group"], suggestion: Path | None, data: Path | None, source: str, seconds: int
) -> None:
    from msgspec import to_builtins

    from veilmq.discovery.result import fitting
    from veilmq.discovery.suggestion import suggest

    has_server = is_remote(data)
    with suppress(Unreachable):
        has_server = has_server or bool(data_folder(data).running_server())
    if suggestion:
        text = suggest(groups, call(data, "GET", "policy")["toml"] if has_server else None)
        try:
            write_atomically(suggestion, text, overwrite=False)
        except OSError as error:
            raise VeilmqError(f"cannot write {suggestion}: {error.strerror}") from None
        _say(f"Wrote {suggestion}: choose its rules, and try it with `veilmq policy apply --dry-run`")
    if has_server:
        kept = fitting(groups)
        body = {"source": source, "seconds": seconds, "omitted": len(groups) - len(kept)}
        call(data, "PUT", "discovery", {**body, "groups": to_builtins(kept)})


def _say(text: str) -> None:
    print(visible(text), file=sys.stderr, flush=True)
