"""The decision for a message published now, with the reservations behind it."""

from dataclasses import dataclass

from veilmq.mqtt.codes import Refusal
from veilmq.policy import verdicts
from veilmq.policy.accounts import ANONYMOUS
from veilmq.policy.engine import Policy, Request
from veilmq.policy.principals import Method, Principal
from veilmq.policy.purposes import covers, descendants
from veilmq.policy.reservations import Reservation
from veilmq.policy.rights import ANY_PURPOSE, Rights
from veilmq.policy.scopes import EVERY_TOPIC
from veilmq.policy.verdicts import Verdict


@dataclass(frozen=True, slots=True)
class Explanation:
    verdict: Verdict
    purpose: str | None
    """The one that was declared, or else the reader's only one."""
    matching: list[Reservation]
    deciding: list[Reservation]


def explain(policy: Policy, user: str | None, client_id: str, topic: str, purpose: str | None) -> Explanation:
    """With no user, it is for a reader whom no lack of rights holds back, or for an open server's clients."""
    directory, name = policy.directory, user or ANONYMOUS
    reader = Principal(name, Method.ANONYMOUS if name == ANONYMOUS else Method.CERTIFICATE, client_id)
    try:
        if user is None and directory.closed:
            reader.assume([Rights(subscribe=(EVERY_TOPIC,), purposes=(ANY_PURPOSE,))])
        else:
            directory.refresh(reader, 0)
        verdict = policy.decide(reader, Request(topic, purpose), topic, policy.stamp(reader, topic))
    except Refusal as refusal:
        verdict = Verdict(False, "shut-out", refusal.text.replace("{", "{{").replace("}", "}}"))
    purpose = next(iter(reader.purposes_for(topic, purpose, qos=1)), purpose)
    matching = policy.reservations.containing(topic)
    deciding = [one for one in matching if _decided(one, verdict, purpose or "")]
    return Explanation(verdict, purpose, matching, deciding)


def _decided(reservation: Reservation, verdict: Verdict, purpose: str) -> bool:
    allowed, prohibited = reservation.purposes
    if verdict is verdicts.ALLOWED:
        return covers(allowed, purpose)
    if verdict is verdicts.PROHIBITED:
        return covers(prohibited, purpose)
    if verdict is verdicts.PART_PROHIBITED:
        return bool(descendants(prohibited, purpose))
    return verdict in (verdicts.NOT_ALLOWED, verdicts.NO_PURPOSE)
