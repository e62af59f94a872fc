"""A bridge subscribes at its own gateway to what goes out, and at the other broker to what comes in."""

from collections.abc import Iterable
from contextlib import suppress

from veilmq.audit.service import AuditedStore
from veilmq.bridge.ends import End
from veilmq.config.bridges import BridgeSettings
from veilmq.errors import Refusal, quoted
from veilmq.mqtt.codes import FAILURE, Version, describe
from veilmq.mqtt.packets import (
    MAX_PACKET_ID,
    SEND_NO_RETAINED,
    Options,
    Suback,
    Subscribe,
    Unsuback,
    Unsubscribe,
)
from veilmq.mqtt.properties import Properties
from veilmq.mqtt.topics import contains, intersection
from veilmq.policy.wire.syntax import PURPOSE_PROPERTY
from veilmq.store import rows

SEND_RETAINED = 0
_RECORD = "bridge 1 {}"
"""The variable that lists the filters which a bridge holds at the other broker. 1 is its format's version."""


def widest(filters: list[str]) -> list[str]:
    """Leaves out each filter that another contains, since a broker may send a copy for each."""
    distinct = list(dict.fromkeys(filters))
    return [one for one in distinct if not any(other != one and contains(other, one) for other in distinct)]


async def subscribe(end: End, topic_filter: str, options: Options, properties: Properties) -> str | None:
    """Returns the cause of a refusal. Hosted brokers take few filters in a packet, so each has its own."""
    options = options._replace(qos=min(options.qos, end.connack.properties.get("maximum_qos", 2)))
    if end.version is not Version.V5:
        options = Options(options.qos)
    answer = await end.ask(Subscribe(MAX_PACKET_ID, [(topic_filter, options)], properties), Suback)
    if (reason := max(answer.reasons, default=FAILURE)) < FAILURE:
        return None
    cause = answer.properties.get("reason_string", describe(reason))[:200]
    return f"{end.name} refuses the subscription to {quoted(topic_filter)}: {cause}"


async def unsubscribe(end: End, topic_filter: str) -> None:
    await end.ask(Unsubscribe(MAX_PACKET_ID, [topic_filter]), Unsuback)


class Subscriptions:
    def __init__(self, settings: BridgeSettings, store: AuditedStore) -> None:
        self._settings = settings
        self._store = store
        self._record = _RECORD.format(settings.name)
        self.outward = widest(settings.outward)
        self._inward = {settings.at_remote(one): one for one in widest(settings.inward)}
        self._held: dict[str, int] | None = None
        """The QoS of each filter in the session at the other broker. None if it has never been reached."""
        self.refused_here: dict[str, str] = {}
        self.refused_there: dict[str, str] = {}

    async def load(self) -> None:
        """Raises `Refusal` if the store fails. Another gateway may have run the bridge meanwhile."""
        self._held = await self._store.read(lambda connection: rows.read_variable(connection, self._record))

    async def subscribe_here(self, local: End, filters: list[str], retain_handling: int) -> None:
        options = Options(self._settings.qos, True, True, retain_handling)
        properties: Properties = {"user_properties": [(PURPOSE_PROPERTY, self._settings.purpose or "")]}
        for one in filters:
            _note(self.refused_here, one, await subscribe(local, one, options, properties))

    def to_renew_here(self, remote: End) -> list[str]:
        """The filters whose retained messages go out again. A two-way one might undo a newer value."""
        is_new = not remote.connack.session_present
        return [one for one in self.outward if is_new or not _overlaps(one, self._inward.values())]

    def to_renew_there(self, remote: End, *, replays: bool) -> list[str]:
        held = (self._held if remote.connack.session_present else None) or {}
        return [
            one
            for one in self._inward
            if held.get(one) != self._settings.qos or (replays and not self.goes_both_ways(one))
        ]

    def goes_both_ways(self, remote_filter: str) -> bool:
        return _overlaps(self._inward[remote_filter], self.outward)

    def may_replay_own(self, remote_filter: str) -> bool:
        """Whether the retained messages under this filter may be ones that the bridge has sent."""
        return self._held is not None and self.goes_both_ways(remote_filter)

    async def subscribe_there(self, remote: End, filters: list[str]) -> None:
        for one in filters:
            retain_handling = SEND_NO_RETAINED if self.may_replay_own(one) else SEND_RETAINED
            options = Options(self._settings.qos, True, True, retain_handling)
            _note(self.refused_there, one, await subscribe(remote, one, options, {}))

    async def record(self, remote: End) -> None:
        """Ends the subscriptions that the settings no longer have, and stores which are left."""
        for one in (self._held or {}).keys() - self._inward.keys():
            await unsubscribe(remote, one)
        held = {one: self._settings.qos for one in self._inward if one not in self.refused_there}
        if held != self._held:
            with suppress(Refusal):  # The next connection then subscribes again.
                await self._store.write(lambda connection: rows.set_variable(connection, self._record, held))
            self._held = held


def _overlaps(topic_filter: str, others: Iterable[str]) -> bool:
    return any(intersection(topic_filter, one) for one in others)


def _note(refused: dict[str, str], topic_filter: str, cause: str | None) -> None:
    if cause:
        refused[topic_filter] = cause
    else:
        refused.pop(topic_filter, None)
