"""The fixture of one check: a topic under `veilmq/doctor/`, and probes that disconnect when it ends."""

import secrets
from contextlib import ExitStack, suppress

from veilmq.mqtt.packets import Connect, Publish
from veilmq.mqtt.properties import Properties
from veilmq.policy.purposes.reservations import OPEN_TERMS
from veilmq.policy.wire.stamp_signing import Stamper
from veilmq.policy.wire.stamps import Stamp
from veilmq.upstream.access import UpstreamAccess
from veilmq.upstream.dialect import Dialect
from veilmq.upstream.probe import Probe, ProbeError

STAMP = Stamp("doctor", OPEN_TERMS, None, 0)
STAMP_KEY = b""
"""No gateway has this key, so none accepts the doctor's stamps."""
_LEFTOVERS_EXPIRE = 60


class Trial(ExitStack):
    def __init__(self, access: UpstreamAccess, dialect: Dialect) -> None:
        super().__init__()
        self.access, self.dialect, self.qos = access, dialect, min(1, dialect.maximum_qos)
        self.branch = f"veilmq/doctor/{secrets.token_hex(6)}"
        self.topic = f"{self.branch}/probe"

    def probe(self, connect: Connect | None = None) -> Probe:
        probe = Probe(self.access, connect or Connect(new_name()), dialect=self.dialect)
        self.callback(probe.leave)
        return probe

    def session(self) -> Connect:
        """Returns the CONNECT of a persistent session, which a Clean Start ends after the check."""
        name = new_name()
        self.callback(self._start_clean, name)
        return Connect(name, clean_start=False, properties={"session_expiry": _LEFTOVERS_EXPIRE})

    def message(self, qos: int, topic: str = "", *, retain: bool = False) -> Publish:
        expiry: Properties = {"message_expiry": _LEFTOVERS_EXPIRE}
        message = Publish(topic or self.topic, b"probe", qos, retain, False, 0, expiry, STAMP)
        message.properties = Stamper(STAMP_KEY).properties_of(message) or {}
        return message

    def pass_message(self, topic_filter: str, qos: int, properties: Properties | None = None) -> Publish:
        reader = self.probe()
        reader.subscribe(topic_filter, qos, properties)
        self.probe().publish(self.message(qos))
        return reader.expect(Publish)

    def retain(self) -> Probe:
        """Retains a message, and returns its publisher, which is surely on the node that keeps it."""
        publisher = self.probe()
        self.callback(self._clear_retained, publisher)
        publisher.publish(self.message(self.qos, retain=True))
        return publisher

    def finds_retained(self, reader: Probe, topic_filter: str) -> bool:
        """Whether the filter gets a retained message. A live one follows, so there is no timeout."""
        reader.subscribe(topic_filter, 0)
        reader.publish(self.message(0))
        return reader.expect(Publish).retain

    def _start_clean(self, name: str) -> None:
        with suppress(ProbeError):
            Probe(self.access, Connect(name)).leave()

    def _clear_retained(self, publisher: Probe) -> None:
        with suppress(ProbeError):
            publisher.publish(Publish(self.topic, b"", self.qos, retain=True))


def new_name() -> str:
    return f"veilmqdoctor{secrets.token_hex(5)}"
