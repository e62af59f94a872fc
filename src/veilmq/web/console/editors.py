"""An editor for each kind of rule defines its form's fields, reads them, and saves the rule."""

from abc import ABC, abstractmethod
from collections.abc import Mapping
from typing import Any, ClassVar, Generic, NamedTuple, TypeVar

from msgspec.structs import replace

from veilmq.errors import NotFound, quoted, refused
from veilmq.policy.access.accounts import Account, Status, check_user_name, is_local
from veilmq.policy.access.rights import FILTER_LISTS, NO_RIGHTS
from veilmq.policy.consent.subject_fields import read_subject_field, written_subject_field
from veilmq.policy.durations import written_duration
from veilmq.policy.filters import read_filter, written_filter
from veilmq.policy.history import SubjectField
from veilmq.policy.payloads.formats import FORMATS
from veilmq.policy.purposes.catalog import Basis, CatalogEntry
from veilmq.policy.purposes.reservations import Reservation
from veilmq.policy.purposes.spelling import check_view_purpose, read_rights
from veilmq.policy.views.view import View
from veilmq.web.console.site import Site

Form = Mapping[str, str]
R = TypeVar("R")

_LIST = "Separate several with commas."
_LINES = "One filter on each line."


class Field(NamedTuple):
    name: str
    label: str
    hint: str = ""
    kind: str = "text"
    choices: tuple[str, ...] = ()


class Editor(ABC, Generic[R]):
    section: ClassVar[str]
    noun: ClassVar[str]
    keys: ClassVar[tuple[Field, ...]]
    fields: ClassVar[tuple[Field, ...]]
    removal_note: ClassVar[str] = ""
    removal_fields: ClassVar[tuple[Field, ...]] = ()

    def __init__(self, site: Site) -> None:
        self._backend, self._policy, self._admin = site.backend, site.backend.policy, site.admin
        self.previewer = site.backend.previewer

    def key(self, form: Form) -> Any:
        if form.get("new") and "filter" in form:
            form = {**form, "filter": read_filter(form["filter"])}
        values = tuple(form.get(field.name, "") for field in self.keys)
        return values if len(values) > 1 else values[0]

    def existing(self, form: Form) -> R:
        if (rule := self.find(self.key(form))) is None:
            raise NotFound(f"there is no such {self.noun}: someone may have removed it")
        return rule

    def is_final(self, rule: R) -> bool:
        return False

    @abstractmethod
    def find(self, key: Any) -> R | None: ...

    @abstractmethod
    def filled(self, rule: R) -> Form: ...

    @abstractmethod
    def read(self, form: Form) -> R: ...

    @abstractmethod
    async def save(self, rule: R, form: Form) -> None: ...

    @abstractmethod
    async def remove(self, rule: R, form: Form) -> None: ...


class Reservations(Editor[Reservation]):
    section, noun = "reservations", "reservation"
    keys = (Field("filter", "Topic filter", "Such as fleet/+/position or fleet/#."),)
    fields = (
        Field("allow", "Allowed purposes", f"{_LIST} Each covers all that is below it."),
        Field("prohibit", "Prohibited purposes", "A prohibition wins over every allowance."),
        Field("max_age", "Maximum age", "Such as 30d. An older message is not delivered, and is deleted."),
    )

    def find(self, key: str) -> Reservation | None:
        return self._policy.reservations.get(key)

    def filled(self, rule: Reservation) -> Form:
        return {
            "allow": ", ".join(rule.purposes.allowed),
            "prohibit": ", ".join(rule.purposes.prohibited),
            "max_age": written_duration(rule.max_age) if rule.max_age else "",
        }

    def read(self, form: Form) -> Reservation:
        return self._backend.reservations.checked(
            self.key(form), _words(form, "allow"), _words(form, "prohibit"), form.get("max_age", "").strip()
        )

    async def save(self, rule: Reservation, form: Form) -> None:
        await self._backend.reservations.put(rule)

    async def remove(self, rule: Reservation, form: Form) -> None:
        await self._backend.reservations.remove(rule.filter)


class Purposes(Editor[CatalogEntry]):
    section, noun = "purposes", "purpose"
    keys = (Field("path", "Purpose", "A path, such as marketing/email."),)
    fields = (
        Field(
            "basis", "Legal basis", "With none, it has its parent's, or else consent.", "choice", ("", *Basis)
        ),
        Field("description", "Description", "Subjects read this on their own page.", "prose"),
    )

    def find(self, key: str) -> CatalogEntry | None:
        return self._policy.subjects.catalog.listings.get(key)

    def filled(self, rule: CatalogEntry) -> Form:
        return {"basis": rule.basis or "", "description": rule.description}

    def read(self, form: Form) -> CatalogEntry:
        basis = Basis.read(form["basis"]) if form.get("basis") else None
        description = form.get("description", "").replace("\r\n", "\n").strip()
        return CatalogEntry(self.key(form), basis, description).checked()

    async def save(self, rule: CatalogEntry, form: Form) -> None:
        await self._admin.rules.replace_purpose(rule)

    async def remove(self, rule: CatalogEntry, form: Form) -> None:
        await self._admin.rules.remove_purpose(rule.path)


class Views(Editor[View]):
    section, noun = "views", "view"
    keys = Field("filter", "Topic filter", "Such as fleet/+/position."), Field("purpose", "Purpose")
    fields = (
        Field("keep", "Keep only these fields", f"Such as trip.start. {_LIST}"),
        Field("drop", "Drop these fields", f'{_LIST} Put a key with a space in quotes: "first name".'),
        Field("round", "Round", "Fields with their decimals, such as lat=2, lon=2."),
        Field("round_time", "Round times down", "Fields with a duration, such as time=15m."),
        Field("pseudonymise", "Replace these fields by pseudonyms", _LIST),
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
            rounding = {field: int(decimals) for field, decimals in _pairs(form, "round").items()}
            levels = tuple(map(int, _words(form, "pseudonymise_levels")))
            every = float(form.get("every") or 0)
        except ValueError:
            raise refused(
                "write the rounding like lat=2, and the levels and the seconds as numbers"
            ) from None
        topic_filter, purpose = self.key(form)
        given: dict[str, Any] = {name: _words(form, name) for name in ("keep", "drop", "pseudonymise")}
        given |= {
            "filter": written_filter(topic_filter),
            "purpose": purpose,
            "format": form.get("format", ""),
        }
        given |= {"round": rounding, "round_time": _pairs(form, "round_time")}
        view = View.typed({**given, "pseudonymise_levels": levels, "every": every})
        check_view_purpose(self._policy, view.checked(self._backend.limits).filter, purpose)
        return view

    async def save(self, rule: View, form: Form) -> None:
        await self._admin.rules.put_view(rule)

    async def remove(self, rule: View, form: Form) -> None:
        await self._admin.rules.remove_view(rule.filter, rule.purpose, retract=bool(form.get("retract")))


class SubjectFields(Editor[SubjectField]):
    section, noun = "subject_fields", "subject field"
    keys = (Field("filter", "Topic filter", "Such as ble/+/status."),)
    fields = (
        Field("id", "Field with the device's id", "Such as mac or deviceInfo.devEui."),
        Field("each", "Array of records", "If a message is about many people. A dot is the whole payload."),
    )
    removal_note = Views.removal_note.replace("view", noun)
    removal_fields = Views.removal_fields

    def find(self, key: str) -> SubjectField | None:
        return self._policy.subjects.fields.present.get(key)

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


class Users(Editor[Account]):
    section, noun = "users", "user"
    keys = (Field("name", "Name"),)
    fields = (
        Field(
            "password",
            "New password",
            "Empty keeps the present one, if any. After a preview, type it again.",
            "password",
        ),
        Field("subscribe", "May read", _LINES, "lines"),
        Field("purposes", "May declare these purposes", _LIST),
        Field(
            "default_purpose",
            "Default purpose",
            "For a subscription that declares none. A user's first and only purpose becomes it.",
        ),
        Field("publish", "May publish to", _LINES, "lines"),
        Field("reserve", "May reserve", _LINES, "lines"),
        Field("deny", "Is denied", "These win over all of the above.", "lines"),
        Field("admin", "Is an admin, and may use this console", kind="flag"),
        Field(
            "status", "Status", "A suspension can be ended. A revocation is final.", "choice", tuple(Status)
        ),
    )

    def find(self, key: str) -> Account | None:
        return self._policy.directory.accounts.get(key)

    def filled(self, rule: Account) -> Form:
        topics = {name: "\n".join(map(written_filter, getattr(rule.rights, name))) for name in FILTER_LISTS}
        default = rule.rights.implied_purpose or ""
        rest = {"purposes": ", ".join(rule.rights.purposes), "admin": "on" if rule.rights.admin else ""}
        return {**topics, **rest, "default_purpose": default, "shown_default": default, "status": rule.status}

    def read(self, form: Form) -> Account:
        account = self.find(self.key(form)) or Account(check_user_name(self.key(form)))
        if (status := form.get("status", Status.ACTIVE)) not in tuple(Status):
            raise refused(f"{quoted(status)} is no status: choose from {', '.join(Status)}")
        rights = account.rights.edited(self._stated(form), self._backend.limits)
        if not is_local(account.name) and rights != NO_RIGHTS:
            raise refused(
                f"{quoted(account.name)} belongs to an outside issuer, whose tokens state its rights"
            )
        return replace(account, rights=rights, status=Status(status))

    def is_final(self, rule: Account) -> bool:
        return rule.status is Status.REVOKED

    async def save(self, rule: Account, form: Form) -> None:
        await self._backend.identity.users.set_all(
            rule.name, self._stated(form), form.get("password"), rule.status
        )

    async def remove(self, rule: Account, form: Form) -> None:
        await self._backend.identity.users.remove(rule.name)

    def _stated(self, form: Form) -> dict[str, Any]:
        earlier = account.rights if (account := self.find(self.key(form))) else NO_RIGHTS
        stated: dict[str, Any] = {name: _lines(form, name) for name in FILTER_LISTS}
        stated |= {"purposes": _words(form, "purposes"), "admin": bool(form.get("admin"))}
        # A default that is left as the form showed it is not stated, so it follows the purposes.
        if (default := form.get("default_purpose", "").strip()) != form.get("shown_default", ""):
            stated["default_purpose"] = default
        return read_rights(self._policy, stated, earlier)


def _lines(form: Form, name: str) -> tuple[str, ...]:
    return tuple(filter(None, map(str.strip, form.get(name, "").split("\n"))))


def _words(form: Form, name: str) -> tuple[str, ...]:
    return tuple(filter(None, map(str.strip, form.get(name, "").split(","))))


def _pairs(form: Form, name: str) -> dict[str, str]:
    return {field.strip(): value for field, _, value in (word.rpartition("=") for word in _words(form, name))}
