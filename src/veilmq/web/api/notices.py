"""The routes for the notices that tell subjects what a purpose means."""

from fastapi import APIRouter, Response
from msgspec.structs import asdict

from veilmq.admin.services import AdminServices
from veilmq.dates import format_time
from veilmq.policy.consent.languages import DEFAULT_LANGUAGE
from veilmq.policy.consent.notices import Notices, PurposeNotice
from veilmq.web.common import Backend, Body, warn


class NoticeBody(Body):
    path: str
    text: str
    language: str = DEFAULT_LANGUAGE
    requires_new_consent: bool = False


class ShownNotice(Body):
    purpose: str
    version: int
    language: str
    text: str
    at: str
    requires_new_consent: bool


class AddedNotice(ShownNotice):
    ended: int
    """The number of subjects whose grants it has ended."""


def lacking_translations(notices: Notices, purpose: str) -> list[str]:
    earlier = {one.language for one in notices.own(purpose)}
    lacking = ", ".join(sorted(earlier - {one.language for one in notices.version(purpose)}))
    return [f"this version has no text in {lacking} yet, so those readers get another language"] * bool(
        lacking
    )


def routes(backend: Backend, admin: AdminServices) -> APIRouter:
    router, subjects = APIRouter(prefix="/v1/purposes/notices"), backend.policy.subjects

    def shown(notice: PurposeNotice) -> ShownNotice:
        return ShownNotice(**{**asdict(notice), "at": format_time(notice.at)})

    @router.get("")
    async def list_notices(path: str | None = None) -> list[ShownNotice]:
        """List every version and language of the notices, or of those that apply to one purpose."""
        return list(map(shown, subjects.notices if path is None else subjects.notices.of(path)))

    @router.post("")
    async def add_notice(body: NoticeBody, response: Response) -> AddedNotice:
        """Add a version of a purpose's notice, or a translation if the latest version lacks this language.

        With `requires_new_consent`, it is always a new version, and the earlier grants end.
        """
        notice, ended = await admin.notices.add(
            body.path, body.text, body.language, requires_new_consent=body.requires_new_consent
        )
        for warning in lacking_translations(subjects.notices, body.path):
            warn(response, warning)
        return AddedNotice(**dict(shown(notice)), ended=ended)

    return router
