"""The routes for webhooks, and for the receipts of erasures."""

from fastapi import APIRouter, Response

from veilmq.admin.recipients.receipts import ErasureReceipt
from veilmq.admin.recipients.webhooks import NewWebhook, WebhookState
from veilmq.admin.services import AdminServices
from veilmq.errors import refused
from veilmq.web.callers import caller_name
from veilmq.web.common import Body, warn


class WebhookBody(Body):
    url: str
    reader: str | None = None
    events: tuple[str, ...] = ()
    ca: str | None = None


class Confirmation(Body):
    token: str


def routes(admin: AdminServices) -> APIRouter:
    router = APIRouter()

    @router.get("/v1/webhooks")
    async def list_webhooks() -> list[WebhookState]:
        """List the webhooks, with their backlogs and failures."""
        return await admin.webhooks.states()

    @router.post("/v1/webhooks")
    async def add_webhook(body: WebhookBody, response: Response) -> NewWebhook:
        """Add a webhook. Only this answer holds its secret. `ca` is a certificate in PEM form."""
        made = await admin.webhooks.add(body.url, body.reader, body.events, body.ca, caller_name())
        for doubt in admin.webhooks.doubts_about(body.reader):
            warn(response, doubt)
        return made

    @router.delete("/v1/webhooks", status_code=204)
    async def remove_webhook(webhook: str) -> None:
        """Remove the webhook with this id or URL, and the events that it has not been sent."""
        await admin.webhooks.remove(webhook, caller_name())

    @router.get("/v1/erasures")
    async def list_receipts() -> list[ErasureReceipt]:
        """List the receipts of the latest 100 erasures."""
        return await admin.receipts.latest()

    @router.get("/v1/erasures/receipt")
    async def receipt(reference: str) -> ErasureReceipt:
        """Show which recipients have confirmed an erasure."""
        if not reference.strip():
            raise refused("give the erasure's reference")
        return (await admin.receipts.latest(reference))[0]

    @router.post("/v1/erasures/confirm", status_code=204, openapi_extra={"security": []})
    async def confirm_erasure(body: Confirmation) -> None:
        """Confirm an erasure as a recipient, with the token of its event. It needs no login."""
        await admin.receipts.confirm(body.token)

    return router
