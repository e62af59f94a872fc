"""The routes that issue links to the console and to subjects' own pages."""

from fastapi import APIRouter, Response

from veilmq.admin.links import USUAL_LIFETIME
from veilmq.dates import format_time
from veilmq.errors import refused
from veilmq.store.committer import caller
from veilmq.web.api.consents import check_subject, no_effect_warnings, no_record_of
from veilmq.web.api.subjects import export_of, is_blank
from veilmq.web.callers import caller_name
from veilmq.web.common import Body, warn
from veilmq.web.console.site import LINK_SECONDS, Site


class LinkRequest(Body):
    subject: str
    lifetime: float = USUAL_LIFETIME
    new_subject: bool = False


class Link(Body):
    url: str
    expires_at: str | None


def routes(site: Site) -> APIRouter:
    router, policy = APIRouter(prefix="/v1"), site.backend.policy

    @router.post("/console/link")
    async def link_to_console() -> Link:
        """Return a link that logs the caller in to the console. It works once, within 15 minutes."""
        principal = caller.get()
        if principal is None or principal.grants:
            raise refused("a login would outlast the token: ask with a password, or with admin.token")
        url = await site.login_link(principal)
        return Link(url=url, expires_at=format_time(policy.time_of_day() + LINK_SECONDS))

    @router.post("/subjects/link")
    async def link_to_own_page(body: LinkRequest, response: Response) -> Link:
        """Return a link to a subject's own page, valid for `lifetime` seconds.

        Anyone who has the link can change the subject's consents, and see, download and erase their data.
        """
        await check_subject(site.backend, body.subject, body.new_subject)
        url, ends = await site.subject_link(body.subject, body.lifetime, caller_name())
        is_unknown = is_blank(await export_of(site.backend, body.subject))
        warnings = no_effect_warnings(policy, body.subject)
        if is_unknown and not warnings:
            warnings = [no_record_of(body.subject)]
        for warning in [*warnings, *site.link_warnings]:
            warn(response, warning)
        return Link(url=url, expires_at=format_time(ends))

    @router.delete("/subjects/link", status_code=204)
    async def revoke_links(subject: str) -> None:
        """Revoke all links to a subject's own page."""
        await site.admin.links.revoke(subject, caller_name())

    return router
