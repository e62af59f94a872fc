"""`PolicyTest` runs test cases against a policy file, through the real decision and with no store."""

import json
import re
import secrets
import time
from collections.abc import Iterator
from contextlib import contextmanager
from decimal import Decimal
from typing import Any, NamedTuple

from veilmq.admin.binding_plan import BindingPlan
from veilmq.admin.policy_file.cases import Case, Cases, GivenBinding, GivenConsent
from veilmq.admin.policy_file.differences import changes_for, differences_between
from veilmq.admin.policy_file.document import RuleSet
from veilmq.config.guests import guests_of
from veilmq.config.settings import Settings
from veilmq.errors import Refusal, SettingsError, quoted, refused
from veilmq.mqtt.topics import check_topic
from veilmq.policy.access.accounts import ANONYMOUS, check_name
from veilmq.policy.changes import PolicyChange, PolicyState
from veilmq.policy.consent.devices import check_device, device_filter
from veilmq.policy.consent.states import ConsentAction, ConsentEvent, apply_event
from veilmq.policy.consent.subject_changes import PutConsents, PutPseudonymKeys, SubjectsState
from veilmq.policy.consent.templates import Templates
from veilmq.policy.engine import Policy
from veilmq.policy.explain import Explanation, explain
from veilmq.policy.filters import check_reservable, read_filter
from veilmq.policy.history import Binding
from veilmq.policy.payload_trial import PayloadTrial
from veilmq.policy.purposes.paths import check_purpose, lineage
from veilmq.policy.purposes.spelling import Vocabulary, readable_purposes
from veilmq.policy.revisions import MICROSECONDS
from veilmq.policy.views.pseudonyms import new_keys

ANY_PSEUDONYM = "p-*"
_PSEUDONYM = re.compile(r"\bp-[0-9a-f]{16}\b")

Rule = tuple[str, Any]
"""A rule's section in the policy file, and its key there."""


class Result(NamedTuple):
    number: int
    case: Case
    explanation: Explanation
    fault: str | None
    """What was expected and what happened, if they differ."""


class PolicyTest:
    def __init__(self, policy_file: str, cases: Cases, settings: Settings) -> None:
        """Raises `SettingsError` for a file that the server would refuse."""
        now, self._limits = time.time(), settings.limits
        state = PolicyState(
            revision=int(now - 1) * MICROSECONDS,
            mode=settings.mode,
            allow_without_reservation=settings.allow_without_reservation,
            subjects=SubjectsState(secrets.token_bytes(32)),
        )
        self._policy = policy = Policy(
            state, guests_of(settings), lambda: now, prohibit_ancestors=settings.prohibit_ancestors
        )
        policy.directory.built_in.update({one.principal: one.rights for one in settings.bridges})
        with _refusals_of("the policy file"):
            present = RuleSet.of(policy)
            wanted = RuleSet.read(policy_file, settings.limits, settings.syntax).after(present)
            for template in wanted.templates:
                Templates(wanted.templates).check_fits(template)
        differences = differences_between(present, wanted)
        self._apply(*changes_for(policy, differences))
        self._unreached: dict[Rule, None] = {(one.section, one.key): None for one in differences}
        for number, binding in enumerate(cases.bindings, 1):
            with _refusals_of(f"binding {number}"):
                self._bind(binding)
        for number, consent in enumerate(cases.consents, 1):
            with _refusals_of(f"consent {number}"):
                self._record(consent)
        self._cases = cases.cases
        consented = (one.purpose for one in cases.consents)
        prohibited = (one for rule in wanted.reservations.values() for one in rule.purposes.prohibited)
        self._vocabulary = Vocabulary.of(
            wanted.purposes, [*readable_purposes(policy), *consented, *prohibited]
        )

    def run(self) -> list[Result]:
        results = []
        for number, case in enumerate(self._cases, 1):
            with _refusals_of(f"case {number}"):
                found = self._explain(case)
            results.append(Result(number, case, found, _fault(case, found)))
        return results

    def unreached(self) -> list[Rule]:
        """The rules that have had no part in any case so far."""
        return list(self._unreached)

    def _apply(self, *changes: PolicyChange) -> None:
        for change in changes:
            self._policy.apply(change, self._policy.revision + 1)

    def _bind(self, given: GivenBinding) -> None:
        if (given.filter is None) == (given.device is None):
            raise refused("give either a filter or a device")
        if given.filter is None:
            bound = device_filter(check_device(given.device or ""))
        else:
            check_reservable(bound := read_filter(given.filter), self._limits)
        plan = BindingPlan(self._policy)
        plan.add(Binding(check_name(given.subject, "subject"), bound))
        self._apply(*plan.changes)

    def _record(self, given: GivenConsent) -> None:
        subject = check_name(given.subject, "subject")
        event = ConsentEvent(subject, check_purpose(given.purpose), ConsentAction(given.status))
        consents = dict(self._policy.subjects.get(subject).consents)
        apply_event(consents, event, self._policy.time_of_day())
        self._apply(PutConsents([event], {subject: consents}))

    def _explain(self, case: Case) -> Explanation:
        policy, directory = self._policy, self._policy.directory
        check_topic(case.topic)
        if case.user not in (None, ANONYMOUS) and not (
            case.user in directory.accounts or case.user in directory.built_in
        ):
            # Everything would be withheld from a mistyped user, and the case might pass.
            raise refused(
                f"the policy file has no user {quoted(case.user or '')}. For a bridge, add --config"
            )
        purpose = None if case.purpose is None else check_purpose(case.purpose)
        if purpose:  # A mistyped purpose would get nothing either.
            self._vocabulary.check_restricted((purpose,), ())
        found = explain(policy, case.user, case.client_id, case.topic, purpose)
        for rule in self._reached_by(case, found):
            self._unreached.pop(rule, None)
        if case.payload is None:
            return found
        trial = PayloadTrial(policy, found, case.payload.encode())
        while not trial.advance():
            self._apply(PutPseudonymKeys(new_keys(trial.keyless)))
        return trial.explanation()

    def _reached_by(self, case: Case, found: Explanation) -> Iterator[Rule]:
        rules = self._policy.rules_for(case.topic)
        about, named = rules.present, {name for name, _ in rules.present.subjects}
        yield "users", case.user
        yield from (("purposes", one) for one in lineage(found.purpose or ""))
        yield from (("reservations", one.filter) for one in found.matching)
        yield from (("templates", rule.template) for rule, name in rules.history.templates if name in named)
        if found.verdict.allowed and case.payload is not None:
            yield from (("subject_fields", rule.filter) for rule in about.fields)
        if found.verdict.allowed and (compiled := about.compiled_view(found.purpose)):
            yield from (("views", (one.filter, one.purpose)) for one in compiled.views)


@contextmanager
def _refusals_of(what: str) -> Iterator[None]:
    try:
        yield
    except Refusal as refusal:
        raise SettingsError(
            f"{what}: {refusal.text.replace('nothing was applied:', 'it would be refused:')}"
        ) from None


def _fault(case: Case, found: Explanation) -> str | None:
    outcome, reason = "delivered" if found.verdict.allowed else "withheld", found.verdict.words(found.purpose)
    if outcome != case.expect:
        return f"expected {case.expect}, but it is {outcome}: {reason}"
    if case.expect_reason not in (None, found.verdict.code):
        return f"expected the reason {case.expect_reason}, but it is {found.verdict.code}: {reason}"
    if (copy := found.delivered) is None:
        return None
    topic, payload = (
        _PSEUDONYM.sub(ANY_PSEUDONYM, one) for one in (copy.topic, copy.payload.decode(errors="replace"))
    )
    if case.expect_topic not in (None, topic):
        return f"expected the topic {case.expect_topic}, but the reader gets {topic}"
    if case.expect_payload is not None and _meaning(case.expect_payload) != _meaning(payload):
        return f"expected the payload {case.expect_payload}, but the reader gets {payload}"
    return None


def _meaning(payload: str) -> object:
    """JSON is compared whatever its spacing and order. A number is wrapped, since Python takes 1 for true."""

    def number(text: str) -> tuple[Decimal]:
        return (Decimal(text),)

    try:
        return [json.loads(payload, parse_float=number, parse_int=number, parse_constant=str)]
    except (ValueError, ArithmeticError, RecursionError):
        return payload
