"""The editors for the rules that can be retracted: views, subject fields and templates."""

from typing import Any

from veilmq.errors import refused
from veilmq.policy.consent.subject_fields import read_subject_field, written_subject_field
from veilmq.policy.durations import written_duration
from veilmq.policy.filters import read_filter, written_filter
from veilmq.policy.history import SubjectField
from veilmq.policy.payloads.formats import FORMATS
from veilmq.policy.purposes.spelling import check_view_purpose
from veilmq.policy.views.view import View
from veilmq.web.console.editors.base import (
    LIST_HINT,
    Editor,
    Field,
    Form,
    pairs_in,
    words_in,
)


class Views(Editor[View]):
    section, noun = "views", "view"
    naming = "on {0} for {1}"
    keys = Field("filter", "Topic filter", "Such as fleet/+/position."), Field("purpose", "Purpose")
    fields = (
        Field("keep", "Keep only these fields", f"Such as trip.start. {LIST_HINT}"),
        Field("drop", "Drop these fields", f'{LIST_HINT} Put a key with a space in quotes: "first name".'),
        Field("round", "Round", "Fields with their decimals, such as lat=2, lon=2."),
        Field("round_time", "Round times down", "Fields with a duration, such as time=15m."),
        Field("pseudonymise", "Replace these fields by pseudonyms", LIST_HINT),
        Field("pseudonymise_levels", "Replace these topic levels by pseudonyms", "Levels count from 1."),
        Field("every", "At most one message in so many seconds"),
        Field(
            "format",
            "Format",
            "With none, it is JSON, or Sparkplug under spBv1.0/.",
            "choice",
            ("", *FORMATS),
        ),
    )
    removal_note = (
        "The view goes on holding for what was published under it. If you retract it as a mistake, "
        "what is queued or retained goes out without it, and the audit records that."
    )
    removal_fields = (Field("retract", "It was a mistake: retract it", kind="flag"),)

    def find(self, key: tuple[str, str]) -> View | None:
        return self._policy.views.get(key)

    def is_removed(self, form: Form) -> bool:
        return not self._policy.view_history.removing(*self.key(form), retract=bool(form.get("retract")))

    def filled(self, rule: View) -> Form:
        rule = rule.written()
        return {
            "keep": ", ".join(rule.keep),
            "drop": ", ".join(rule.drop),
            "round": ", ".join(f"{field}={decimals}" for field, decimals in rule.round),
            "every": f"{rule.every:.12g}" if rule.every else "",
            "round_time": ", ".join(f"{field}={written_duration(one)}" for field, one in rule.round_time),
            "pseudonymise": ", ".join(rule.pseudonymise),
            "pseudonymise_levels": ", ".join(map(str, rule.pseudonymise_levels)),
            "format": rule.as_typed()["format"],
        }

    def read(self, form: Form) -> View:
        try:
            rounding = {field: int(decimals) for field, decimals in pairs_in(form, "round").items()}
            levels = tuple(map(int, words_in(form, "pseudonymise_levels")))
            every = float(form.get("every") or 0)
        except ValueError:
            raise refused(
                "write the rounding like lat=2, and the levels and the seconds as numbers"
            ) from None
        topic_filter, purpose = self.key(form)
        given: dict[str, Any] = {name: words_in(form, name) for name in ("keep", "drop", "pseudonymise")}
        given |= {
            "filter": written_filter(topic_filter),
            "purpose": purpose,
            "format": form.get("format", ""),
        }
        given |= {"round": rounding, "round_time": pairs_in(form, "round_time")}
        view = View.typed({**given, "pseudonymise_levels": levels, "every": every})
        check_view_purpose(self._policy, view.checked(self._backend.limits).filter, purpose)
        return view

    async def save(self, rule: View, form: Form) -> None:
        await self._admin.rules.put_view(rule)

    async def remove(self, rule: View, form: Form) -> None:
        await self._admin.rules.remove_view(rule.filter, rule.purpose, retract=bool(form.get("retract")))


class SubjectFields(Editor[SubjectField]):
    section, noun = "subject_fields", "subject field"
    naming = "on {0}"
    keys = (Field("filter", "Topic filter", "Such as ble/+/status."),)
    fields = (
        Field("id", "Field with the device's id", "Such as mac or deviceInfo.devEui."),
        Field("each", "Array of records", "If a message is about many people. A dot is the whole payload."),
    )
    removal_note = Views.removal_note.replace("view", noun)
    removal_fields = Views.removal_fields

    def find(self, key: str) -> SubjectField | None:
        return self._policy.subjects.fields.present.get(key)

    def is_removed(self, form: Form) -> bool:
        return not self._policy.subjects.fields.removing(self.key(form), retract=bool(form.get("retract")))

    def filled(self, rule: SubjectField) -> Form:
        rule = written_subject_field(rule)
        return {"id": rule.id, "each": rule.each or ""}

    def read(self, form: Form) -> SubjectField:
        id_field, each = (form.get(name, "").strip() for name in ("id", "each"))
        typed = SubjectField(written_filter(self.key(form)), id_field, each or None)
        return read_subject_field(typed, self._backend.limits)

    async def save(self, rule: SubjectField, form: Form) -> None:
        await self._admin.rules.put_field(rule)

    async def remove(self, rule: SubjectField, form: Form) -> None:
        await self._admin.rules.remove_field(rule.filter, retract=bool(form.get("retract")))


class Templates(Editor[str]):
    section, noun = "templates", "template"
    keys = (Field("template", "Template", "Such as fleet/{subject}/#. It covers the topics below it too."),)
    fields = ()
    removal_note = Views.removal_note.replace("view", noun)
    removal_fields = Views.removal_fields

    def key(self, form: Form) -> str:
        text = form.get("template", "")
        return read_filter(text) if form.get("new") else text

    def find(self, key: str) -> str | None:
        return key if key in self._policy.subjects.templates.texts else None

    def existing(self, form: Form) -> str:
        """A template that has been removed can still be retracted."""
        return super().existing(form) if self.is_removed({**form, "retract": "on"}) else self.key(form)

    def is_removed(self, form: Form) -> bool:
        return not self._policy.subjects.template_history.removing(
            self.key(form), retract=bool(form.get("retract"))
        )

    def filled(self, rule: str) -> Form:
        return {}

    def read(self, form: Form) -> str:
        return self.key(form)

    async def save(self, rule: str, form: Form) -> None:
        await self._admin.rules.add_template(rule)

    async def remove(self, rule: str, form: Form) -> None:
        await self._admin.rules.remove_template(rule, retract=bool(form.get("retract")))
