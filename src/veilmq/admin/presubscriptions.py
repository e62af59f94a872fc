"""Checks, saves and removes presubscriptions, for both the admin API and the console."""

from collections.abc import Awaitable, Callable
from dataclasses import dataclass

from veilmq.errors import NotFound, quoted, refused
from veilmq.limits import Limits
from veilmq.policy.changes import PolicyChange, Presubscribe
from veilmq.policy.engine import Policy
from veilmq.policy.purposes.spelling import Vocabulary
from veilmq.policy.wire.commands import Parser
from veilmq.policy.wire.syntax import Syntax


@dataclass(frozen=True, slots=True)
class PresubscriptionAdmin:
    policy: Policy
    limits: Limits
    syntax: Syntax
    confirm: Callable[[PolicyChange], Awaitable[None]]

    def checked(self, client_id: str, topic_filter: str, purpose: str) -> Presubscribe:
        if not client_id or not client_id.isprintable():
            raise refused(f"{quoted(client_id)} is no client id: give the id that the client connects with")
        self.limits.check_topic(f"{client_id}/{topic_filter}")
        self.syntax.check_unescaped(topic_filter)
        Vocabulary.of(self.policy.subjects.catalog.listings).check([purpose])
        interest = Parser(self.syntax, self.limits).interest(topic_filter, [purpose])
        return Presubscribe(client_id, interest.name, interest.purpose)

    async def put(self, presubscription: Presubscribe) -> None:
        self.policy.check_change(presubscription, self.limits)
        await self.confirm(presubscription)

    async def remove(self, client_id: str, topic_filter: str) -> None:
        """Removes an admin's presubscription, and those that clients have made for themselves."""
        if (client_id, topic_filter) not in self.policy.presubscriptions:
            raise NotFound(f"{quoted(client_id)} has no presubscription to {quoted(topic_filter)}")
        await self.confirm(Presubscribe(client_id, topic_filter, None))
