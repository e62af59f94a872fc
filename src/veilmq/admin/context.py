"""`AdminContext` holds the dependencies that all admin actions share."""

from collections.abc import Awaitable
from contextlib import AbstractAsyncContextManager
from dataclasses import dataclass
from typing import Protocol

from veilmq.errors import quoted, refused
from veilmq.limits import Limits
from veilmq.policy.access.accounts import check_name
from veilmq.policy.changes import PolicyChange
from veilmq.policy.engine import Policy
from veilmq.policy.filters import check_reservable
from veilmq.policy.wire.syntax import Syntax
from veilmq.store.committer import foresee


class Confirm(Protocol):
    def __call__(self, *changes: PolicyChange) -> Awaitable[None]:
        """Commits the changes, and returns once they are in force. On `Refusal`, none was made."""


@dataclass(frozen=True, slots=True)
class AdminContext:
    policy: Policy
    limits: Limits
    syntax: Syntax
    confirm: Confirm
    lock: AbstractAsyncContextManager[None]
    """An action holds this lock from reading the rules until its change is in force."""

    async def commit(self, *changes: PolicyChange, dry_run: bool) -> None:
        await (foresee if dry_run else self.confirm)(*changes)

    def check_subject(self, name: str) -> str:
        if check_name(name, "subject") in self.policy.subjects.unfinished:
            raise refused(f"{quoted(name)} is being erased: wait, or finish that with `veilmq subject erase`")
        return name

    def check_filter(self, topic_filter: str) -> None:
        check_reservable(topic_filter, self.limits)
        self.syntax.check_unescaped(topic_filter)

    def check_room(self, limit: str, present: int, added: int) -> None:
        if added > 0 and present + added > getattr(self.limits, limit):
            raise self.limits.exceeded(limit)
