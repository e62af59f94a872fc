"""The checks. They publish under `veilmq/doctor/` and `$veilmq/doctor/`, and leave nothing behind."""

from collections.abc import Callable, Iterator

from veilmq.address import is_loopback
from veilmq.doctor import quirks
from veilmq.doctor.bridges import find_bridges
from veilmq.doctor.finding import Finding, Status
from veilmq.doctor.trial import STAMP, STAMP_KEY, Trial, new_name
from veilmq.gate.link import BrokerCapabilities
from veilmq.limits import Limits
from veilmq.mqtt.packets import Connect, Publish
from veilmq.mqtt.properties import Properties
from veilmq.policy.wire.stamp_signing import Stamper
from veilmq.upstream.access import UpstreamAccess
from veilmq.upstream.probe import Probe, ProbeError, ProbeRefused

_RABBITMQ = (
    "not probed: in a cluster, retained messages are on one node only, and so is every queue but that of a "
    "persistent QoS 1 subscription; while that node is down, publishes for such a queue are refused"
)


class StampLost(ProbeError):
    pass


def examine(access: UpstreamAccess | None) -> list[Finding]:
    if access is None:
        detail = "embedded: it has every feature, and no client can reach it directly"
        return [Finding("broker", "ok", detail)]
    try:
        return list(_Examination(access).run())
    except ProbeError as failure:
        hint = ""
        if _is_denial(failure) and access.username is None:
            hint = ". To probe it, give a login in VEILMQ_UPSTREAM_USERNAME and VEILMQ_UPSTREAM_PASSWORD"
        return [Finding("connection", "failed", f"{access}: {failure}{hint}")]


class _Examination:
    def __init__(self, access: UpstreamAccess) -> None:
        self._access = access
        first = Probe(access, Connect(new_name()))
        first.leave()
        self._capabilities = BrokerCapabilities.of(first.connack.properties, Limits())
        self._dialect = first.dialect

    def run(self) -> Iterator[Finding]:
        capabilities = self._capabilities
        detail = f"{self._access} speaks MQTT 5; clients may send {capabilities.packet_size} bytes"
        yield Finding("connection", "ok", detail)
        yield self._try("stamp on live messages", _live, "nothing can be delivered", severity="failed")
        yield self._try("stamp on queued messages", _queued, "offline readers get nothing")
        yield self._try(
            "stamp on retained messages", _retained, "retained publishes fail", capabilities.retain
        )
        yield self._try("stamp on wills", _will, "wills do not arrive")
        yield self._try(
            "QoS 2", _exactly_once, "older clients' QoS 2 is lowered", capabilities.maximum_qos == 2
        )
        yield self._try("wildcards", _wildcards, "such filters are refused", capabilities.wildcards)
        yield self._try("shared subscriptions", _shared, "they are refused", capabilities.shared)
        consequence = "each copy is judged by all subscriptions that match it"
        yield self._try("subscription identifiers", _identifiers, consequence, capabilities.identifiers)
        yield self._topics()
        yield from self._quirks()
        if capabilities.maximum_qos and not self._dialect.rabbitmq:  # RabbitMQ refuses what it cannot queue.
            yield self._queue_limit()
        with Trial(self._access, self._dialect) as trial:
            yield from find_bridges(trial)
        yield self._way_around()

    def _queue_limit(self) -> Finding:
        name, sent = "queue limit", quirks.QUEUED_MESSAGES
        try:
            with Trial(self._access, self._dialect) as trial:
                kept = quirks.count_kept(trial)
        except ProbeError as failure:
            detail = f"not tried, as it needs $veilmq/doctor/# ({failure}): see to {quirks.QUEUE_SETTINGS}"
            return Finding(name, "warning", detail)
        if kept is None:
            return Finding(name, "ok", "the broker refuses what it has no room for")
        if kept < sent:
            loss = f"the broker acknowledged {sent} messages for an offline reader, and kept {kept}"
            return Finding(name, "warning", f"{loss}: set {quirks.QUEUE_SETTINGS}")
        return Finding(
            name, "ok", f"an offline reader got all {sent} messages; a higher limit would not show"
        )

    def _topics(self) -> Finding:
        name, dialect = "topics with . or *", self._dialect
        if dialect.rabbitmq and not dialect.escapes:
            return self._try(name, quirks.topics_come_back, "they are refused: remove upstream_escaping")
        advice = "" if dialect.escapes else ": set upstream_escaping"
        consequence = f"they may be judged as other topics{advice}"
        finding = self._try(name, quirks.topics_come_back, consequence, if_changed="failed")
        if finding.status == "ok" and dialect.escapes:
            return Finding(name, "ok", "work, since the gateway escapes them")
        return finding

    def _quirks(self) -> Iterator[Finding]:
        capabilities, rabbitmq = self._capabilities, self._dialect.rabbitmq
        if capabilities.retain and capabilities.wildcards:
            consequence = "readers must name each topic, and an erasure cannot find them"
            yield self._try("retained messages by wildcard", quirks.retained_by_wildcard, consequence)
        advice = ": set mqtt.max_session_expiry_interval_seconds = infinity" if rabbitmq else ""
        yield self._try("lasting sessions", quirks.sessions_last, f"its queue is then lost{advice}")
        if rabbitmq:
            consequence = "what a reader gets depends on the node that it reaches"
            yield self._try("retained messages by any connection", quirks.retained_on_every_node, consequence)
            consequence = "a reader that keeps failing loses it: set a policy with delivery-limit -1"
            yield self._try("resends", quirks.resends_go_on, consequence)
            yield self._try("$ topics", quirks.dollar_topics_stay_apart, "the gateway drops those copies")
            yield Finding("RabbitMQ", "warning", _RABBITMQ)

    def _try(
        self,
        name: str,
        check: Callable[[Trial], None],
        consequence: str,
        offered: bool = True,
        severity: Status = "warning",
        if_changed: Status = "warning",
    ) -> Finding:
        if not offered:
            return Finding(name, severity, f"the broker does not offer this, so {consequence}")
        try:
            with Trial(self._access, self._dialect) as trial:
                check(trial)
        except StampLost:
            return Finding(
                name, "failed", "the broker strips it, so permission is retroactive: set require_stamp"
            )
        except quirks.TopicChanged as failure:
            return Finding(name, if_changed, f"{failure}, so {consequence}")
        except ProbeError as failure:
            if _is_denial(failure):
                return Finding(name, severity, "not tried: let this login use veilmq/doctor/# on the broker")
            return Finding(name, severity, f"{failure}, so {consequence}")
        return Finding(name, "ok", "works")

    def _way_around(self) -> Finding:
        name, access = "way around the gateway", self._access
        who = "programs on this machine" if is_loopback(access.address.host) else "anyone who can reach it"
        try:
            Probe(access.without_credentials(), Connect(new_name())).leave()
        except ProbeError as failure:
            lacked_certificate = access.tls_without_certificate and not isinstance(failure, ProbeRefused)
            if not _is_denial(failure) and not lacked_certificate:
                return Finding(name, "warning", f"could not tell whether strangers get in: {failure}")
            return Finding(
                name, "ok", "the broker refuses strangers; any other account that it has is a way around"
            )
        detail = f"the broker needs no login, so {who} can read everything, unjudged: admit the gateway alone"
        return Finding(name, "warning", detail)


def _live(trial: Trial) -> None:
    _expect_stamp(trial.pass_message(trial.topic, trial.qos))


def _queued(trial: Trial) -> None:
    session = trial.session()
    reader = trial.probe(session)
    reader.subscribe(trial.topic, trial.qos)
    reader.leave()
    trial.probe().publish(trial.message(trial.qos))
    _expect_stamp(trial.probe(session).expect(Publish))


def _retained(trial: Trial) -> None:
    publisher = trial.retain()
    publisher.subscribe(trial.topic, 0)
    _expect_stamp(publisher.expect(Publish))


def _will(trial: Trial) -> None:
    reader = trial.probe()
    reader.subscribe(trial.topic, 0)
    trial.probe(Connect(new_name(), will=trial.message(0))).drop()
    _expect_stamp(reader.expect(Publish))


def _exactly_once(trial: Trial) -> None:
    if (qos := trial.pass_message(trial.topic, 2).qos) != 2:
        raise ProbeError(f"the message came at QoS {qos}")


def _wildcards(trial: Trial) -> None:
    trial.pass_message(f"{trial.branch}/#", 0)


def _shared(trial: Trial) -> None:
    trial.pass_message(f"$share/doctor/{trial.topic}", 0)


def _identifiers(trial: Trial) -> None:
    named: Properties = {"subscription_identifiers": [7]}
    if trial.pass_message(trial.topic, 0, named).properties.get("subscription_identifiers") != [7]:
        raise ProbeError("the copy did not name its subscription")


def _expect_stamp(message: Publish) -> None:
    Stamper(STAMP_KEY).detach(message)
    if message.stamp is None or message.stamp.publisher != STAMP.publisher:
        raise StampLost


def _is_denial(failure: ProbeError) -> bool:
    return isinstance(failure, ProbeRefused) and failure.is_denial
