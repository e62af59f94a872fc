"""Joins the gateways that share a store, and cleans up after those that are gone."""

import asyncio
import logging
import time
from contextlib import AsyncExitStack, suppress

from veilmq.audit.keys import Signer
from veilmq.audit.writer import AuditWriter
from veilmq.cluster.follower import SURELY_LAPSED, Follower
from veilmq.errors import StoreError
from veilmq.store.database import Database, LockScope
from veilmq.store.postgres import PostgresDatabase
from veilmq.store.shared import change_log, gateways
from veilmq.store.shared.gateways import Applicant

TIDY_SECONDS = 60

log = logging.getLogger("veilmq")


async def join(
    stack: AsyncExitStack,
    database: Database,
    name: str,
    revision: int,
    *,
    embedded: bool,
    geo: bool,
    signer: Signer,
) -> Follower:
    assert isinstance(database, PostgresDatabase)
    applicant = Applicant(name, database.run, embedded, geo)
    with database.reading() as connection:
        live = [one for one in gateways.read(connection) if one.live]
    if watched := [one for one in live if one.name == applicant.name or one.clash_with(applicant)]:
        await asyncio.sleep(SURELY_LAPSED)  # That may be this gateway before a crash: let its lease expire.
    with database.writing(LockScope.EVERYTHING) as connection:
        number = gateways.join(connection, applicant, revision, watched)
    database.has_joined = True
    follower = Follower(database, number, revision)
    stack.callback(_leave, database)
    stack.push_async_callback(follower.close)
    stack.callback(asyncio.create_task(_keep_tidy(database, signer)).cancel)
    return follower


def _leave(database: PostgresDatabase) -> None:
    """Release the lease on shutdown, so that the next change need not wait for it to expire."""
    with suppress(StoreError), database.writing(LockScope.OWN) as connection:
        gateways.leave(connection, database.run)


async def _keep_tidy(database: PostgresDatabase, signer: Signer) -> None:
    while True:
        await asyncio.sleep(TIDY_SECONDS)
        try:
            await asyncio.to_thread(tidy, database, signer)
        except StoreError as error:
            log.warning("cannot tidy the store: %s", error)


def tidy(database: PostgresDatabase, signer: Signer | None = None) -> None:
    with database.writing(LockScope.OWN) as connection:
        change_log.drop_applied(connection, older_than=change_log.KEPT_SECONDS)
        if not gateways.long_unresponsive(connection):
            return
    with database.writing(LockScope.EVERYTHING) as connection:
        for number in gateways.long_unresponsive(connection):
            gateways.retire(connection, number)
            AuditWriter(connection, time.time(), number, signer).retire(connection, time.time())
