"""The routes that say whose each topic and device is."""

from math import inf
from typing import Any

from fastapi import APIRouter, Response
from pydantic import Field

from veilmq.admin.bindings import NO_FIELD, BindingImport, unassigned_birth
from veilmq.admin.services import AdminServices
from veilmq.dates import Order, format_time, parse_time
from veilmq.errors import quoted, refused
from veilmq.mqtt.topics import check_filter
from veilmq.policy.consent.devices import check_device, device_filter
from veilmq.policy.engine import Policy
from veilmq.policy.filters import read_filter, unquoted
from veilmq.policy.history import Binding
from veilmq.policy.revisions import THIS_REVISION
from veilmq.web.api.consents import TableImport, check_subject, read_end
from veilmq.web.common import Backend, Body, LargeBodyRoute, json_list_response, warn

MAX_LISTED = 1000


class BindingBody(Body):
    subject: str
    filter: str | None = None
    device: str | None = Field(default=None, exclude_if=lambda value: value is None)
    """A device's id, as payloads give it, in place of `filter`."""
    starts: str | None = None
    until: str | None = None

    @classmethod
    def of(cls, one: Binding) -> "BindingBody":
        is_planned = one.added == THIS_REVISION
        return cls(
            subject=one.subject or "",
            filter=one.filter if one.device is None else None,
            device=one.device,
            starts=format_time(one.starts if is_planned else one.start_time),
            until=None if one.end_time == inf else format_time(one.end_time),
        )


class BindRequest(BindingBody):
    new_subject: bool = False


class HandoverRequest(Body):
    subject: str
    to: str | None = None
    vacant: bool = False
    filters: tuple[str, ...] = ()
    devices: tuple[str, ...] = ()
    at: str | None = None
    new_subject: bool = False
    dry_run: bool = False


class HandoverBody(Body):
    at: str | None
    ended: list[BindingBody]
    made: list[BindingBody]


class BindingsImport(TableImport):
    sync: bool = False
    dates: Order | None = None
    new_subject: bool = False


def routes(backend: Backend, admin: AdminServices) -> APIRouter:
    router, policy = APIRouter(prefix="/v1/subjects", route_class=LargeBodyRoute), backend.policy

    @router.get("/bindings", response_model=list[BindingBody])
    async def list_bindings() -> Response:
        """List the current and future bindings of topics and devices to subjects."""
        now, bindings = policy.time_of_day(), list(policy.subjects.bindings)
        return await json_list_response(
            BindingBody.of(one).model_dump() for one in bindings if one.is_open(now)
        )

    @router.put("/bindings")
    async def bind(body: BindRequest, response: Response) -> BindingBody:
        """Assign the topics of a filter, or a device, to one subject, from `starts` to `until`."""
        await check_subject(backend, body.subject, body.new_subject)
        bound = bound_to(None if body.filter is None else read_filter(body.filter), body.device)
        starts = None if body.starts is None else parse_time(body.starts)
        binding = await admin.bindings.bind(body.subject, bound, starts, read_end(body.until))
        if body.device and not policy.subjects.fields.present:
            warn(response, NO_FIELD)
        if doubt := unassigned_birth(policy, [binding]):
            warn(response, doubt)
        return BindingBody.of(binding)

    @router.delete("/bindings", status_code=204)
    async def unbind(
        subject: str,
        response: Response,
        filter: str | None = None,
        device: str | None = None,
        retract: bool = False,
    ) -> None:
        """End a binding now. Messages published under it keep their subject, unless `retract` is true."""
        bound = bound_to(None if filter is None else unquoted(filter, "/"), device)
        if (earlier := await admin.bindings.unbind(subject, bound, retract=retract)) and retract:
            period = f"from {format_time(earlier[-1].start_time)} to {format_time(earlier[-1].end_time)}"
            warn(response, f"their binding {period} still counts: if it was a mistake too, retract again")

    @router.post("/handover")
    async def hand_over(body: HandoverRequest, response: Response) -> HandoverBody:
        """Move a subject's topics and devices to another subject, or to nobody, in one step.

        `filters` and `devices` choose some of them, and `at` another time than now.
        """
        if (body.to is None) != body.vacant:
            raise refused("say who gets the devices: either another subject with --to, or --vacant")
        await check_subject(backend, body.subject, False)
        if body.to is not None:
            await check_subject(backend, body.to, body.new_subject)
        within = [
            *(bound_to(read_filter(one), None) for one in body.filters),
            *(bound_to(None, one) for one in body.devices),
        ]
        at, now = None if body.at is None else parse_time(body.at), policy.time_of_day()
        ended, made = await admin.bindings.hand_over(body.subject, body.to, within, at, dry_run=body.dry_run)
        for warning in handover_warnings(policy, body.subject, body.to, at):
            warn(response, warning)
        return HandoverBody(
            at=format_time(now if at is None else at),
            ended=list(map(BindingBody.of, ended)),
            made=list(map(BindingBody.of, made)),
        )

    @router.post("/import")
    async def import_bindings(body: BindingsImport) -> dict[str, Any]:
        """Import bindings from the text of a CSV file. If any row is invalid, nothing is imported.

        With `sync`, the bindings that the file lacks are ended. `ending` lists up to 1,000 of those.
        """
        options = BindingImport(body.headings(), body.dates, body.sync, body.new_subject, body.dry_run)
        result = await admin.bindings.import_file(body.csv, options, backend.store)
        return {
            "added": len(result.added),
            "changed": len(result.changed),
            "ended": len(result.ended),
            "unchanged": result.unchanged,
            "ending": [BindingBody.of(one).model_dump() for one in result.ended[:MAX_LISTED]],
            "notes": result.notes,
        }

    return router


def handover_warnings(policy: Policy, subject: str, to: str | None, at: float | None) -> list[str]:
    warnings = []
    if at is not None and at < policy.time_of_day() - 1:
        both = f", and are about {quoted(to)} too" if to else ""
        warnings.append(f"the messages since {format_time(at)} stay about {quoted(subject)}{both}")
    if templates := policy.subjects.templates.filters_of(subject):
        warnings.append(f"topics that a template gives them, such as {quoted(templates[0])}, stay theirs")
    return warnings


def bound_to(topic_filter: str | None, device: str | None) -> str:
    if device is not None and topic_filter is None:
        return device_filter(check_device(device))
    if topic_filter is None or device is not None:
        raise refused("give either a filter or a device")
    check_filter(topic_filter)
    return topic_filter
