"""`RuleAdmin` changes the purpose catalog, the templates, the subject fields and the views."""

import asyncio
from collections.abc import Sequence

from veilmq.admin.context import AdminContext
from veilmq.admin.imports.purposes import read_catalog_entries
from veilmq.admin.imports.table import Headings
from veilmq.errors import NotFound, quoted
from veilmq.policy.consent.subject_changes import ChangeCatalog, PutField, PutTemplate
from veilmq.policy.consent.templates import check_template, template_filter
from veilmq.policy.history import SubjectField, TemplateRule
from veilmq.policy.purposes.catalog import Basis, CatalogEntry
from veilmq.policy.purposes.spelling import check_view_purpose
from veilmq.policy.views.view import View


class RuleAdmin:
    def __init__(self, context: AdminContext) -> None:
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
        self, text: str | list[str], headings: Headings, *, dry_run: bool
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

    async def put_field(self, field: SubjectField) -> None:
        self._context.check_filter(field.filter)
        async with self._context.lock:
            present = self._subjects.fields.present
            self._context.check_room("subject_fields", len(present), field.filter not in present)
            if rules := self._subjects.fields.adding(field):
                await self._context.confirm(*map(PutField, rules))

    async def remove_field(self, topic_filter: str, *, retract: bool = False) -> None:
        async with self._context.lock:
            if not (rules := self._subjects.fields.removing(topic_filter, retract=retract)):
                raise NotFound(f"no subject field is on {quoted(topic_filter)}: see `veilmq subject list`")
            await self._context.confirm(*map(PutField, rules))

    async def put_view(self, view: View) -> View | None:
        """Returns the view that this one replaces, if any."""
        self._context.check_filter(view.checked(self._context.limits).filter)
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
        if entries:
            await self._context.commit(ChangeCatalog(tuple(entries)), dry_run=dry_run)
