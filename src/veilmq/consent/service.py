"""The parts of this package, as the server puts them together."""

from dataclasses import dataclass

from veilmq.consent.consents import ConsentBook
from veilmq.consent.erasure import Eraser
from veilmq.consent.leftovers import Leftovers
from veilmq.consent.links import Links
from veilmq.consent.rollout import Rollout
from veilmq.consent.rules import Rules


@dataclass(frozen=True, slots=True)
class Privacy:
    consents: ConsentBook
    rules: Rules
    rollout: Rollout
    eraser: Eraser
    leftovers: Leftovers
    links: Links
