"""The routes for templates, bindings, and a subject's export and erasure."""

from math import inf
from typing import Any

from fastapi import APIRouter, Response

from veilmq.admin.erasure.eraser import Receipt
from veilmq.admin.erasure.leftovers import Leftover
from veilmq.admin.near_misses import check_subject_spelling
from veilmq.admin.services import AdminServices
from veilmq.audit import reports
from veilmq.dates import read_moment, written
from veilmq.errors import NotFound
from veilmq.policy.filters import read_filter, unquoted
from veilmq.policy.history import Binding
from veilmq.web.api.audit import shown_line
from veilmq.web.api.consents import consents_of, history_of, no_record_of, read_end
from veilmq.web.callers import caller_name
from veilmq.web.common import Backend, Body, json_off_the_loop, warn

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
        until = None if one.end_time == inf else written(one.end_time)
        return cls(subject=one.subject or "", filter=one.filter, starts=written(one.start_time), until=until)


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
    """The first of the subscriptions that no longer get some topics."""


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
    await backend.records.flush()
    question = reports.Question(subject=subject, period=reports.PERIODS["day"])
    lines = await backend.records.read(lambda connection: reports.report(connection, question))
    now, subjects = backend.policy.time_of_day(), backend.policy.subjects
    return {
        "version": EXPORT_VERSION,
        "subject": subject,
        "at": written(now),
        "consents": consents_of(subjects.get(subject), now),
        "history": await history_of(backend, subject),
        "bindings": [dict(BindingBody.of(one)) for one in subjects.bindings.of(subject) if not one.is_void],
        "deliveries": list(map(shown_line, lines)),
    }


async def check_spelling(backend: Backend, subject: str, is_new: bool) -> None:
    if not is_new:
        await check_subject_spelling(backend.policy.subjects, backend.records, subject)


def is_blank(export: dict[str, Any]) -> bool:
    return not any(export[part] for part in ("consents", "history", "bindings", "deliveries"))


def subject_routes(backend: Backend, privacy: AdminServices) -> APIRouter:
    router, policy, rules = APIRouter(prefix="/v1/subjects"), backend.policy, privacy.rules

    @router.get("/templates")
    async def list_templates() -> list[str]:
        return list(policy.subjects.templates.texts)

    @router.put("/templates", status_code=204)
    async def add_template(body: TemplateBody) -> None:
        await rules.add_template(read_filter(body.template))

    @router.delete("/templates", status_code=204)
    async def remove_template(template: str, retract: bool = False) -> None:
        """What was published under it keeps its subject, unless the template is retracted as a mistake."""
        await rules.remove_template(unquoted(template, "/"), retract=retract)

    @router.get("/bindings", response_model=list[BindingBody])
    async def list_bindings() -> Response:
        """Those that hold now, or will."""
        now, bindings = policy.time_of_day(), list(policy.subjects.bindings)
        return await json_off_the_loop(dict(BindingBody.of(one)) for one in bindings if one.is_open(now))

    @router.put("/bindings")
    async def bind(body: BindRequest) -> Bound:
        await check_spelling(backend, body.subject, body.new_subject)
        starts = None if body.starts is None else read_moment(body.starts)
        binding, cut_off = await rules.bind(
            body.subject, read_filter(body.filter), starts, read_end(body.until)
        )
        shown = [CutoffBody(**one._asdict()) for one in cut_off[:MAX_CUTOFFS]]
        return Bound(**dict(BindingBody.of(binding)), cut_off=shown)

    @router.delete("/bindings", status_code=204)
    async def unbind(subject: str, filter: str, response: Response, retract: bool = False) -> None:
        """What was published under it keeps its subject, unless the binding is retracted as a mistake."""
        if (earlier := await rules.unbind(subject, unquoted(filter, "/"), retract=retract)) and retract:
            period = f"from {written(earlier[-1].start_time)} to {written(earlier[-1].end_time)}"
            warn(response, f"their binding {period} still counts: if it was a mistake too, retract again")

    @router.get("/leftovers")
    async def list_leftovers() -> list[LeftoverBody]:
        """The rules, users and sessions that still hold an erased id."""
        return list(map(LeftoverBody.of, await privacy.leftovers.pending()))

    @router.delete("/leftovers")
    async def dismiss_leftover(id: str) -> LeftoverBody:
        """Takes one off the list, and leaves it as it is."""
        return LeftoverBody.of(await privacy.leftovers.dismiss(id, caller_name()))

    @router.get("/export")
    async def export_subject(subject: str) -> dict[str, Any]:
        """The consents with their history, and who received how much on each day, for what."""
        found = await export_of(backend, subject)
        if is_blank(found):
            raise NotFound(no_record_of(subject))
        return found

    @router.post("/erase")
    async def erase_subject(body: ErasureBody) -> Receipt:
        await check_spelling(backend, body.subject, body.new_subject)
        return await privacy.eraser.erase(
            body.subject, keep_rules=body.keep_rules, dry_run=body.dry_run, keep_closed=body.keep_closed
        )

    return router
