"""Starts the services for consent, rules and erasure."""

import asyncio
import logging
from contextlib import AsyncExitStack

from veilmq.consent.consents import ConsentBook
from veilmq.consent.desk import Desk
from veilmq.consent.erasure import Eraser
from veilmq.consent.rollout import Listener, Rollout
from veilmq.consent.rules import Rules
from veilmq.consent.service import Privacy
from veilmq.gate.context import Services
from veilmq.identity.users import Users
from veilmq.mqtt.codes import Refusal
from veilmq.server.auditor import Auditor
from veilmq.server.cleaning import BrokerCleaner
from veilmq.server.upstream import UpstreamAccess

log = logging.getLogger("veilmq")


def start_privacy(
    stack: AsyncExitStack, services: Services, auditor: Auditor, users: Users, upstream: UpstreamAccess | None
) -> Privacy:
    def listeners() -> list[Listener]:
        return [
            Listener(session.client_id, session.owner, subscription.filter, subscription.purpose)
            for session in services.sessions
            for subscription in session.by_name.values()
        ]

    desk = Desk(services.policy, services.limits, services.parser.syntax, auditor.committer.confirm)
    eraser = Eraser(desk, users, auditor, BrokerCleaner(services, upstream))
    stack.callback(asyncio.create_task(_resume(eraser)).cancel)
    return Privacy(ConsentBook(desk), Rules(desk), Rollout(desk, users, listeners), eraser)


async def _resume(eraser: Eraser) -> None:
    try:
        await eraser.resume()
    except Refusal as refusal:
        log.error("an erasure is not complete: %s", refusal.text)
