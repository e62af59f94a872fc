"""This module restricts the processing of a subject's data, and lifts the restriction."""

from veilmq.admin.context import AdminContext
from veilmq.errors import NotFound, quoted
from veilmq.policy.consent.subject_changes import Restrict, Restriction, Unrestrict


class RestrictionAdmin:
    def __init__(self, context: AdminContext) -> None:
        self._context = context
        self._subjects = context.policy.subjects

    async def restrict(self, subject: str) -> Restriction:
        """Doing it again changes nothing, and returns the restriction that stands."""
        async with self._context.lock:
            if self._context.check_subject(subject) not in self._subjects.restricted:
                now = self._context.policy.time_of_day()
                await self._context.confirm(Restrict(subject, now))
            return self._subjects.restricted[subject]

    async def unrestrict(self, subject: str) -> None:
        async with self._context.lock:
            if subject not in self._subjects.restricted:
                raise NotFound(f"{quoted(subject)} is not restricted: see `veilmq subject restrictions`")
            await self._context.confirm(Unrestrict(subject))
