"""The checks. They use topics under `veilmq/doctor/`, and leave no session or retained message behind."""

import secrets
from collections.abc import Callable, Iterator
from contextlib import ExitStack, suppress
from dataclasses import dataclass, replace
from typing import Literal

from veilmq.address import is_loopback
from veilmq.doctor.probe import Declined, Failed, Probe
from veilmq.gate.offer import Offer
from veilmq.mqtt.limits import Limits
from veilmq.mqtt.packets import Connect, Publish
from veilmq.mqtt.properties import Properties
from veilmq.policy.stamp_text import attach_stamp, detach_stamp
from veilmq.policy.terms import OPEN_TERMS, Stamp
from veilmq.server.upstream import UpstreamAccess

Status = Literal["ok", "warning", "failed"]

_STAMP = Stamp("doctor", OPEN_TERMS, None, 0)
_LEFTOVERS_EXPIRE = 60


@dataclass(frozen=True, slots=True)
class Finding:
    check: str
    status: Status
    detail: str


class StampLost(Failed):
    pass


def examine(access: UpstreamAccess | None) -> list[Finding]:
    if access is None:
        return [
            Finding("broker", "ok", "embedded: it has every feature, and no client can reach it directly")
        ]
    try:
        return list(_Examination(access).run())
    except Failed as failure:
        needs_login = _is_denial(failure) and access.username is None
        hint = (
            ". To probe it, give a login in VEILMQ_UPSTREAM_USERNAME and VEILMQ_UPSTREAM_PASSWORD"
            * needs_login
        )
        return [Finding("connection", "failed", f"{access}: {failure}{hint}")]


class _Examination:
    def __init__(self, access: UpstreamAccess) -> None:
        self._access = access
        self._stack = ExitStack()
        self._topic = ""
        first = Probe(access, Connect(_new_name()))
        first.leave()
        self._offer = Offer.of(first.connack.properties, Limits())
        self._qos = min(1, self._offer.maximum_qos)

    def run(self) -> Iterator[Finding]:
        offer = self._offer
        yield Finding(
            "connection", "ok", f"{self._access} speaks MQTT 5; clients may send {offer.packet_size} bytes"
        )
        yield self._try("stamp on live messages", self._live, "nothing can be delivered", severity="failed")
        yield self._try("stamp on queued messages", self._queued, "offline readers get nothing")
        yield self._try("stamp on retained messages", self._retained, "retained publishes fail", offer.retain)
        yield self._try("stamp on wills", self._will, "wills do not arrive")
        yield self._try(
            "QoS 2", self._exactly_once, "older clients' QoS 2 is lowered", offer.maximum_qos == 2
        )
        yield self._try("wildcards", self._wildcards, "such filters are refused", offer.wildcards)
        yield self._try("shared subscriptions", self._shared, "they are refused", offer.shared)
        consequence = "each copy is judged by all subscriptions that match it"
        yield self._try("subscription identifiers", self._identifiers, consequence, offer.identifiers)
        yield self._way_around()

    def _try(
        self,
        name: str,
        check: Callable[[], None],
        consequence: str,
        offered: bool = True,
        severity: Status = "warning",
    ) -> Finding:
        if not offered:
            return Finding(name, severity, f"the broker does not offer this, so {consequence}")
        self._topic = f"veilmq/doctor/{secrets.token_hex(6)}/probe"
        try:
            with self._stack:
                check()
        except StampLost:
            return Finding(
                name, "failed", "the broker strips it, so permission is retroactive: set require_stamp"
            )
        except Failed as failure:
            if _is_denial(failure):
                return Finding(name, severity, "not tried: let this login use veilmq/doctor/# on the broker")
            return Finding(name, severity, f"{failure}, so {consequence}")
        return Finding(name, "ok", "works")

    def _live(self) -> None:
        _expect_stamp(self._pass_message(self._topic, self._qos))

    def _queued(self) -> None:
        session = Connect(_new_name(), clean_start=False, properties={"session_expiry": _LEFTOVERS_EXPIRE})
        reader = self._probe(session)
        reader.subscribe(self._topic, self._qos)
        reader.leave()
        self._probe().publish(self._message(self._qos))
        _expect_stamp(self._probe(replace(session, properties={"session_expiry": 0})).expect(Publish))

    def _retained(self) -> None:
        publisher = self._probe()
        try:
            publisher.publish(self._message(self._qos, retain=True))
            reader = self._probe()
            reader.subscribe(self._topic, 0)
            _expect_stamp(reader.expect(Publish))
        finally:
            with suppress(Failed):
                publisher.publish(Publish(self._topic, b"", self._qos, retain=True))

    def _will(self) -> None:
        reader = self._probe()
        reader.subscribe(self._topic, 0)
        self._probe(Connect(_new_name(), will=self._message(0))).drop()
        _expect_stamp(reader.expect(Publish))

    def _exactly_once(self) -> None:
        if (qos := self._pass_message(self._topic, 2).qos) != 2:
            raise Failed(f"the message came at QoS {qos}")

    def _wildcards(self) -> None:
        self._pass_message(self._topic.replace("/probe", "/#"), 0)

    def _shared(self) -> None:
        self._pass_message(f"$share/doctor/{self._topic}", 0)

    def _identifiers(self) -> None:
        named: Properties = {"subscription_identifiers": [7]}
        if self._pass_message(self._topic, 0, named).properties.get("subscription_identifiers") != [7]:
            raise Failed("the copy did not name its subscription")

    def _way_around(self) -> Finding:
        name, access = "way around the gateway", self._access
        who = "programs on this machine" if is_loopback(access.address.host) else "anyone who can reach it"
        try:
            Probe(access.as_stranger(), Connect(_new_name())).leave()
        except Failed as failure:
            lacked_certificate = access.tls_without_certificate and not isinstance(failure, Declined)
            if not _is_denial(failure) and not lacked_certificate:
                return Finding(name, "warning", f"could not tell whether strangers get in: {failure}")
            return Finding(
                name, "ok", "the broker refuses strangers; any other account that it has is a way around"
            )
        detail = f"the broker needs no login, so {who} can read everything, unjudged: admit the gateway alone"
        return Finding(name, "warning", detail)

    def _probe(self, connect: Connect | None = None) -> Probe:
        probe = Probe(self._access, connect or Connect(_new_name()))
        self._stack.callback(probe.leave)
        return probe

    def _message(self, qos: int, *, retain: bool = False) -> Publish:
        message = Publish(
            self._topic, b"probe", qos, retain, False, 0, {"message_expiry": _LEFTOVERS_EXPIRE}, _STAMP
        )
        message.properties = attach_stamp(message) or {}
        return message

    def _pass_message(self, topic_filter: str, qos: int, properties: Properties | None = None) -> Publish:
        reader = self._probe()
        reader.subscribe(topic_filter, qos, properties)
        self._probe().publish(self._message(qos))
        return reader.expect(Publish)


def _expect_stamp(message: Publish) -> None:
    detach_stamp(message)
    if message.stamp is None or message.stamp.publisher != _STAMP.publisher:
        raise StampLost


def _is_denial(failure: Failed) -> bool:
    return isinstance(failure, Declined) and failure.for_lack_of_right


def _new_name() -> str:
    return f"veilmqdoctor{secrets.token_hex(5)}"
