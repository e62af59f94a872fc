"""The routes for templates, bindings, and a subject's export and erasure."""

from typing import Any

from fastapi import APIRouter, Response

from veilmq.audit import reading
from veilmq.consent.dates import read_moment, written
from veilmq.consent.erasure import Receipt
from veilmq.consent.service import Privacy
from veilmq.mqtt.codes import NotFound, quoted
from veilmq.policy.attribution import Binding
from veilmq.web.audit import shown_line
from veilmq.web.common import Backend, Body, json_off_the_loop, warn
from veilmq.web.consents import consents_of, history_of, no_record_of, read_end

EXPORT_VERSION = 1


class TemplateBody(Body):
    template: str


class BindingBody(Body):
    subject: str
    filter: str
    starts: str | None = None
    until: str | None = None

    @classmethod
    def of(cls, one: Binding) -> "BindingBody":
        return cls(
            subject=one.subject, filter=one.filter, starts=written(one.starts), until=written(one.ends)
        )


class ErasureBody(Body):
    subject: str
    keep_rules: bool = False
    keep_closed: bool = False
    dry_run: bool = False


async def export_of(backend: Backend, subject: str) -> dict[str, Any]:
    await backend.records.flush()
    question = reading.Question(subject=subject, period=reading.PERIODS["day"])
    lines = await backend.records.read(lambda connection: reading.report(connection, question))
    now, subjects = backend.policy.time_of_day(), backend.policy.subjects
    return {
        "version": EXPORT_VERSION,
        "subject": subject,
        "at": written(now),
        "consents": consents_of(subjects.get(subject), now),
        "history": await history_of(backend, subject),
        "bindings": [dict(BindingBody.of(one)) for one in subjects.bindings.of(subject)],
        "deliveries": list(map(shown_line, lines)),
    }


def is_blank(export: dict[str, Any]) -> bool:
    return not any(export[part] for part in ("consents", "history", "bindings", "deliveries"))


def subject_routes(backend: Backend, privacy: Privacy) -> APIRouter:
    router, policy, rules = APIRouter(prefix="/v1/subjects"), backend.policy, privacy.rules

    @router.get("/templates")
    async def list_templates() -> list[str]:
        return list(policy.subjects.templates.texts)

    @router.put("/templates", status_code=204)
    async def add_template(body: TemplateBody) -> None:
        await rules.add_template(body.template)

    @router.delete("/templates", status_code=204)
    async def remove_template(template: str) -> None:
        await rules.remove_template(template)

    @router.get("/bindings", response_model=list[BindingBody])
    async def list_bindings() -> Response:
        """Those that hold now, or will."""
        now, bindings = policy.time_of_day(), list(policy.subjects.bindings)
        return await json_off_the_loop(
            dict(BindingBody.of(one)) for one in bindings if one.holds(max(now, one.starts))
        )

    @router.put("/bindings")
    async def bind(body: BindingBody) -> BindingBody:
        starts = None if body.starts is None else read_moment(body.starts)
        return BindingBody.of(await rules.bind(body.subject, body.filter, starts, read_end(body.until)))

    @router.delete("/bindings", status_code=204)
    async def unbind(subject: str, filter: str) -> None:
        await rules.unbind(subject, filter)

    @router.get("/export")
    async def export_subject(subject: str) -> dict[str, Any]:
        """The consents with their history, and who received how much on each day, for what."""
        found = await export_of(backend, subject)
        if is_blank(found):
            raise NotFound(no_record_of(subject))
        return found

    @router.post("/erase")
    async def erase_subject(body: ErasureBody, response: Response) -> Receipt:
        receipt = await privacy.eraser.erase(
            body.subject, keep_rules=body.keep_rules, dry_run=body.dry_run, keep_closed=body.keep_closed
        )
        if receipt.unbound:
            remedy = "--keep-closed prevents that" if body.dry_run else "bind it anew, or reserve it"
            warn(response, f"without their binding, {quoted(receipt.unbound[0])} may flow again: {remedy}")
        return receipt

    return router
