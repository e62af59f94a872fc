"""The decision for a message published now, with the reservations behind it."""

from dataclasses import dataclass

from veilmq.policy import verdicts
from veilmq.policy.engine import Policy
from veilmq.policy.purposes import covers, descendants
from veilmq.policy.reservations import Reservation
from veilmq.policy.rights import Principal
from veilmq.policy.verdicts import Verdict


@dataclass(frozen=True, slots=True)
class Explanation:
    verdict: Verdict
    matching: list[Reservation]
    deciding: list[Reservation]


def explain(policy: Policy, reader: Principal, topic: str, purpose: str | None) -> Explanation:
    verdict = policy.decide(reader, topic, purpose, topic, policy.stamp(reader, topic))
    matching = policy.reservations.containing(topic)
    return Explanation(verdict, matching, [one for one in matching if _decided(one, verdict, purpose or "")])


def _decided(reservation: Reservation, verdict: Verdict, purpose: str) -> bool:
    allowed, prohibited = reservation.purposes
    if verdict is verdicts.ALLOWED:
        return covers(allowed, purpose)
    if verdict is verdicts.PROHIBITED:
        return covers(prohibited, purpose)
    if verdict is verdicts.PART_PROHIBITED:
        return bool(descendants(prohibited, purpose))
    return verdict in (verdicts.NOT_ALLOWED, verdicts.NO_PURPOSE)
