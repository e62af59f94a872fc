"""Starts the services for consent, rules and erasure."""

import asyncio
import logging
from collections.abc import Iterable, Sequence
from contextlib import AsyncExitStack, suppress

from veilmq.admin.consents import ConsentAdmin
from veilmq.admin.context import AdminContext
from veilmq.admin.cutoffs import Cutoffs
from veilmq.admin.erasure.broker import BrokerCleaner
from veilmq.admin.erasure.eraser import Eraser
from veilmq.admin.erasure.leftovers import Leftover, Leftovers
from veilmq.admin.links import Links
from veilmq.admin.preview import Rollout
from veilmq.admin.rules import RuleAdmin
from veilmq.admin.services import AdminServices
from veilmq.audit.store import AuditedStore
from veilmq.config.settings import Settings
from veilmq.errors import Refusal, StoreError
from veilmq.server.core import Core
from veilmq.server.retrying import retry
from veilmq.sessions.model import Session
from veilmq.store import rows
from veilmq.store.peers import LockKey
from veilmq.store.schema import variables
from veilmq.store.shared import presence
from veilmq.upstream.access import UpstreamAccess

CUTOFFS_ARE_DUE = "cutoffs_are_due"
LEFTOVERS_SECONDS = 60

log = logging.getLogger("veilmq")


async def start_privacy(
    stack: AsyncExitStack, settings: Settings, core: Core, upstream: UpstreamAccess | None
) -> AdminServices:
    services, stored_sessions, users = core.services, core.stored_sessions, core.authority.identity.users

    async def sessions(stems: Sequence[str] | None) -> Iterable[Session]:
        if not stored_sessions:
            return services.sessions
        stored = await core.auditor.read(lambda connection: presence.subscribed_near(connection, stems))
        return {one.client_id: one for one in (*stored, *services.sessions)}.values()

    confirm, lock = core.auditor.committer.confirm, core.peers.lock
    context = AdminContext(
        services.policy, services.limits, services.parser.syntax, confirm, lock(LockKey.CONSENT)
    )
    cleaner = BrokerCleaner(services, upstream, stored_sessions, settings)
    leftovers = Leftovers(services.policy, core.auditor, cleaner)
    eraser = Eraser(context, users, core.auditor, cleaner, leftovers, lock(LockKey.ERASURE))
    cutoffs = Cutoffs(services.policy, sessions, services.connections)
    await _announce_cutoffs(cutoffs, core.auditor)
    stack.callback(asyncio.create_task(_resume_erasures(eraser)).cancel)
    stack.callback(asyncio.create_task(_watch_leftovers(leftovers)).cancel)
    rules, rollout = RuleAdmin(context, cutoffs), Rollout(context, users, sessions)
    return AdminServices(
        ConsentAdmin(context), rules, rollout, eraser, leftovers, Links(context, core.auditor)
    )


async def _announce_cutoffs(cutoffs: Cutoffs, records: AuditedStore) -> None:
    """On the first start after an upgrade from schema 0007."""
    try:
        if not await records.read(lambda connection: rows.read_variable(connection, CUTOFFS_ARE_DUE)):
            return
        found = await cutoffs.by_the_upgrade()
        for one in found:
            text = "since the upgrade, the client %r of %s is cut off from %r: %s"
            log.warning(text, one.client_id, one.user, one.filter, one.reason)
        if found:
            log.warning(
                "`veilmq explain TOPIC --user NAME` gives the next step for each reader that is cut off"
            )
        with suppress(Refusal):  # The next start then announces them again.
            await records.write(lambda connection: rows.delete(connection, variables, name=CUTOFFS_ARE_DUE))
    except Refusal as refusal:
        raise StoreError(refusal.text) from None


async def _resume_erasures(eraser: Eraser) -> None:
    try:
        await eraser.resume()
    except Refusal as refusal:
        log.error("an erasure is not complete, and will be tried again: %s", refusal.text)
        await retry(eraser.resume)


async def _watch_leftovers(leftovers: Leftovers) -> None:
    known: set[Leftover] = set()
    while True:
        with suppress(Refusal):  # The audit tells of a store that fails.
            pending = set(await leftovers.pending())
            if pending - known:
                log.warning(
                    "%d rules, users or sessions still hold an erased id: see `veilmq subject leftovers`",
                    len(pending),
                )
            known = pending
        await asyncio.sleep(LEFTOVERS_SECONDS)
