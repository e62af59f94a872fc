"""`RuleAdmin` changes the purpose catalog, the templates, the bindings and the views."""

import asyncio
from collections.abc import Sequence
from math import inf

from msgspec.structs import replace

from veilmq.admin.context import AdminContext
from veilmq.admin.cutoffs import Cutoff, Cutoffs
from veilmq.admin.imports.purposes import read_catalog_entries
from veilmq.admin.imports.table import Headings
from veilmq.dates import format_time
from veilmq.errors import NotFound, quoted, refused
from veilmq.policy.consent.subject_changes import ChangeCatalog, PutBinding, PutTemplate
from veilmq.policy.consent.templates import check_template, template_filter
from veilmq.policy.filters import check_reservable
from veilmq.policy.history import Binding, TemplateRule
from veilmq.policy.purposes.catalog import Basis, CatalogEntry
from veilmq.policy.purposes.spelling import check_view_purpose
from veilmq.policy.views.view import View
from veilmq.timekeeping import TOLERANCE


class RuleAdmin:
    def __init__(self, context: AdminContext, cutoffs: Cutoffs) -> None:
        self._cutoffs = cutoffs
        self._context = context
        self._policy = context.policy
        self._subjects = context.policy.subjects

    async def put_purpose(self, path: str, basis: Basis | None, description: str | None) -> None:
        """Adds or edits a catalog entry. An argument that is None keeps its present value."""
        async with self._context.lock:
            earlier = self._subjects.catalog.listings.get(path) or CatalogEntry(path)
            text = earlier.description if description is None else description
            await self._put_entries([CatalogEntry(path, basis or earlier.basis, text).checked()])

    async def replace_purpose(self, entry: CatalogEntry) -> None:
        async with self._context.lock:
            await self._put_entries([entry.checked()])

    async def import_purposes(
        self, text: str, headings: Headings, *, dry_run: bool
    ) -> tuple[int, int, list[str]]:
        """Returns the numbers of new and of changed entries, and notes for the operator."""
        async with self._context.lock:
            present = self._subjects.catalog.listings
            entries, notes = await asyncio.to_thread(read_catalog_entries, text, present, headings)
            changed = [one for one in entries if one != present.get(one.path)]
            await self._put_entries(changed, dry_run=dry_run)
        added = sum(one.path not in present for one in changed)
        return added, len(changed) - added, notes

    async def remove_purpose(self, path: str) -> None:
        async with self._context.lock:
            if path not in self._subjects.catalog.listings:
                raise NotFound(f"the catalog has no purpose {quoted(path)}: see `veilmq purpose list`")
            await self._context.confirm(ChangeCatalog(removed=(path,)))

    async def add_template(self, template: str) -> None:
        self._context.syntax.check_unescaped(template_filter(check_template(template, self._context.limits)))
        async with self._context.lock:
            present = self._subjects.templates.texts
            if template not in present:
                self._context.check_room("templates", len(present), 1)
                self._subjects.templates.check_fits(template)
                await self._context.confirm(PutTemplate(TemplateRule(template)))

    async def remove_template(self, template: str, *, retract: bool = False) -> None:
        """A retraction can also take back a template that has already been removed."""
        async with self._context.lock:
            if not (closed := self._subjects.template_history.removing(template, retract=retract)):
                raise NotFound(f"there is no template {quoted(template)}: see `veilmq subject list`")
            await self._context.confirm(*map(PutTemplate, closed))

    async def bind(
        self, subject: str, topic_filter: str, starts: float | None, ends: float | None
    ) -> tuple[Binding, list[Cutoff]]:
        """Returns the binding, and the subscriptions that it cuts off."""
        self._check_filter(topic_filter)
        async with self._context.lock:
            now, bindings = self._policy.time_of_day(), self._subjects.bindings
            if ends is not None and ends <= (now if starts is None else starts):
                raise refused(f"the binding would end at {format_time(ends)}, before it starts")
            binding = Binding(self._context.check_subject(subject), topic_filter, starts, ends)
            replaced = [one for one in bindings.of(subject) if _is_replaced_by(one, binding, now)]
            for own in replaced:
                if own.holds(now) and ends == own.ends and starts in (None, own.starts):
                    return own, []
                if binding.starts is not None and binding.starts > max(now, own.start_time):
                    binding = replace(binding, starts=None if own.holds(now) else own.starts)
            if other := bindings.clashing(binding, now):
                until = f"until {format_time(other.ends)}" if other.ends else "with no end"
                raise refused(
                    f"a topic would have two subjects: {quoted(other.filter)} is bound to "
                    f"{quoted(other.subject or '')} {until}. "
                    "End that with `veilmq subject unbind`, or give another time"
                )
            added = int(binding.is_open(now)) - len(replaced)
            self._context.check_room("bindings", bindings.count_open(now), added)
            flowing = await self._cutoffs.flowing_near(topic_filter)
            if (certain := self._policy.certain_time()) < now - TOLERANCE:
                replaced += [one for one in bindings.displaced_by(binding, certain) if not one.is_open(now)]
            await self._context.confirm(PutBinding(binding), *(PutBinding(one.closed()) for one in replaced))
            made = max(bindings.of(subject), key=lambda one: one.added)
            return made, await self._cutoffs.now_withheld(flowing)

    async def unbind(self, subject: str, topic_filter: str, *, retract: bool = False) -> list[Binding]:
        """Ends a binding. Returns those on the filter that still apply to the messages of their period.

        A retraction can also take back a binding that has already ended.
        """
        async with self._context.lock:
            now, bindings = self._policy.time_of_day(), self._subjects.bindings.of(subject)
            own = [one for one in bindings if one.filter == topic_filter and not one.is_void]
            chosen = [one for one in own if one.is_open(now)]
            if not retract:  # A correction of the clock must not bring one back.
                chosen = [one for one in own if one.is_open(self._policy.certain_time())]
            elif not chosen:
                chosen = sorted(own, key=lambda one: one.added)[-1:]
            if not chosen:
                raise NotFound(
                    f"{quoted(subject)} is not bound to {quoted(topic_filter)}: see `veilmq subject list`"
                )
            await self._context.confirm(*(PutBinding(one.closed(retract=retract)) for one in chosen))
        return [one for one in own if not (retract and one in chosen)]

    async def put_view(self, view: View) -> View | None:
        """Returns the view that this one replaces, if any."""
        self._check_filter(view.checked(self._context.limits).filter)
        async with self._context.lock:
            check_view_purpose(self._policy, view.filter, view.purpose)
            earlier = self._policy.views.get((view.filter, view.purpose))
            self._context.check_room("views", len(self._policy.views), earlier is None)
            if changes := self._policy.view_history.adding(view):
                await self._context.confirm(*changes)
        return earlier

    async def remove_view(self, topic_filter: str, purpose: str, *, retract: bool = False) -> None:
        async with self._context.lock:
            if not (changes := self._policy.view_history.removing(topic_filter, purpose, retract=retract)):
                raise NotFound(
                    f"{quoted(purpose)} has no view on {quoted(topic_filter)}: see `veilmq view list`"
                )
            await self._context.confirm(*changes)

    async def _put_entries(self, entries: Sequence[CatalogEntry], *, dry_run: bool = False) -> None:
        present = self._subjects.catalog.listings
        self._context.check_room("purposes", len(present), sum(one.path not in present for one in entries))
        if entries and not dry_run:
            await self._context.confirm(ChangeCatalog(tuple(entries)))

    def _check_filter(self, topic_filter: str) -> None:
        check_reservable(topic_filter, self._context.limits)
        self._context.syntax.check_unescaped(topic_filter)


def _is_replaced_by(own: Binding, new: Binding, now: float) -> bool:
    """Whether the new binding only changes this one's dates: the filter is the same and the periods meet."""
    start = max(now, own.starts or now, new.starts or now)
    return own.filter == new.filter and own.is_open(now) and start < min(own.ends or inf, new.ends or inf)
