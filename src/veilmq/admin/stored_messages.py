"""This module collects the messages that the broker still holds about a subject, for their export."""

from base64 import b64encode
from collections import defaultdict
from collections.abc import AsyncGenerator, Iterator
from contextlib import aclosing
from dataclasses import dataclass, field
from typing import Any, NamedTuple

from veilmq.admin.erasure.remote import RemoteCleaner
from veilmq.admin.erasure.rules import filters_with_messages
from veilmq.broker.broker import Broker
from veilmq.dates import format_time
from veilmq.errors import Refusal
from veilmq.gate.context import Services
from veilmq.journal.embedded import EmbeddedBroker
from veilmq.limits import MIB
from veilmq.mqtt.codes import Reason
from veilmq.mqtt.packets import Publish
from veilmq.pacing import in_turns
from veilmq.policy.consent.subject_changes import Erasure
from veilmq.policy.own_part import own_part
from veilmq.policy.wire.stamps import write_stamp
from veilmq.upstream.access import UpstreamAccess
from veilmq.upstream.probe import ProbeError

MAX_MESSAGES = 100_000
MAX_BYTES = 32 * MIB
_LEFT_OUT = "messages that may also be about someone else, or whose records cannot be told apart"
_REMOTE = (
    "the remote broker's queues, messages in flight and wills, which MQTT gives no way to read",
    "retained messages that the remote broker does not hand to the gateway's login",
)


class Copy(NamedTuple):
    message: Publish
    place: str
    holder: object = None
    number: int = 0
    """Together with `holder`, this tells two equal messages from two copies of one."""


@dataclass(slots=True)
class _Found:
    shown: dict[str, Any]
    places: set[str] = field(default_factory=set)
    numbers: defaultdict[object, set[int]] = field(default_factory=lambda: defaultdict(set))
    count: int = 0


class StoredMessages:
    def __init__(self, services: Services, upstream: UpstreamAccess | None) -> None:
        self._services = services
        self._policy = services.policy
        self._upstream = upstream

    async def about(self, subject: str) -> dict[str, Any]:
        """Returns the members that `--with-messages` adds to an export."""
        beyond_reach = [_LEFT_OUT, *(_REMOTE if self._upstream else ())]
        found: dict[object, _Found] = {}
        count, size, is_complete = 0, 0, True
        async with aclosing(self._copies(subject, beyond_reach)) as copies:
            async for message, place, holder, number in copies:
                if (payload := await self._own_part(subject, message)) is None:
                    continue
                key = message.topic, payload, message.stamp and write_stamp(message.stamp)
                one = found.get(key) or found.setdefault(key, _Found(_shown(message, payload)))
                one.places.add(place)
                one.numbers[holder].add(number)
                if len(one.numbers[holder]) > one.count:
                    count, size = count + 1, size + len(message.topic) + len(payload)
                    if not (is_complete := count <= MAX_MESSAGES and size <= MAX_BYTES):
                        beyond_reach.append(f"all beyond {MAX_MESSAGES} messages or {MAX_BYTES // MIB} MiB")
                        break
                    one.count += 1
        messages: list[dict[str, Any]] = []
        async for one in in_turns(found.values()):
            messages += [{**one.shown, "held_as": sorted(one.places)}] * one.count
        return {"messages": messages, "messages_complete": is_complete, "beyond_reach": beyond_reach}

    async def _own_part(self, subject: str, message: Publish) -> bytes | None:
        result: list[bytes | None] = []

        def steps() -> Iterator[int]:
            result.append((yield from own_part(self._policy, subject, message)))

        async for _ in in_turns(steps()):
            pass
        return result[0]

    async def _copies(self, subject: str, beyond_reach: list[str]) -> AsyncGenerator[Copy]:
        if self._upstream:
            search = Erasure(subject, tuple(filters_with_messages(self._policy, subject)), (), False, False)
            remote = RemoteCleaner(self._upstream, self._policy, search, lambda message: message)
            try:
                retained = await remote.retained(beyond_reach)
            except ProbeError as error:
                raise Refusal(Reason.UNSPECIFIED_ERROR, f"cannot search {self._upstream}: {error}") from None
            async for message in in_turns(retained):
                yield Copy(message, "retained")
            return
        embedded, now = self._services.broker, self._services.clock.now()
        assert isinstance(embedded, EmbeddedBroker)
        async for copy in in_turns(_in_memory(embedded.broker, now)):
            yield copy
        async with aclosing(embedded.page_store.queued()) as paged:
            async for backlog, queued in paged:
                if not queued.stored.is_dead(now):
                    yield Copy(queued.stored.message, "queued", backlog, queued.number)
        if embedded.page_store.files:  # A copy may have left the disk meanwhile.
            async for copy in in_turns(_in_memory(embedded.broker, now)):
                yield copy


def _in_memory(broker: Broker, now: float) -> Iterator[Copy]:
    for stored in broker.dispatcher.retained.stored_messages():
        if not stored.is_dead(now):
            yield Copy(stored.message, "retained")
    for session in list(broker.sessions.by_id.values()):
        if session.will is not None:
            yield Copy(session.will, "will")
        backlog = session.outbox.backlog
        queues = {"in flight": list(session.outbox.in_flight.values()), "queued": backlog.in_memory()}
        for place, copies in queues.items():
            for one in copies:
                if not one.stored.is_dead(now):
                    # A queue has a copy for each share, and for each time that a retained message is sent.
                    holder = (backlog, one.share) if one.share else backlog
                    yield Copy(one.stored.message, place, *(() if one.replayed else (holder, one.number)))


def _shown(message: Publish, payload: bytes) -> dict[str, Any]:
    stamp = message.stamp
    is_dated = stamp is not None and stamp.state is not None and not stamp.foreign
    shown = {"topic": message.topic, "published": format_time(stamp.time) if is_dated else None}
    try:
        return {**shown, "payload": payload.decode(), "encoding": "utf-8"}
    except UnicodeDecodeError:
        return {**shown, "payload": b64encode(payload).decode(), "encoding": "base64"}
