"""The page that explains a decision."""

from itertools import chain, islice

from fastapi import APIRouter, Request, Response

from veilmq.admin.view_samples import as_text
from veilmq.errors import Refusal
from veilmq.policy.purposes.paths import is_purpose
from veilmq.policy.purposes.spelling import readable_purposes
from veilmq.policy.verdicts import UNASSIGNED
from veilmq.web.api.explain import Question, answer
from veilmq.web.callers import caller_name
from veilmq.web.console.rendering import redirect, render, url
from veilmq.web.console.site import Site

MAX_TRIED_PURPOSES = 200


def routes(site: Site) -> APIRouter:
    router, backend = APIRouter(), site.backend

    @router.get("/explain")
    @router.post("/explain")  # A payload may be personal, so it stays out of the address.
    async def explain(
        request: Request, topic: str = "", purpose: str = "", user: str = "", client_id: str = ""
    ) -> Response:
        values = {"topic": topic, "purpose": purpose, "user": user, "client_id": client_id}
        found, problem = None, ""
        payload = request.state.form.get("payload") if request.method == "POST" else None
        if topic:
            try:
                named = {"purpose": purpose.strip() or None, "user": user.strip() or None}
                found = await answer(backend, Question(topic=topic, client_id=client_id.strip(), **named))
                if payload is not None:
                    found = await site.admin.pseudonyms.try_payload(found, payload.encode(), caller_name())
            except Refusal as refusal:
                problem = refusal.text
        doubt = (
            backend.policy.subjects.catalog.warning_for(found.purpose) if found and found.purpose else None
        )
        status = 400 if problem else 200
        return render(
            request,
            "explain",
            status,
            values=values,
            found=found,
            problem=problem,
            doubt=doubt,
            payload=payload or "",
            as_text=as_text,
        )

    @router.get("/explain/unassigned")
    async def explain_unassigned(topic: str) -> Response:
        """Redirect to the explanation for a purpose that is withheld because the topic has no subject."""
        gateways, policy = await site.overview.gateways(), backend.policy
        flows = (flow for one in gateways for flow in one.figures.flows)
        asked = (flow.purpose for flow in flows if flow.purpose and flow.outcome != "delivered")
        allowed = chain.from_iterable(one.purposes.allowed for one in policy.reservations.containing(topic))
        known = islice(
            filter(is_purpose, chain(asked, allowed, readable_purposes(policy))), MAX_TRIED_PURPOSES
        )
        answers = [await answer(backend, Question(topic=topic, purpose=one)) for one in dict.fromkeys(known)]
        purpose = next((one.purpose for one in answers if one.verdict.code == UNASSIGNED.code), None)
        return redirect(url("explain", topic=topic, purpose=purpose))

    return router
