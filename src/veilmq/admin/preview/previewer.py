"""`Previewer` watches the changes of an action on their way to the store, and works out their effects."""

import logging
from collections.abc import Awaitable, Iterator, Sequence
from contextlib import contextmanager, suppress
from contextvars import ContextVar
from itertools import islice

from veilmq.admin.preview import notes
from veilmq.admin.preview.comparison import Comparison
from veilmq.admin.preview.effects import Preview, Sample
from veilmq.admin.preview.extent import NO_EFFECT, Extent
from veilmq.admin.preview.parts import Borders
from veilmq.admin.readers import Readers
from veilmq.admin.view_samples import as_text, sample_for, unmatched_fields
from veilmq.pacing import in_turns
from veilmq.policy.access.service_registry import RemoveRule
from veilmq.policy.changes import PolicyChange, PutView
from veilmq.policy.engine import Policy
from veilmq.policy.revisions import NEVER, next_revision
from veilmq.store.committer import caller, watcher
from veilmq.store.database import AnyChange

MAX_EFFECTS = 1000
ON_A_PAGE = 200
MAX_NOTES = 20

log = logging.getLogger("veilmq")


class Stopped(Exception):
    """A dry run has reached its commit."""


class Watch:
    def __init__(self, previewer: "Previewer", most: int, *, stops: bool) -> None:
        self.preview = Preview()
        self.is_open = True
        """A task that the action has started may go on, and its later changes are not the action's."""
        self._previewer, self._most, self._stops = previewer, most, stops

    async def see(self, changes: Sequence[AnyChange]) -> None:
        if not self.is_open:
            return
        try:
            await self._previewer.work_out(self.preview, changes, self._most)
        except Exception:  # A withdrawal must not fail for its preview.
            log.exception("failed to preview a change")
            self.preview.is_complete = False
            self.preview.notes.append("the effects could not be worked out: see the server's log")
        if self._stops:
            raise Stopped


_open_watch: ContextVar[Watch | None] = ContextVar("open_watch", default=None)


class Previewer:
    def __init__(self, policy: Policy, readers: Readers) -> None:
        self.readers = readers
        self._policy = policy

    async def of(self, action: Awaitable[object]) -> Preview:
        """Runs an action up to its commit, and changes nothing."""
        with self.watching(stops=True) as watch:
            await action
        return watch.preview

    @contextmanager
    def watching(self, most: int = ON_A_PAGE, *, stops: bool = False) -> Iterator[Watch]:
        """Previews the changes of the block. With `stops`, the block ends at the first, which is not made."""
        if (outer := _open_watch.get()) and outer.is_open and not stops:
            yield outer
            return
        watch = Watch(self, most, stops=stops)
        own, shared = _open_watch.set(watch), watcher.set(watch.see)
        try:
            with suppress(Stopped):
                yield watch
        finally:
            watch.is_open = False
            _open_watch.reset(own)
            watcher.reset(shared)

    async def work_out(self, preview: Preview, given: Sequence[AnyChange], most: int) -> None:
        policy = self._policy
        stated = (one.revocation if isinstance(one, RemoveRule) else one for one in given)
        changes = [one for one in stated if isinstance(one, PolicyChange) and not isinstance(one, NO_EFFECT)]
        if not changes:
            return
        before, after = policy.draft(), policy.draft(changes)
        async for change in in_turns(changes):
            after.apply(change, next_revision(after.revision, policy.time_of_day()))
        await self._add_notes(preview, before, after, changes)
        extent = Extent(before, after)
        await extent.add(changes)
        readers, have_all_answered = await self.readers.find(extent.wanted())
        borders = Borders(before, after, extent, policy.recent_payloads, most)
        comparison = Comparison(before, after, extent, borders)
        async for reader in in_turns(readers):
            preview.effects += await comparison.effects_on(reader)
            if len(preview.effects) > most:
                break
        preview.notes += islice(comparison.silenced, MAX_NOTES)
        if len(preview.effects) > most or not (extent.is_complete and borders.is_complete):
            del preview.effects[most:]
            preview.is_complete = False
            preview.notes.append("the change reaches more clients, topics or subjects than are listed")
        if not have_all_answered:
            preview.is_complete = False
            preview.notes.append("another gateway did not answer, so its connections are left out")
        if policy.observing and preview.effects:
            preview.notes.append(
                "the server is observing, so purposes, consent and views are not enforced yet"
            )

    async def _add_notes(
        self, preview: Preview, before: Policy, after: Policy, changes: Sequence[PolicyChange]
    ) -> None:
        found, named = dict[str, None](), dict[str, None]()
        async for change in in_turns(changes):
            if len(found) < MAX_NOTES:
                found |= dict.fromkeys(notes.openings(after, change))
            named |= dict.fromkeys(notes.purposes_named(change))
        principal, catalog, recent = caller.get(), after.subjects.catalog, self._policy.recent_payloads
        preview.notes += [*found, *notes.on_logins(before, after, principal.name if principal else "")]
        preview.warnings += filter(None, map(catalog.warning_for, islice(filter(catalog.lacks, named), 10)))
        views = [one.rule.view for one in changes if isinstance(one, PutView) and one.rule.ended == NEVER]
        preview.notes += map(str, (await unmatched_fields(after, recent, views))[:MAX_NOTES])
        if len(views) == 1 and (shown := await sample_for(after, recent, views[0])):
            preview.sample = Sample(shown.topic, views[0].purpose, as_text(shown))
