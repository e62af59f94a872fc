"""The routes that restrict the processing of a subject's data, and lift a restriction."""

from fastapi import APIRouter, Response

from veilmq.admin.services import AdminServices
from veilmq.dates import format_time
from veilmq.web.api.consents import check_subject, no_topic_warnings
from veilmq.web.common import Backend, Body, warn


class RestrictionBody(Body):
    subject: str
    new_subject: bool = False


class ShownRestriction(Body):
    subject: str
    since: str | None


def routes(backend: Backend, admin: AdminServices) -> APIRouter:
    router, policy = APIRouter(prefix="/v1/subjects/restrictions"), backend.policy

    @router.get("")
    async def list_restrictions() -> list[ShownRestriction]:
        """List the subjects who are restricted."""
        found = sorted(policy.subjects.restricted.items())
        return [ShownRestriction(subject=name, since=format_time(one.at)) for name, one in found]

    @router.put("")
    async def restrict(body: RestrictionBody, response: Response) -> ShownRestriction:
        """Withhold everything about a subject, except for vital interests and legal obligations."""
        await check_subject(backend, body.subject, body.new_subject)
        restriction = await admin.restrictions.restrict(body.subject)
        for warning in no_topic_warnings(policy, body.subject):
            warn(response, warning)
        return ShownRestriction(subject=body.subject, since=format_time(restriction.at))

    @router.delete("", status_code=204)
    async def unrestrict(subject: str) -> None:
        """Lift a restriction. The subject's consents then decide again."""
        await admin.restrictions.unrestrict(subject)

    return router
