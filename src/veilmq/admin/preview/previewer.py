"""`Previewer` watches the changes of an action on their way to the store, and works out their effects."""

import asyncio
import logging
from collections.abc import Awaitable, Callable, Iterator, Sequence
from contextlib import AbstractContextManager, contextmanager, nullcontext
from contextvars import ContextVar
from functools import partial
from itertools import islice

from veilmq.admin.preview import notes
from veilmq.admin.preview.comparison import Comparison
from veilmq.admin.preview.effects import Preview, Sample
from veilmq.admin.preview.extent import NO_EFFECT, Extent
from veilmq.admin.preview.parts import Borders
from veilmq.admin.readers import Readers
from veilmq.admin.view_samples import as_text, sample_for, unmatched_fields
from veilmq.dates import format_time
from veilmq.pacing import in_turns
from veilmq.policy.access.roles import Role
from veilmq.policy.access.service_registry import RemoveRule
from veilmq.policy.changes import PolicyChange, PutView
from veilmq.policy.consent.attribution import SKEW
from veilmq.policy.consent.subject_changes import PutBinding
from veilmq.policy.engine import Policy
from veilmq.policy.revisions import NEVER, next_revision
from veilmq.store.committer import caller, watcher
from veilmq.store.database import AnyChange

MAX_EFFECTS = 1000
ON_A_PAGE = 200
MAX_NOTES = 20
LONGEST_DELAY = 1

log = logging.getLogger("veilmq")


class _Stopped(Exception):
    """A dry run has reached its commit."""

    def __init__(self, changes: Sequence[AnyChange]) -> None:
        self.changes = changes


class Watch:
    def __init__(self, work_out: Callable[[Preview, Sequence[AnyChange]], Awaitable[None]]) -> None:
        self.preview = Preview()
        self.is_open = True
        """A task that the action has started may go on, and its later changes are not the action's."""
        self._work_out = work_out

    async def see(self, changes: Sequence[AnyChange], is_dry: bool) -> None:
        """A real change, such as a withdrawal, neither fails nor waits long for its preview."""
        try:
            async with asyncio.timeout(None if is_dry else LONGEST_DELAY):
                if self.is_open:
                    await self._work_out(self.preview, changes)
        except _Stopped:
            raise
        except TimeoutError:
            self.preview.fall_short("the change did not wait for all its effects to be worked out")
        except Exception:
            log.exception("failed to preview a change")
            self.preview.fall_short("the effects could not be worked out: see the server's log")


_open_watch: ContextVar[Watch | None] = ContextVar("open_watch", default=None)


@contextmanager
def _opened(watch: Watch) -> Iterator[Watch]:
    own, shared = _open_watch.set(watch), watcher.set(watch.see)
    try:
        yield watch
    finally:
        watch.is_open = False
        _open_watch.reset(own)
        watcher.reset(shared)


async def _stop(_: Preview, changes: Sequence[AnyChange]) -> None:
    raise _Stopped(changes)


class Previewer:
    def __init__(self, policy: Policy, readers: Readers) -> None:
        self.readers = readers
        self._policy = policy

    async def of(self, action: Awaitable[object], most: int = ON_A_PAGE) -> Preview:
        """Runs an action up to its commit, and changes nothing. Its locks are free while the rest is done."""
        preview = Preview()
        try:
            with _opened(Watch(_stop)):
                await action
        except _Stopped as stopped:
            await self._work_out(most, preview, stopped.changes)
        return preview

    def watching(self, most: int = ON_A_PAGE) -> AbstractContextManager[Watch]:
        """Previews the changes that the block makes, or would make in a dry run of its own."""
        outer = _open_watch.get()
        return (
            nullcontext(outer) if outer and outer.is_open else _opened(Watch(partial(self._work_out, most)))
        )

    async def _work_out(self, most: int, preview: Preview, given: Sequence[AnyChange]) -> None:
        asker = caller.get()
        try:
            await self._find_effects(most, preview, given)
        finally:  # A preview that ran out of time is shown too.
            if asker and not asker.admin and Role.PRIVACY_OFFICER not in asker.roles:
                preview.leave_out_parts()  # They would show the subject's bindings.

    async def _find_effects(self, most: int, preview: Preview, given: Sequence[AnyChange]) -> None:
        stated = (one.revocation if isinstance(one, RemoveRule) else one for one in given)
        changes = [one for one in stated if isinstance(one, PolicyChange) and not isinstance(one, NO_EFFECT)]
        if not changes:
            return
        before, after = await self._drafts(changes, self._policy.time_of_day)
        await self._add_notes(preview, before, after, changes)
        await self._compare(preview, before, after, changes, most)
        if dates := _dates_ahead(changes, self._policy.time_of_day()):
            later, known = Preview(), set(preview.effects)
            await self._compare(
                later, *await self._drafts(changes, lambda: dates[0] + SKEW + 2), changes, most
            )
            since = format_time(dates[0])
            preview.effects += [one._replace(since=since) for one in later.effects if one not in known]
            if dates[1:] or not later.is_complete:
                preview.fall_short(f"it has further effects from {format_time(dates[:2][-1])} on")
        if self._policy.observing and preview.effects:
            preview.notes.append("the server is observing, so purposes, consent and views are not enforced")

    async def _drafts(
        self, changes: Sequence[PolicyChange], clock: Callable[[], float]
    ) -> tuple[Policy, Policy]:
        before, after = self._policy.draft((), clock), self._policy.draft(changes, clock)
        async for change in in_turns(changes):
            after.apply(change, next_revision(after.revision, self._policy.time_of_day()))
        return before, after

    async def _compare(
        self, preview: Preview, before: Policy, after: Policy, changes: Sequence[PolicyChange], most: int
    ) -> None:
        extent = Extent(before, after)
        await extent.add(changes)
        readers, have_all_answered = await self.readers.find(extent.wanted())
        borders = Borders(before, after, extent, self._policy.recent_payloads, most)
        comparison = Comparison(before, after, extent, borders)
        async for reader in in_turns(readers):
            preview.effects += await comparison.effects_on(reader)
            if len(preview.effects) > most:
                break
        preview.notes += islice(comparison.silenced, MAX_NOTES)
        if len(preview.effects) > most or not (extent.is_complete and borders.is_complete):
            del preview.effects[most:]
            preview.fall_short("the change reaches more clients, topics or subjects than are listed")
        if not have_all_answered:
            preview.fall_short("another gateway did not answer, so its connections are left out")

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


def _dates_ahead(changes: Sequence[PolicyChange], now: float) -> list[float]:
    """When the new bindings come into force, or lapse if they have done so."""
    bindings = [one.binding for one in changes if isinstance(one, PutBinding) and one.binding.ended == NEVER]
    dates = (one.starts if one.starts and one.starts > now else one.ends for one in bindings)
    return sorted({one for one in dates if one and one > now})
