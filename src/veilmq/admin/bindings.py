"""`BindingAdmin` says whose each topic and device is: one at a time, by a handover, or from a file."""

import asyncio
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field
from math import ceil
from typing import NamedTuple

from msgspec.structs import replace

from veilmq.admin.binding_plan import BindingPlan
from veilmq.admin.context import AdminContext
from veilmq.admin.imports.bindings import BindingFile
from veilmq.admin.imports.table import Headings
from veilmq.admin.near_misses import misspelt_subjects, near_miss_of_subject
from veilmq.audit.service import AuditedStore
from veilmq.dates import Order
from veilmq.errors import NotFound, quoted, refused
from veilmq.mqtt.topics import contains, sample_topic
from veilmq.policy.consent.devices import described, device_in, normalised
from veilmq.policy.engine import Policy
from veilmq.policy.history import Binding
from veilmq.policy.sparkplug.topics import NAMESPACE, NODE_LEVELS

MAX_NOTED_LINES = 100
NO_FIELD = "no rule reads a device's id from a payload yet: see `veilmq subject field`"


class Handover(NamedTuple):
    ended: list[Binding]
    """The earlier subject's bindings, as they were."""
    made: list[Binding]


@dataclass(frozen=True, slots=True)
class BindingImport:
    headings: Headings = field(default_factory=Headings)
    order: Order | None = None
    sync: bool = False
    """Whether to end the bindings that the file lacks."""
    new_subject: bool = False
    dry_run: bool = False


@dataclass(slots=True)
class ImportedBindings:
    added: list[Binding] = field(default_factory=list)
    changed: list[Binding] = field(default_factory=list)
    """Those that get other dates."""
    ended: list[Binding] = field(default_factory=list)
    unchanged: int = 0
    notes: list[str] = field(default_factory=list)


class BindingAdmin:
    """A device takes the place of a topic filter everywhere, in the form that `device_filter` gives it."""

    def __init__(self, context: AdminContext) -> None:
        self._context = context
        self._policy = context.policy
        self._subjects = context.policy.subjects

    async def bind(self, subject: str, bound: str, starts: float | None, ends: float | None) -> Binding:
        self._check(bound)
        async with self._context.lock:
            plan = BindingPlan(self._policy)
            binding = Binding(self._context.check_subject(subject), bound, starts, ends)
            if (standing := plan.standing_for(binding)) and standing.is_open(plan.now):
                return standing
            plan.add(binding)
            await self._confirm(plan)
            return max(self._subjects.bindings.of(subject), key=lambda one: one.added)

    async def unbind(self, subject: str, bound: str, *, retract: bool = False) -> list[Binding]:
        """Ends a binding. Returns those on the filter that still apply to the messages of their period.

        A retraction can also take back a binding that has already ended.
        """
        async with self._context.lock:
            plan, bindings = BindingPlan(self._policy), self._subjects.bindings.of(subject)
            own = [one for one in bindings if normalised(one.filter) == normalised(bound) and not one.is_void]
            chosen = [one for one in own if one.is_open(plan.now)]
            if not retract:  # A correction of the clock must not bring one back.
                chosen = [one for one in own if one.is_open(self._policy.certain_time())]
            elif not chosen:
                chosen = sorted(own, key=lambda one: one.added)[-1:]
            if not chosen:
                raise _not_bound(subject, bound)
            for one in chosen:
                plan.end(one, retract=retract)
            await self._confirm(plan)
        return [one for one in own if not (retract and one in chosen)]

    async def hand_over(
        self, subject: str, to: str | None, within: Sequence[str], at: float | None, *, dry_run: bool = False
    ) -> Handover:
        """Moves the subject's bindings that lie within these filters, or all, in one step."""
        if to == subject:
            raise refused(f"{quoted(subject)} has these devices already: name someone else with --to")
        at = None if at is None else float(ceil(at))  # Stamps have whole seconds.
        async with self._context.lock:
            plan = BindingPlan(self._policy)
            moved = self._theirs(subject, within, None if at is None else max(at, plan.now))
            for one in moved:
                if at is not None and at > max(plan.now, one.starts or 0):
                    plan.add(Binding(subject, one.filter, one.starts, at))
                else:
                    plan.end(one)
            made: list[Binding] = []
            for one in moved if to is not None else ():
                made.append(_successor(one, self._context.check_subject(to or ""), at, plan, moved))
                plan.add(made[-1])
            await self._confirm(plan, dry_run=dry_run)
        return Handover(moved, made)

    async def import_file(self, text: str, options: BindingImport, store: AuditedStore) -> ImportedBindings:
        """Imports a CSV file in one transaction. Any faulty row refuses the whole file."""
        file = await asyncio.to_thread(BindingFile, text, options.headings, options.order)
        names = () if options.new_subject else (one.subject or "" for _, one in file.bindings)
        misspelt = await misspelt_subjects(self._subjects, store, names)
        async with self._context.lock:
            plan = BindingPlan(self._policy)
            result = await asyncio.to_thread(self._plan_import, plan, file, misspelt, sync=options.sync)
            self._context.check_room("bindings", self._subjects.bindings.count_open(plan.now), plan.growth)
            if plan.changes:
                await self._confirm(plan, dry_run=options.dry_run)
        if doubt := unassigned_birth(self._policy, result.added):
            result.notes.append(doubt)
        return result

    def _plan_import(
        self, plan: BindingPlan, file: BindingFile, misspelt: dict[str, str], *, sync: bool
    ) -> ImportedBindings:
        result, staying, skipped = ImportedBindings(), set[int](), []
        wanted: list[tuple[int, Binding]] = []
        for line, binding in file.bindings:
            with file.table.checking(line):
                name = self._context.check_subject(binding.subject or "")
                self._check(binding.filter)
                if name in misspelt:
                    raise refused(near_miss_of_subject(name, misspelt[name]))
                if self._subjects.is_erased(name):
                    skipped.append(line)
                elif standing := plan.standing_for(binding):
                    result.unchanged += 1
                    staying.add(standing.id)
                else:
                    wanted.append((line, binding))
                    staying.update(one.id for one in plan.replaced_by(binding))
        for one in list(self._subjects.bindings) if sync else ():
            if one.is_open(plan.now) and one.id not in staying:
                plan.end(one)
                result.ended.append(one)
        # Those that only get other dates go first, as they may make room for the rest.
        dated = [(bool(plan.replaced_by(binding)), line, binding) for line, binding in wanted]
        for is_change, line, binding in sorted(dated, key=lambda row: (not row[0], row[2].starts or 0)):
            with file.table.checking(line):
                plan.add(binding)
                (result.changed if is_change else result.added).append(binding)
        file.table.refuse_if_faulty()
        if skipped:
            lines = ", ".join(map(str, skipped[:MAX_NOTED_LINES])) + (
                ", …" if skipped[MAX_NOTED_LINES:] else ""
            )
            result.notes.append(f"these lines are skipped, as their subject was erased here: {lines}")
        if not self._subjects.fields.present and any(one.device for one in result.added):
            result.notes.append(NO_FIELD)
        return result

    def _theirs(self, subject: str, within: Sequence[str], at: float | None) -> list[Binding]:
        """A binding that only a jump of the clock has ended counts, or its correction would bring it back."""
        moment = self._policy.certain_time() if at is None else at
        own = [one for one in self._subjects.bindings.of(subject) if one.is_open(moment)]
        if not own:
            raise NotFound(f"nothing is bound to {quoted(subject)} at that time: see `veilmq subject list`")
        chosen: dict[int, Binding] = {}
        for wide in within:
            inside = [one for one in own if contains(normalised(wide), normalised(one.filter))]
            if not inside:
                raise _not_bound(subject, wide)
            chosen.update((one.id, one) for one in inside)
        return sorted(chosen.values() if within else own, key=lambda one: one.starts or 0)

    def _check(self, bound: str) -> None:
        if device_in(bound) is None:
            self._context.check_filter(bound)

    async def _confirm(self, plan: BindingPlan, *, dry_run: bool = False) -> None:
        self._context.check_room("bindings", self._subjects.bindings.count_open(plan.now), plan.growth)
        await self._context.commit(*plan.changes, dry_run=dry_run)


def unassigned_birth(policy: Policy, bindings: Iterable[Binding]) -> str | None:
    """A warning if a Sparkplug device's edge node is unassigned, since its hosts then never see it born."""
    for binding in bindings:
        levels = binding.filter.split("/")
        if binding.filter.startswith(NAMESPACE) and len(levels) > NODE_LEVELS:
            _, group, _, node, *_ = levels
            if policy.rules_for(sample_topic(f"{NAMESPACE}{group}/NBIRTH/{node}")).unassigned:
                own = quoted(f"{NAMESPACE}{group}/+/{node}")
                return (
                    f"no host gets the edge node's NBIRTH by consent until {own} has a reservation of its own"
                )
    return None


def _successor(
    old: Binding, subject: str, at: float | None, plan: BindingPlan, moved: list[Binding]
) -> Binding:
    """The new subject has the device until it is someone else's turn. A future stay keeps its dates."""
    if (old.starts or 0) > (at or plan.now):
        return Binding(subject, old.filter, old.starts, old.ends)
    binding = Binding(subject, old.filter, at)
    if old.ends is None:
        return binding
    others = [*plan.clashing(binding), *(one for one in moved if one.filter == old.filter)]
    starts = [one.starts for one in others if one.starts is not None and one.starts >= old.ends]
    return replace(binding, ends=min(starts, default=None))


def _not_bound(subject: str, bound: str) -> NotFound:
    return NotFound(
        f"{quoted(subject)} is not bound to {quoted(described(bound))}: see `veilmq subject list`"
    )
