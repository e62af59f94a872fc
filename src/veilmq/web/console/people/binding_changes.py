"""An operator binds a topic or device to a subject, ends or retracts that, or hands it over."""

from collections.abc import Coroutine
from typing import Any

from fastapi import APIRouter, Request, Response

from veilmq.admin.bindings import NO_FIELD, Handover, unassigned_birth
from veilmq.dates import format_time, parse_time
from veilmq.errors import NotFound, refused
from veilmq.policy.access.accounts import check_name
from veilmq.policy.consent.devices import described
from veilmq.policy.filters import read_filter
from veilmq.policy.history import Binding
from veilmq.web.api.bindings import bound_to, handover_warnings
from veilmq.web.api.consents import check_subject, read_end
from veilmq.web.console.banner import done
from veilmq.web.console.people.bindings import revision_of_bindings
from veilmq.web.console.people.steps import Change, Review, Values, add_change
from veilmq.web.console.rendering import url
from veilmq.web.console.site import Site


class BindingChange(Change):
    async def state(self, values: Values) -> str:
        name, subjects = check_name(values.get("subject", ""), "subject"), self.policy.subjects
        return f"{subjects.get(name).erased_at} {revision_of_bindings(subjects.bindings.of(name))}"

    def own(self, values: Values) -> list[Binding]:
        return self.policy.subjects.bindings.of(values.get("subject", ""))


class Bind(BindingChange):
    form = "bind"

    async def review(self, values: Values) -> Review:
        wanted = await self._wanted(values)
        preview = await self.site.backend.previewer.of(self._bind(wanted))
        facts = {
            "From": [format_time(wanted.starts) or "now"],
            "Until": [format_time(wanted.ends) or "no end"],
        }
        title = f"Bind {described(wanted.filter)} to {wanted.subject}?"
        return Review(title, "Bind it", facts, preview, self._doubts(wanted))

    async def carry_out(self, request: Request, values: Values) -> Response:
        await self._bind(wanted := await self._wanted(values))
        text = f"Bound {described(wanted.filter)} to {wanted.subject}."
        return done(request, url("consents/subject", name=wanted.subject), text, self._doubts(wanted))

    async def _wanted(self, values: Values) -> Binding:
        await check_subject(self.site.backend, values["subject"], bool(values.get("new_subject")))
        typed = values.get("filter")
        bound = bound_to(read_filter(typed) if typed else None, values.get("device") or None)
        return Binding(
            values["subject"], bound, _time(values, "starts"), read_end(values.get("until") or None)
        )

    def _bind(self, wanted: Binding) -> Coroutine[Any, Any, object]:
        return self.site.admin.bindings.bind(wanted.subject or "", wanted.filter, wanted.starts, wanted.ends)

    def _doubts(self, wanted: Binding) -> list[str]:
        lacks_field = wanted.device and not self.policy.subjects.fields.present
        return list(
            filter(None, [NO_FIELD if lacks_field else None, unassigned_birth(self.policy, [wanted])])
        )


class Unbind(BindingChange):
    form = "unbind"

    def context(self, values: Values) -> dict[str, Any]:
        binding = self._chosen(values)
        return {"what": described(binding.filter), "is_open": binding.is_open(self.policy.time_of_day())}

    async def review(self, values: Values) -> Review:
        name, bound, retract = values["subject"], self._chosen(values).filter, values.get("how") == "retract"
        preview = await self.site.backend.previewer.of(
            self.site.admin.bindings.unbind(name, bound, retract=retract)
        )
        if retract:
            effect = f"are no longer about {name}, even those that are queued or retained"
            title = f"Retract the binding of {described(bound)} to {name}?"
            return Review(title, "Retract it", {"Earlier messages": [effect]}, preview)
        title = f"Unbind {described(bound)} from {name}?"
        return Review(title, "Unbind it", {"Earlier messages": [f"stay about {name}"]}, preview)

    async def carry_out(self, request: Request, values: Values) -> Response:
        name, bound, retract = values["subject"], self._chosen(values).filter, values.get("how") == "retract"
        earlier = await self.site.admin.bindings.unbind(name, bound, retract=retract)
        text, warnings = f"Unbound {described(bound)} from {name}.", []
        if retract:
            text = f"Retracted the binding of {described(bound)} to {name}."
            warnings = (
                ["an earlier binding of theirs still counts: retract it too if it was a mistake"]
                if earlier
                else []
            )
        return done(request, url("consents/subject", name=name), text, warnings)

    def _chosen(self, values: Values) -> Binding:
        for one in self.own(values):
            if str(one.id) == values.get("id"):
                return one
        raise NotFound("there is no such binding: load the page again")


class HandOver(BindingChange):
    form = "handover"

    def context(self, values: Values) -> dict[str, Any]:
        now = self.policy.time_of_day()
        return {
            "choices": {str(one.id): described(one.filter) for one in self.own(values) if one.is_open(now)}
        }

    async def review(self, values: Values) -> Review:
        with self.site.backend.previewer.watching() as watch:
            ended, _ = await self._hand_over(values, dry_run=True)
        facts = {
            "What": [described(one.filter) for one in ended],
            "When": [format_time(_time(values, "at")) or "now"],
        }
        title = f"Hand over from {values['subject']} to {values.get('to') or 'nobody'}?"
        return Review(title, "Hand over", facts, watch.preview, self._doubts(values))

    async def carry_out(self, request: Request, values: Values) -> Response:
        ended, _ = await self._hand_over(values, dry_run=False)
        name, to = values["subject"], values.get("to")
        what = ", ".join(described(one.filter) for one in ended)
        text = f"Handed over from {name} to {to or 'nobody'}: {what}."
        return done(request, url("consents/subject", name=to or name), text, self._doubts(values))

    async def _hand_over(self, values: Values, *, dry_run: bool) -> Handover:
        to = values.get("to") or None
        if (to is None) != bool(values.get("vacant")):
            raise refused("either name who gets them, or tick that nobody does")
        if to is not None:
            await check_subject(self.site.backend, to, bool(values.get("new_subject")))
        within = [one.filter for one in self.own(values) if str(one.id) == values.get("id")]
        if values.get("id") and not within:
            raise NotFound("there is no such binding: load the page again")
        at = _time(values, "at")
        return await self.site.admin.bindings.hand_over(values["subject"], to, within, at, dry_run=dry_run)

    def _doubts(self, values: Values) -> list[str]:
        return handover_warnings(self.policy, values["subject"], values.get("to"), _time(values, "at"))


def routes(site: Site) -> APIRouter:
    router = APIRouter(prefix="/bindings")
    for kind in Bind, Unbind, HandOver:
        add_change(router, f"/{kind.form}", kind(site))
    return router


def _time(values: Values, name: str) -> float | None:
    return parse_time(values[name]) if values.get(name) else None
