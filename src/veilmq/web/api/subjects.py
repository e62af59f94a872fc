"""The routes for templates, bindings, and a subject's export and erasure."""

from math import inf
from typing import Any

from fastapi import APIRouter, Response

from veilmq.admin.erasure.eraser import Receipt
from veilmq.admin.erasure.leftovers import Leftover
from veilmq.admin.services import AdminServices
from veilmq.audit import reports
from veilmq.dates import format_time, parse_time
from veilmq.errors import NotFound
from veilmq.policy.filters import read_filter, unquoted
from veilmq.policy.history import Binding
from veilmq.web.api.audit import shown_line
from veilmq.web.api.consents import check_subject, consents_of, history_of, no_record_of, read_end
from veilmq.web.callers import caller_name
from veilmq.web.common import Backend, Body, json_list_response, warn

EXPORT_VERSION = 1
MAX_CUTOFFS = 1000


class TemplateBody(Body):
    template: str


class BindingBody(Body):
    subject: str
    filter: str
    starts: str | None = None
    until: str | None = None

    @classmethod
    def of(cls, one: Binding) -> "BindingBody":
        until = None if one.end_time == inf else format_time(one.end_time)
        return cls(
            subject=one.subject or "", filter=one.filter, starts=format_time(one.start_time), until=until
        )


class BindRequest(BindingBody):
    new_subject: bool = False


class CutoffBody(Body):
    client_id: str
    user: str
    filter: str
    purpose: str | None
    reason: str


class Bound(BindingBody):
    cut_off: list[CutoffBody]
    """The subscriptions that lose some topics by this binding, up to `MAX_CUTOFFS` of them."""


class LeftoverBody(Body):
    id: str
    what: str

    @classmethod
    def of(cls, one: Leftover) -> "LeftoverBody":
        return cls(id=one.id, what=str(one))


class ErasureBody(Body):
    subject: str
    keep_rules: bool = False
    keep_closed: bool = False
    new_subject: bool = False
    dry_run: bool = False


async def export_of(backend: Backend, subject: str) -> dict[str, Any]:
    await backend.store.flush()
    question = reports.ReportFilter(subject=subject, period=reports.PERIODS["day"])
    lines = await backend.store.read(lambda connection: reports.report(connection, question))
    now, subjects = backend.policy.time_of_day(), backend.policy.subjects
    return {
        "version": EXPORT_VERSION,
        "subject": subject,
        "at": format_time(now),
        "consents": consents_of(subjects.get(subject), now),
        "history": await history_of(backend, subject),
        "bindings": [dict(BindingBody.of(one)) for one in subjects.bindings.of(subject) if not one.is_void],
        "deliveries": list(map(shown_line, lines)),
    }


def is_blank(export: dict[str, Any]) -> bool:
    return not any(export[part] for part in ("consents", "history", "bindings", "deliveries"))


def routes(backend: Backend, admin: AdminServices) -> APIRouter:
    router, policy, rules = APIRouter(prefix="/v1/subjects"), backend.policy, admin.rules

    @router.get("/templates")
    async def list_templates() -> list[str]:
        """List the templates that say which level of a topic names its subject."""
        return list(policy.subjects.templates.texts)

    @router.put("/templates", status_code=204)
    async def add_template(body: TemplateBody) -> None:
        """Add a template, such as `fleet/{subject}/#`."""
        await rules.add_template(read_filter(body.template))

    @router.delete("/templates", status_code=204)
    async def remove_template(template: str, retract: bool = False) -> None:
        """Remove a template. Messages published under it keep their subject, unless `retract` is true."""
        await rules.remove_template(unquoted(template, "/"), retract=retract)

    @router.get("/bindings", response_model=list[BindingBody])
    async def list_bindings() -> Response:
        """List the current and future bindings of topics to subjects."""
        now, bindings = policy.time_of_day(), list(policy.subjects.bindings)
        return await json_list_response(dict(BindingBody.of(one)) for one in bindings if one.is_open(now))

    @router.put("/bindings")
    async def bind(body: BindRequest) -> Bound:
        """Assign the topics of a filter to one subject, from `starts` to `until`.

        The answer lists the subscriptions that lose topics as a result.
        """
        await check_subject(backend, body.subject, body.new_subject)
        starts = None if body.starts is None else parse_time(body.starts)
        binding, cut_off = await rules.bind(
            body.subject, read_filter(body.filter), starts, read_end(body.until)
        )
        shown = [CutoffBody(**one._asdict()) for one in cut_off[:MAX_CUTOFFS]]
        return Bound(**dict(BindingBody.of(binding)), cut_off=shown)

    @router.delete("/bindings", status_code=204)
    async def unbind(subject: str, filter: str, response: Response, retract: bool = False) -> None:
        """End a binding now. Messages published under it keep their subject, unless `retract` is true."""
        if (earlier := await rules.unbind(subject, unquoted(filter, "/"), retract=retract)) and retract:
            period = f"from {format_time(earlier[-1].start_time)} to {format_time(earlier[-1].end_time)}"
            warn(response, f"their binding {period} still counts: if it was a mistake too, retract again")

    @router.get("/leftovers")
    async def list_leftovers() -> list[LeftoverBody]:
        """List the rules, users and sessions that still contain the id of an erased subject."""
        return list(map(LeftoverBody.of, await admin.leftovers.pending()))

    @router.delete("/leftovers")
    async def dismiss_leftover(id: str) -> LeftoverBody:
        """Stop listing one leftover, and keep the rule, user or session as it is."""
        return LeftoverBody.of(await admin.leftovers.dismiss(id, caller_name()))

    @router.get("/export")
    async def export_subject(subject: str) -> dict[str, Any]:
        """Return a subject's consents, their history, and who received how much for what on each day."""
        found = await export_of(backend, subject)
        if is_blank(found):
            raise NotFound(no_record_of(subject))
        return found

    @router.post("/erase")
    async def erase_subject(body: ErasureBody) -> Receipt:
        """Erase a subject: delete their messages and records, and notify past readers.

        It cannot be undone. With `dry_run`, the receipt only says what would be erased.
        """
        await check_subject(backend, body.subject, body.new_subject)
        return await admin.eraser.erase(
            body.subject, keep_rules=body.keep_rules, dry_run=body.dry_run, keep_closed=body.keep_closed
        )

    return router
