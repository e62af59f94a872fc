"""Changes to the catalog, the templates, the bindings and the views."""

import asyncio
from collections.abc import Sequence

from msgspec.structs import replace

from veilmq.consent.catalog_file import read_listings
from veilmq.consent.dates import written
from veilmq.consent.desk import Desk
from veilmq.mqtt.codes import NotFound, quoted, refused
from veilmq.policy.attribution import Binding, Templates, check_template, template_filter
from veilmq.policy.catalog import Basis, Listing
from veilmq.policy.changes import PutView, RemoveView
from veilmq.policy.filters import check_reservable
from veilmq.policy.subject_changes import ChangeCatalog, PutBinding, SetTemplates
from veilmq.policy.views import View


class Rules:
    def __init__(self, desk: Desk) -> None:
        self._desk = desk
        self._policy = desk.policy
        self._subjects = desk.policy.subjects

    async def put_purpose(self, path: str, basis: Basis | None, description: str | None) -> None:
        """What is None stays as it is."""
        async with self._desk.lock:
            earlier = self._subjects.catalog.listings.get(path) or Listing(path)
            text = earlier.description if description is None else description
            await self._list([Listing(path, basis or earlier.basis, text).checked()])

    async def replace_purpose(self, listing: Listing) -> None:
        async with self._desk.lock:
            await self._list([listing.checked()])

    async def import_purposes(self, text: str, *, dry_run: bool) -> tuple[int, int, list[str]]:
        """Gives how many are new, how many are changed, and notes."""
        async with self._desk.lock:
            present = self._subjects.catalog.listings
            listings, notes = await asyncio.to_thread(read_listings, text, present)
            changed = [one for one in listings if one != present.get(one.path)]
            await self._list(changed, dry_run=dry_run)
        added = sum(one.path not in present for one in changed)
        return added, len(changed) - added, notes

    async def remove_purpose(self, path: str) -> None:
        async with self._desk.lock:
            if path not in self._subjects.catalog.listings:
                raise NotFound(f"the catalog has no purpose {quoted(path)}: see `veilmq purpose list`")
            await self._desk.confirm(ChangeCatalog(removed=(path,)))

    async def add_template(self, template: str) -> None:
        self._desk.syntax.check_unescaped(template_filter(check_template(template, self._desk.limits)))
        async with self._desk.lock:
            present = self._subjects.templates.texts
            if template not in present:
                self._desk.check_room("templates", len(present), 1)
                await self._desk.confirm(SetTemplates(Templates([*present, template]).texts))

    async def remove_template(self, template: str) -> None:
        async with self._desk.lock:
            present = self._subjects.templates.texts
            if template not in present:
                raise NotFound(f"there is no template {quoted(template)}: see `veilmq subject list`")
            await self._desk.confirm(SetTemplates(tuple(one for one in present if one != template)))

    async def bind(
        self, subject: str, topic_filter: str, starts: float | None, ends: float | None
    ) -> Binding:
        """It cannot start in the past: what has been published already has its subject."""
        self._check_filter(topic_filter)
        async with self._desk.lock:
            now, bindings = self._policy.time_of_day(), self._subjects.bindings
            binding = Binding(self._desk.check_subject(subject), topic_filter, max(starts or now, now), ends)
            if ends is not None and ends <= binding.starts:
                raise refused(f"the binding would end at {written(ends)}, before it starts")
            for own in bindings.of(subject):
                if own.filter == topic_filter and own.holds(binding.starts):
                    binding = replace(binding, starts=own.starts)
            if other := bindings.clashing(binding):
                until = f"until {written(other.ends)}" if other.ends else "with no end"
                raise refused(
                    f"a topic would have two subjects: {quoted(other.filter)} is bound to "
                    f"{quoted(other.subject)} {until}. "
                    "End that with `veilmq subject unbind`, or give another time"
                )
            self._desk.check_room("bindings", bindings.count, 1)
            await self._desk.confirm(PutBinding(binding))
        return binding

    async def unbind(self, subject: str, topic_filter: str) -> None:
        async with self._desk.lock:
            now = self._policy.time_of_day()
            ended = [
                replace(one, ends=max(now, one.starts))
                for one in self._subjects.bindings.of(subject)
                if one.filter == topic_filter and one.holds(max(now, one.starts))
            ]
            if not ended:
                raise NotFound(
                    f"{quoted(subject)} is not bound to {quoted(topic_filter)}: see `veilmq subject list`"
                )
            await self._desk.confirm(*map(PutBinding, ended))

    async def put_view(self, view: View) -> View | None:
        """Gives the one that it replaces."""
        self._check_filter(view.checked(self._desk.limits).filter)
        async with self._desk.lock:
            earlier = self._policy.views.get((view.filter, view.purpose))
            self._desk.check_room("views", len(self._policy.views), earlier is None)
            await self._desk.confirm(PutView(view))
        return earlier

    async def remove_view(self, topic_filter: str, purpose: str) -> None:
        async with self._desk.lock:
            if not (view := self._policy.views.get((topic_filter, purpose))):
                raise NotFound(
                    f"{quoted(purpose)} has no view on {quoted(topic_filter)}: see `veilmq view list`"
                )
            await self._desk.confirm(RemoveView(view))

    async def _list(self, listings: Sequence[Listing], *, dry_run: bool = False) -> None:
        present = self._subjects.catalog.listings
        self._desk.check_room("purposes", len(present), sum(one.path not in present for one in listings))
        if listings and not dry_run:
            await self._desk.confirm(ChangeCatalog(tuple(listings)))

    def _check_filter(self, topic_filter: str) -> None:
        check_reservable(topic_filter, self._desk.limits)
        self._desk.syntax.check_unescaped(topic_filter)
