"""An operator reads a purpose's notices, and adds a version or a translation."""

from collections.abc import Awaitable

from fastapi import APIRouter, Request, Response

from veilmq.policy.consent.languages import DEFAULT_LANGUAGE
from veilmq.policy.consent.notices import PurposeNotice
from veilmq.policy.purposes.paths import check_purpose
from veilmq.web.api.notices import lacking_translations
from veilmq.web.console.banner import done
from veilmq.web.console.people.steps import Change, Review, Values, add_change
from veilmq.web.console.rendering import render, url
from veilmq.web.console.site import Site


class AddingNotice(Change):
    form = "notice"

    def filled_in(self, values: Values) -> Values:
        return {"purpose": values.get("purpose", ""), "language": DEFAULT_LANGUAGE}

    async def state(self, values: Values) -> str:
        return str(len(self.policy.subjects.notices.own(check_purpose(values.get("purpose", "")))))

    async def review(self, values: Values) -> Review:
        preview = await self.site.backend.previewer.of(self._add(values))
        ends = bool(values.get("requires_new_consent"))
        facts = {"Language": [values["language"]], "Earlier grants": ["end now" if ends else "stay"]}
        return Review(f"Add this notice to {values['purpose']}?", "Add it", facts, preview, is_final=ends)

    async def carry_out(self, request: Request, values: Values) -> Response:
        notice, ended = await self._add(values)
        text = f"This is version {notice.version}, in {notice.language}."
        text += f" Subjects whose grants have ended: {ended}." if ended else ""
        warnings = lacking_translations(self.policy.subjects.notices, notice.purpose)
        return done(request, url("purposes/notices", purpose=notice.purpose), text, warnings)

    def _add(self, values: Values) -> Awaitable[tuple[PurposeNotice, int]]:
        purpose, text, language = (values.get(name, "") for name in ("purpose", "text", "language"))
        ends = bool(values.get("requires_new_consent"))
        return self.site.admin.notices.add(purpose, text, language, requires_new_consent=ends)


def routes(site: Site) -> APIRouter:
    add_change(router := APIRouter(), "/purposes/notices/add", AddingNotice(site))

    @router.get("/purposes/notices")
    async def list_notices(request: Request, purpose: str) -> Response:
        notices = site.backend.policy.subjects.notices.of(check_purpose(purpose))
        return render(request, "people/notices", purpose=purpose, notices=notices[::-1])

    return router
