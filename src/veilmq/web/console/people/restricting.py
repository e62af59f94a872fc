"""An operator restricts a subject, or lifts the restriction."""

from collections.abc import Awaitable

from fastapi import APIRouter, Request, Response

from veilmq.policy.access.accounts import check_name
from veilmq.web.api.consents import check_subject, no_topic_warnings
from veilmq.web.console.banner import done
from veilmq.web.console.people.steps import Change, Review, Values, add_change
from veilmq.web.console.rendering import url
from veilmq.web.console.site import Site


class Restricting(Change):
    form = "restrict"

    async def state(self, values: Values) -> str:
        return str(self.policy.subjects.restricted.get(check_name(values.get("subject", ""), "subject")))

    async def review(self, values: Values) -> Review:
        name = values["subject"]
        await check_subject(self.site.backend, name, bool(values.get("new_subject")))
        preview = await self.site.backend.previewer.of(self._change(values))
        if values.get("lift"):
            facts = {"From then on": ["their consents and the legal bases decide again"]}
            return Review(f"Lift the restriction of {name}?", "Lift it", facts, preview)
        facts = {
            "Withheld": ["everything about them, even for a contract"],
            "Goes on": ["vital interests", "legal obligations"],
        }
        return Review(
            f"Restrict {name}?", "Restrict them", facts, preview, no_topic_warnings(self.policy, name)
        )

    async def carry_out(self, request: Request, values: Values) -> Response:
        await self._change(values)
        text = f"Done: {values['subject']} is {'no longer ' if values.get('lift') else ''}restricted."
        return done(request, url("consents/subject", name=values["subject"]), text)

    def _change(self, values: Values) -> Awaitable[object]:
        admin = self.site.admin.restrictions
        return (
            admin.unrestrict(values["subject"]) if values.get("lift") else admin.restrict(values["subject"])
        )


def routes(site: Site) -> APIRouter:
    add_change(router := APIRouter(), "/consents/restrict", Restricting(site))
    return router
