"""The authority of a sealed stream: it makes the keys, and says who holds which."""

import time
from collections.abc import Sequence
from contextlib import closing, suppress
from dataclasses import dataclass
from typing import Any, Self, Unpack

from veilmq.client.batch.key_authority import KeyAuthority, Step
from veilmq.client.batch.route import LoginOptions
from veilmq.crypto import transfer
from veilmq.crypto.files import AnyPath
from veilmq.crypto.keys import Key, PublicKey, named_key, publisher_keys
from veilmq.crypto.records import BadRecord
from veilmq.mqtt.packets import Options
from veilmq.sealed.authority_state import Ledger
from veilmq.sealed.modes import Mode, settings_for
from veilmq.sealed.signals import Beacon


@dataclass(frozen=True, slots=True)
class Holder:
    name: str
    fingerprint: str
    topics: list[str]
    """Empty in the mode `ot`, where the authority does not know them."""
    choices: int


class SealedAuthority(KeyAuthority[Ledger]):
    _COMMAND, _ledger_type = "sealed", Ledger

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
        chosen = settings_for(mode, len(topics) or 1, accept_weak=accept_weak, **settings or {})
        if mode == "ot":
            transfer.check_support()
        holder, new_key = publisher_keys(publisher)
        ledger = Ledger.new(Key.given(key) if key else Key.new(), holder, topics, chosen, time.time())
        ledger.stream.broker = url if remember_broker else None
        authority = cls(url, name, **login)
        authority._found(ledger, ledger.stream, ".stream", new_key)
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
        name, key = named_key(member, name)
        with self._changing() as (ledger, announce):
            before = ledger.gen
            granted = ledger.grant(name, key, filters, choices, time.time(), fresh=rotate)
            announce([Step(ledger.announcements([granted] if ledger.gen == before else None))])
        return next(holder for holder in holders(ledger) if holder.name == name)

    def revoke(self, member: str | PublicKey) -> None:
        """By name or key. It holds for what is sealed after the publisher has the new keys."""
        with self._changing() as (ledger, announce):
            ledger.revoke(member, time.time())
            announce(self._everything(ledger))

    def rotate(self, *, renew: bool = False) -> None:
        """New keys for everybody. `renew` is for a publisher whose state file was lost or restored."""
        with self._changing() as (ledger, announce):
            ledger.rotate(time.time(), renew=renew)
            announce(self._everything(ledger))

    def members(self) -> list[Holder]:
        return holders(self._load())

    def publisher_is_current(self, timeout: float = 2) -> bool:
        """Whether the publisher has signed a beacon with the latest keys, or does so within this time."""
        ledger, deadline = self._load(), time.monotonic() + timeout
        stream, sid, publisher = ledger.stream, ledger.generations[-1].sid, ledger.publisher.signing
        with closing(self._connect()) as connection:
            connection.subscribe([stream.beacons], Options(), self._route.declaration)
            while (left := deadline - time.monotonic()) > 0:
                for message in connection.receive(left, 100):
                    with suppress(BadRecord):
                        if Beacon.read(message.payload, stream, sid, publisher).gen == ledger.gen:
                            return True
        return False

    def _everything(self, ledger: Ledger) -> list[Step]:
        return [Step(ledger.announcements())]

    def _requests_topic(self, ledger: Ledger) -> str:
        return ledger.stream.choices

    def _due_at(self, ledger: Ledger, rotate_every: float) -> float:
        return ledger.generations[-1].made_at + rotate_every

    def _tend(self, ledger: Ledger, requests: list[bytes], rotate_every: float) -> list[Step]:
        choosers = []
        for request in requests:
            with suppress(BadRecord):
                choosers.append(ledger.take_choice(request))
        if time.time() >= self._due_at(ledger, rotate_every):
            ledger.rotate(time.time())
            return self._everything(ledger)
        return [Step(ledger.announcements(choosers))] if choosers else []


def holders(ledger: Ledger) -> list[Holder]:
    return [
        Holder(one.name, one.key.fingerprint, [] if one.choices else list(one.since), one.choices)
        for one in ledger.current_members
    ]
