"""The state of each purpose for one subject, and who has received their data for it."""

import asyncio
from contextlib import suppress
from dataclasses import dataclass
from typing import NamedTuple

from veilmq.audit import reports
from veilmq.errors import Refusal
from veilmq.policy import verdicts
from veilmq.policy.consent.states import ConsentAction, ConsentEvent, state_for
from veilmq.policy.consent.subjects import Subject
from veilmq.policy.engine import Policy
from veilmq.policy.purposes.catalog import Basis
from veilmq.policy.purposes.paths import descendants, lineage
from veilmq.policy.purposes.spelling import readable_purposes
from veilmq.web.common import Backend

MAX_PURPOSES = 1000


class Receiver(NamedTuple):
    reader: str
    delivered: int
    last_delivered: float


@dataclass(frozen=True, slots=True)
class Use:
    purpose: str
    """Empty for messages read with no purpose, which only an observing server delivers."""
    description: str
    basis: Basis
    is_on: bool
    """Whether a consent or another legal basis allows it, even if a narrower refusal blocks it."""
    closed_by: list[str]
    """The refused purposes below it, which block it though it is on. Those beside them stay open."""
    until: float | None
    lines: list[reports.ReportLine]
    concerns_them: bool
    """Whether the subject has acted on it, it needs no consent, or a reader has asked for it."""
    revision: int
    """A form carries this, so that it is refused once the consent has changed."""

    @property
    def receivers(self) -> list[Receiver]:
        found: dict[str, Receiver] = {}
        for line in self.lines:
            if line.last_delivered:
                _, count, last = found.get(line.reader) or ("", 0, 0)
                found[line.reader] = Receiver(
                    line.reader, count + line.delivered, max(last, line.last_delivered)
                )
        return list(found.values())

    def is_part_of(self, other: "Use") -> bool:
        return self.purpose.startswith(f"{other.purpose}/")


async def uses_of(backend: Backend, name: str) -> list[Use]:
    with suppress(Refusal):  # A subject must be able to withdraw even while counts cannot be written.
        await backend.store.flush()
    report = await backend.store.read(lambda one: reports.report(one, reports.ReportFilter(subject=name)))
    policy = backend.policy
    subject, listings = policy.subjects.get(name), policy.subjects.catalog.listings
    lines: dict[str, list[reports.ReportLine]] = {}
    for line in report:
        # Readers can invent purposes, so each is counted under its nearest known ancestor.
        steps = list(lineage(line.purpose or "")) or [""]
        named = next((step for step in steps if step in listings or step in subject.consents), None)
        if named or line.delivered:
            lines.setdefault(named or steps[-1], []).append(line)
    unasked = (path for path in listings if policy.subjects.basis_for(subject, path) is not Basis.CONSENT)
    theirs = dict.fromkeys([*subject.consents, *lines, *unasked])
    return [
        _use(policy, subject, purpose, lines.get(purpose, []), concerns_them=purpose in theirs)
        for purpose in sorted(list(dict.fromkeys([*theirs, *listings]))[:MAX_PURPOSES])
    ]


async def offered_to(backend: Backend, name: str) -> list[Use]:
    """The uses on a subject's own page. A purpose that only their record has is taken to be mistyped."""
    policy, uses = backend.policy, await uses_of(backend, name)
    # The refusal of a narrower purpose closes a wider one, so the subject must be able to lift it.
    refusals = policy.subjects.get(name).refusals
    unknown = {
        use.purpose
        for use in uses
        if policy.subjects.catalog.lacks(use.purpose) and not use.lines and use.purpose not in refusals
    }
    unknown -= {step for use in uses if use.lines for step in lineage(use.purpose)}
    if unknown:
        unknown -= await in_use(policy)
    return [use for use in uses if use.purpose not in unknown]


async def in_use(policy: Policy) -> set[str]:
    """The purposes of the catalog, users and reservations, with those above them."""
    return await asyncio.to_thread(
        lambda: {step for one in set(readable_purposes(policy)) for step in lineage(one)}
    )


def switched(policy: Policy, name: str, purpose: str, source: str, *, on: bool) -> ConsentEvent:
    basis = policy.subjects.basis_for(policy.subjects.get(name), purpose)
    off = ConsentAction.WITHDRAWN if basis is Basis.CONSENT else ConsentAction.OBJECTED
    return ConsentEvent(name, purpose, ConsentAction.GRANTED if on else off, source=source)


def revision_in(form: dict[str, str]) -> int:
    """The revision that the form's page showed. Without one, the form matches no state."""
    seen = form.get("seen", "").partition(" ")[0]
    return int(seen) if seen.isdecimal() and len(seen) < 20 else -1


def is_on(policy: Policy, subject: Subject, purpose: str) -> bool:
    objection = policy.subjects.objection(subject, purpose or None, policy.revision)
    return objection in (None, verdicts.PART_WITHDRAWN)


def _use(
    policy: Policy, subject: Subject, purpose: str, lines: list[reports.ReportLine], *, concerns_them: bool
) -> Use:
    subjects, state = policy.subjects, state_for(subject.consents, purpose)
    listings = subjects.catalog.listings
    descriptions = (listings[step].description for step in lineage(purpose) if step in listings)
    closed_by = []
    if subjects.objection(subject, purpose or None, policy.revision) is verdicts.PART_WITHDRAWN:
        closed_by = sorted(
            one for one in descendants(subject.refusals, purpose) if not is_on(policy, subject, one)
        )
    return Use(
        purpose,
        next(filter(None, descriptions), ""),
        subjects.basis_for(subject, purpose),
        is_on(policy, subject, purpose),
        closed_by,
        state.until if state and state.granted else None,
        lines,
        concerns_them,
        subject.revision_of(purpose),
    )
