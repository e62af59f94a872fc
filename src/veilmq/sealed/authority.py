"""The authority of a sealed stream: it makes the keys, and says who holds which."""

import logging
import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import closing, contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Self, Unpack

from veilmq.client.batches import BatchConnection
from veilmq.client.route import LoginOptions, Route
from veilmq.client.worker import Worker
from veilmq.crypto import transfer
from veilmq.crypto.files import AnyPath, check_absent, turn_at, with_ending
from veilmq.crypto.keys import Key, PublicKey, key_files
from veilmq.crypto.records import BadRecord
from veilmq.errors import Refused, Unreachable, VeilmqError
from veilmq.mqtt.packets import Options
from veilmq.sealed.ledger import Announcement, Ledger
from veilmq.sealed.modes import DAY, Mode, settings_for
from veilmq.sealed.signals import Beacon

ENDING = ".authority"

log = logging.getLogger("veilmq.sealed")


@dataclass(frozen=True, slots=True)
class Holder:
    name: str
    fingerprint: str
    topics: list[str]
    """Empty in the mode `ot`, where the authority does not know them."""
    choices: int


class SealedAuthority:
    """Each change is saved in the authority's file, and then retained on the broker."""

    def __init__(self, url: str, file: AnyPath, **login: Unpack[LoginOptions]) -> None:
        self._route, self._path = Route(url, **login), with_ending(file, ENDING)

    @classmethod
    def create(
        cls,
        url: str,
        name: AnyPath,
        topics: Sequence[str],
        *,
        mode: Mode = "fast",
        settings: dict[str, Any] | None = None,
        accept_weak: bool = False,
        publisher: PublicKey | AnyPath | None = None,
        key: Key | AnyPath | None = None,
        remember_broker: bool = True,
        **login: Unpack[LoginOptions],
    ) -> Self:
        """Writes NAME.authority and NAME.stream, and unless `publisher` is given, NAME.key and NAME.pub."""
        authority, public = cls(url, name, **login), with_ending(name, ".stream")
        chosen = settings_for(mode, len(topics) or 1, accept_weak=accept_weak, **settings or {})
        if mode == "ot":
            transfer.check_support()
        new_key = None if publisher else Key.new()
        holder = new_key.public if new_key else PublicKey.given(publisher or "")
        ledger = Ledger.new(Key.given(key) if key else Key.new(), holder, topics, chosen, time.time())
        ledger.stream.broker = url if remember_broker else None
        with turn_at(authority._path):
            check_absent(authority._path, public, *(key_files(name) if new_key else ()))
            with closing(authority._connect()) as connection:
                connection.publish_all(ledger.announcements(), retain=True)
            if new_key:
                new_key.save_pair(name)
            ledger.stream.save(public)
            ledger.save(authority._path)
        return authority

    def grant(
        self,
        member: PublicKey | AnyPath,
        *filters: str,
        name: str | None = None,
        choices: int = 0,
        rotate: bool = False,
    ) -> Holder:
        """Replaces what the member had. `rotate` keeps it from reading what was sealed before."""
        key = PublicKey.given(member)
        name = name or (key.fingerprint if isinstance(member, PublicKey) else Path(member).stem)
        with self._changing() as (ledger, announce):
            before = ledger.gen
            granted = ledger.grant(name, key, filters, choices, time.time(), fresh=rotate)
            announce(ledger.announcements([granted] if ledger.gen == before else None))
        return next(holder for holder in holders(ledger) if holder.name == name)

    def revoke(self, member: str | PublicKey) -> None:
        """By name or key. It holds for what is sealed after the publisher has the new keys."""
        with self._changing() as (ledger, announce):
            ledger.revoke(member, time.time())
            announce(ledger.announcements())

    def rotate(self, *, renew: bool = False) -> None:
        """New keys for everybody. `renew` is for a publisher whose state file was lost or restored."""
        with self._changing() as (ledger, announce):
            ledger.rotate(time.time(), renew=renew)
            announce(ledger.announcements())

    def announce(self) -> None:
        """For a broker that has lost its retained messages."""
        with self._changing() as (ledger, announce):
            announce(ledger.announcements())

    def members(self) -> list[Holder]:
        return holders(Ledger.load(self._path))

    def publisher_is_current(self, timeout: float = 2) -> bool:
        """Whether the publisher has signed a beacon with the latest keys, or does so within this time."""
        ledger, deadline = Ledger.load(self._path), time.monotonic() + timeout
        stream, sid = ledger.stream, ledger.generations[-1].sid
        with closing(self._connect()) as connection:
            connection.subscribe([stream.beacons], Options(), self._route.declaration)
            while (left := deadline - time.monotonic()) > 0:
                for message in connection.receive(left, 100):
                    try:
                        if (
                            Beacon.read(message.payload, stream, sid, ledger.publisher.signing).gen
                            == ledger.gen
                        ):
                            return True
                    except BadRecord:
                        continue
        return False

    @contextmanager
    def serving(self, *, rotate_every: float = DAY) -> Iterator[Callable[[float | None], object]]:
        """Meanwhile a thread rotates the keys, answers choices, and announces anew on each connection.

        It gives a function that waits so many seconds, and raises if the thread has had to give up.
        """
        stream, look_at = Ledger.load(self._path).stream, 0.0

        def begin(connection: BatchConnection) -> None:
            connection.subscribe([stream.choices], Options(), self._route.declaration)
            with turn_at(self._path):
                connection.publish_all(Ledger.load(self._path).announcements(), retain=True)

        def turn(connection: BatchConnection) -> None:
            nonlocal look_at
            requests = {message.payload for message in connection.receive(1, 1000)}
            if requests or time.time() >= look_at:
                with self._changing(connection) as (ledger, announce):
                    announce(_answers(ledger, requests))
                    if time.time() >= ledger.generations[-1].made_at + rotate_every:
                        ledger.rotate(time.time())
                        announce(ledger.announcements())
                    look_at = ledger.generations[-1].made_at + rotate_every

        worker = Worker(self._connect, begin, turn)
        worker.start()
        try:
            yield lambda seconds: worker.wait_for(lambda: False, seconds)
        finally:
            worker.stop()

    def _connect(self) -> BatchConnection:
        return self._route.connect("")

    @contextmanager
    def _changing(
        self, open_connection: BatchConnection | None = None
    ) -> Iterator[tuple[Ledger, Callable[[list[Announcement]], None]]]:
        """Connects first, so that a broker that is away leaves the file as it was."""
        with turn_at(self._path):
            ledger = Ledger.load(self._path)
            connection = open_connection or self._connect()

            def announce(announcements: list[Announcement]) -> None:
                if not announcements:
                    return
                ledger.save(self._path)
                try:
                    connection.publish_all(announcements, retain=True)
                except (Refused, Unreachable) as error:
                    if open_connection:
                        raise
                    raise VeilmqError(
                        f"the change is saved, but not all members can see it: {error}. "
                        "Run `veilmq sealed announce` when that is mended"
                    ) from None

            try:
                yield ledger, announce
            finally:
                if not open_connection:
                    connection.close()


def holders(ledger: Ledger) -> list[Holder]:
    return [
        Holder(one.name, one.key.fingerprint, [] if one.choices else list(one.since), one.choices)
        for one in ledger.current_members
    ]


def _answers(ledger: Ledger, requests: set[bytes]) -> list[Announcement]:
    choosers = []
    for request in requests:
        try:
            choosers.append(ledger.take_choice(request))
        except BadRecord as error:
            log.debug("a choice was dropped: %s", error)
    return ledger.announcements(choosers) if choosers else []
