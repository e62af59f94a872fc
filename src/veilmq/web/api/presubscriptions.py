"""The routes that list, save and remove presubscriptions."""

from fastapi import APIRouter, Response

from veilmq.policy.filters import read_filter, unquoted
from veilmq.web.common import Backend, Body, json_list_response, warn_of_purposes


class PresubscriptionBody(Body):
    client_id: str
    filter: str
    purpose: str


class ListedPresubscription(PresubscriptionBody):
    owner: str | None
    """The user who made it for their own client, or null if an admin made it."""


def routes(backend: Backend) -> APIRouter:
    router, policy = APIRouter(prefix="/v1/presubscriptions"), backend.policy

    @router.get("", response_model=list[ListedPresubscription])
    async def list_presubscriptions() -> Response:
        """List the presubscriptions."""
        return await json_list_response(
            {"client_id": client_id, "filter": topic_filter, "purpose": purpose, "owner": owner or None}
            for (client_id, topic_filter), by_owner in policy.presubscriptions.copy().items()
            for owner, purpose in by_owner.copy().items()
        )

    @router.put("", status_code=204)
    async def put_presubscription(body: PresubscriptionBody, response: Response) -> None:
        """Set the purpose that a client gets when it next subscribes to exactly this filter with none."""
        admin = backend.presubscriptions
        await admin.put(admin.checked(body.client_id, read_filter(body.filter), body.purpose))
        warn_of_purposes(response, policy, [body.purpose])

    @router.delete("", status_code=204)
    async def remove_presubscription(client_id: str, filter: str) -> None:
        """Remove a client's presubscription to exactly this filter."""
        is_literal = (client_id, filter) in policy.presubscriptions
        await backend.presubscriptions.remove(client_id, filter if is_literal else unquoted(filter, "/"))

    return router
