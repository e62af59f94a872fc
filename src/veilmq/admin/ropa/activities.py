"""`Activities` describes the processing for each purpose, from the rules, the audit and the declarations."""

from collections import Counter, defaultdict
from collections.abc import Iterator
from typing import Any

from veilmq.admin.ropa.facts import Facts
from veilmq.admin.ropa.record import Activity, Bridge, Marked, Recipient, Topics, ViewSummary
from veilmq.audit.usage import Route, Use
from veilmq.dates import format_time
from veilmq.mqtt.topics import intersection
from veilmq.policy.declarations import DeclaredRecipient
from veilmq.policy.durations import written_duration
from veilmq.policy.purposes.paths import covers, lineage
from veilmq.policy.purposes.reservations import Terms
from veilmq.policy.views.view import View


class Activities:
    def __init__(self, facts: Facts) -> None:
        self._facts, self._rules, self._mask = facts, facts.rules, facts.mask
        self._declared = {one.path: one for one in facts.rules.declarations.purposes}
        self._recipients = {one.reader: one for one in facts.rules.declarations.recipients}
        self._flows = defaultdict[str, dict[Route, Use]](dict)
        for route, use in facts.deliveries.items():
            self._flows[route.purpose or ""][route] = use
        self._filters = defaultdict[Terms, set[str]](set)
        """The masked filters, by their terms. A large fleet has few of either."""
        for one in facts.rules.reservations:
            self._filters[facts.reservations.terms(one.filter)].add(facts.mask.filter(one.filter))

    def all(self) -> list[Activity]:
        """One for each purpose in the catalog, and for each below those that a rule or a delivery names."""
        listed = self._rules.catalog.listings
        named = {purpose for terms in self._filters for purpose in terms.allowed}
        named.update(purpose for rights in self._facts.users.values() for purpose in rights.purposes)
        named.update(self._flows, listed, (one.purpose or "" for one in self._facts.bridges))
        return [self._activity(one) for one in sorted(named) if covers(listed, one)]

    def _activity(self, purpose: str) -> Activity:
        catalog, name = self._rules.catalog, self._mask.name
        above = [self._declared[step] for step in lineage(purpose) if step in self._declared]

        def declared(field: str) -> Any:
            return next(filter(None, (getattr(one, field) for one in above)), None)

        descriptions = (
            catalog.listings[one].description for one in lineage(purpose) if one in catalog.listings
        )
        bridges = {
            Bridge(name(one.principal), one.address) for one in self._facts.bridges if one.purpose == purpose
        }
        measures = *self._rules.declarations.security_measures, *(declared("security_measures") or ())
        return Activity(
            purpose=name(purpose),
            description=next(filter(None, descriptions), None),
            basis=catalog.effective_basis(purpose).basis,
            subject_categories=declared("subject_categories"),
            data_categories=declared("data_categories"),
            subjects=self._facts.subjects.get(purpose, 0),
            topics=self._topics(purpose),
            marked_fields=sorted(set(self._marked(purpose))),
            views=sorted({self._view(one) for one in self._rules.views if covers([one.purpose], purpose)}),
            recipients=self._readers(purpose),
            bridges=sorted(bridges),
            time_limit=declared("time_limit"),
            security_measures=measures or None,
        )

    def _topics(self, purpose: str) -> list[Topics]:
        ages = defaultdict[str, set[int]](set)
        for terms, filters in self._filters.items():
            for one in filters if terms.judge(purpose).allowed else ():
                ages[one].add(terms.max_age)
        if self._rules.allow_without_reservation and not self._facts.reservations.get("#"):
            ages[""].add(0)
        read = Counter[str]()
        for route, use in self._flows[purpose].items():
            read[self._mask.filter(route.reservation) if route.reservation else ""] += use.messages
        return [
            Topics(one or None, one in ages, read[one], _longest(ages.get(one, {0})))
            for one in sorted({*ages, *read})
        ]

    def _marked(self, purpose: str) -> Iterator[Marked]:
        reservations = self._facts.reservations
        for group in self._facts.discovery.get("groups", ()):
            whole, marked = group["filter"], [one for one in group["fields"] if one["looks_like"]]
            parts = (intersection(whole, one.filter) for one in reservations.overlapping(whole))
            if marked and any(
                reservations.terms(one).judge(purpose).allowed for one in (whole, *parts) if one
            ):
                for one in marked:
                    yield Marked(self._mask.filter(whole), self._mask.name(one["path"]), one["looks_like"])

    def _view(self, view: View) -> ViewSummary:
        effects = [
            *(f"drops {one}" for one in view.drop),
            *(f"rounds {field} to {10.0**-places:g}" for field, places in view.round),
            *(f"rounds {field} to {written_duration(period)}" for field, period in view.round_time),
            *(f"pseudonymises {one}" for one in view.pseudonymise),
        ]
        effects = list(map(self._mask.name, effects))
        effects += [f"pseudonymises topic level {one}" for one in view.pseudonymise_levels]
        if view.every:
            effects.append(f"passes one message in {view.every:g} s")
        return ViewSummary(
            self._mask.filter(view.filter), tuple(map(self._mask.name, view.keep)), tuple(effects)
        )

    def _readers(self, purpose: str) -> list[Recipient]:
        rights = self._facts.users | self._rules.other_readers
        allowed = {name for name, one in rights.items() if one.subscribe and one.may_declare(purpose)}
        allowed.update(one.principal for one in self._facts.bridges if one.purpose == purpose)
        uses = defaultdict[DeclaredRecipient, Use](Use)
        for route, use in self._flows[purpose].items():
            uses[self._shown(route.reader)].add(use.messages, use.last)
        may_read = set(map(self._shown, allowed))
        return [
            Recipient(
                one.reader,
                one in may_read,
                uses[one].messages,
                format_time(uses[one].last) if uses[one].messages else None,
                one.category or None,
                one.third_country or None,
                one.safeguards or None,
            )
            for one in sorted(
                {*may_read, *uses}, key=lambda one: (one.reader, one.category, one.third_country)
            )
        ]

    def _shown(self, reader: str) -> DeclaredRecipient:
        """Readers who are subjects merge into one, which can be declared under its masked name."""
        masked = self._mask.name(reader)
        one = self._recipients.get(reader) or self._recipients.get(masked) or DeclaredRecipient(masked)
        return DeclaredRecipient(masked, one.category, one.third_country, one.safeguards)


def _longest(max_ages: set[int]) -> str | None:
    return None if 0 in max_ages else written_duration(max(max_ages))
