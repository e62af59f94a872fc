"""This module reads and writes the policy file, which holds the rules as TOML (format version 1)."""

from collections.abc import Callable, Hashable, Iterable
from dataclasses import dataclass, field, replace
from typing import Any, TypeVar

import tomli_w
from msgspec import Struct, ValidationError, convert, structs, to_builtins

from veilmq.errors import Refusal, SettingsError, quoted, refused
from veilmq.limits import Limits
from veilmq.policy.access.accounts import ANONYMOUS, Status, check_user_name, is_local
from veilmq.policy.access.rights import FILTER_LISTS, NO_RIGHTS, Restriction, Rights
from veilmq.policy.consent.subject_fields import read_subject_field, written_subject_field
from veilmq.policy.consent.templates import check_template
from veilmq.policy.declarations import NOTHING_DECLARED, Declarations
from veilmq.policy.durations import read_duration, written_duration
from veilmq.policy.engine import Policy
from veilmq.policy.filters import read_filter, written_filter
from veilmq.policy.history import SubjectField
from veilmq.policy.purposes.catalog import Basis, CatalogEntry
from veilmq.policy.purposes.reservations import Purposes, Reservation
from veilmq.policy.purposes.spelling import Vocabulary
from veilmq.policy.views.view import View
from veilmq.policy.wire.syntax import Syntax
from veilmq.text_file import parse_toml

VERSION = 1

T = TypeVar("T")
K = TypeVar("K", bound=Hashable)
V = TypeVar("V")
Texts = tuple[str, ...]


class _Table(Struct, frozen=True, omit_defaults=True, forbid_unknown_fields=True):
    pass


class _Purpose(_Table, frozen=True):
    path: str
    basis: str = ""
    description: str = ""


class _Reservation(_Table, frozen=True):
    filter: str
    allow: Texts = ()
    prohibit: Texts = ()
    max_age: str = ""


class _SubjectField(_Table, frozen=True):
    filter: str
    id: str
    each: str | None = None


class _View(_Table, frozen=True):
    filter: str
    purpose: str
    keep: Texts = ()
    drop: Texts = ()
    round: dict[str, int] = {}
    every: float = 0
    round_time: dict[str, str] = {}
    pseudonymise: Texts = ()
    pseudonymise_levels: tuple[int, ...] = ()
    format: str = ""


class _User(_Table, frozen=True):
    name: str
    publish: Texts = ()
    subscribe: Texts = ()
    reserve: Texts = ()
    deny: Texts = ()
    purposes: Texts = ()
    default_purpose: str | None = None
    admin: bool = False
    roles: Texts = ()
    restrictions: tuple[Restriction, ...] = ()
    client_id: str = ""


class _Document(_Table, frozen=True):
    version: int
    templates: Texts = ()
    subject_fields: tuple[_SubjectField, ...] = ()
    purposes: tuple[_Purpose, ...] = ()
    reservations: tuple[_Reservation, ...] = ()
    views: tuple[_View, ...] = ()
    users: tuple[_User, ...] | None = None
    record: Declarations | None = None


_RIGHTS = _User.__struct_fields__[1:]


@dataclass(frozen=True, slots=True)
class RuleSet:
    """The rules that a policy file can state, by section and key."""

    templates: dict[str, str]
    purposes: dict[str, CatalogEntry]
    reservations: dict[str, Reservation]
    views: dict[tuple[str, str], View]
    users: dict[str, Rights] | None
    """None if the file has no section for users."""
    subject_fields: dict[str, SubjectField] = field(default_factory=dict)
    record: Declarations | None = None
    """None if the file has no such section, or if nothing is declared."""

    @classmethod
    def of(cls, policy: Policy) -> "RuleSet":
        users = (one for one in policy.directory.accounts.values() if is_local(one.name))
        return cls(
            {template: template for template in policy.subjects.templates.texts},
            policy.subjects.catalog.listings,
            {one.filter: one for one in policy.reservations.values()},
            dict(policy.views),
            {one.name: one.rights for one in users if one.status is not Status.REVOKED},
            policy.subjects.fields.present,
            None if policy.declarations == NOTHING_DECLARED else policy.declarations,
        )

    @classmethod
    def read(cls, text: str, limits: Limits, syntax: Syntax) -> "RuleSet":
        """Parses a policy file. Raises one `Refusal` that lists all its faults."""
        document, faults = _parse(text), list[str]()

        def gather(section: str, tables: Iterable[T], read: Callable[[T], tuple[K, V]]) -> dict[K, V]:
            found: dict[K, V] = {}
            for number, table in enumerate(tables, 1):
                try:
                    key, value = read(table)
                    syntax.check_unescaped(getattr(table, "filter", ""))
                    if found.setdefault(key, value) is not value:
                        raise refused(f"{quoted(str(key))} stands twice: keep one")
                    if len(found) > getattr(limits, section):
                        raise limits.exceeded(section)
                except Refusal as refusal:
                    faults.append(f"{section}, number {number}: {refusal.text}")
            return found

        users = gather("users", document.users or (), lambda one: _read_user(one, limits))
        rules = cls(
            gather("templates", document.templates, lambda one: _read_template(one, limits)),
            gather("purposes", document.purposes, _read_purpose),
            gather("reservations", document.reservations, lambda one: _read_reservation(one, limits)),
            gather("views", document.views, lambda one: _read_view(one, limits)),
            None if document.users is None else users,
            gather("subject_fields", document.subject_fields, lambda one: _read_field(one, limits)),
            document.record,
        )
        try:
            (document.record or NOTHING_DECLARED).checked()
        except Refusal as refusal:
            faults.append(f"record: {refusal.text}")
        _refuse_if_any(faults)
        return rules

    def after(self, present: "RuleSet") -> "RuleSet":
        """Returns these rules as they replace the present ones. A default purpose stays unless restated.

        Raises `Refusal` if a purpose that a rule did not have before is a near miss.
        """
        _refuse_if_any(self._near_misses(present))
        if self.users is None:
            return self
        earlier = present.users or {}
        users = {name: _in_place_of(earlier.get(name, NO_RIGHTS), one) for name, one in self.users.items()}
        return replace(self, users=users)

    def _near_misses(self, present: "RuleSet") -> list[str]:
        faults: list[str] = []

        def check(test: Callable[[Texts, Texts], None], rule: str, purposes: Texts, before: Texts) -> None:
            try:
                test(purposes, before)
            except Refusal as refusal:
                faults.append(f"{rule}: {refusal.text}")

        earlier_users = present.users or {}
        users = earlier_users if self.users is None else self.users
        lists = {one.purposes for one in users.values()}
        lists |= {one.purposes.allowed for one in self.reservations.values()}
        catalog = Vocabulary.of(self.purposes)
        readable = Vocabulary.of(self.purposes, (purpose for some in lists for purpose in some))
        for key, reservation in self.reservations.items():
            before = present.reservations[key].purposes if key in present.reservations else Purposes()
            rule = f"the reservation on {quoted(key)}"
            check(catalog.check, rule, reservation.purposes.allowed, before.allowed)
            check(readable.check_restricted, rule, reservation.purposes.prohibited, before.prohibited)
        for topic_filter, purpose in sorted(self.views.keys() - present.views.keys()):
            check(readable.check_restricted, f"the view of {quoted(topic_filter)}", (purpose,), ())
        for name, rights in (self.users or {}).items():
            named_before = earlier_users.get(name, NO_RIGHTS).named_purposes
            check(catalog.check, f"the user {quoted(name)}", rights.named_purposes, named_before)
        return faults

    def write(self) -> str:
        """Returns the policy file. Its order is fixed, so that a diff shows only what changed."""
        templates = [written_filter(one) for one in sorted(self.templates)]
        lines = [tomli_w.dumps({"version": VERSION, "templates": templates})]
        sections = {
            "subject_fields": self.subject_fields,
            "purposes": self.purposes,
            "reservations": self.reservations,
            "views": self.views,
        }
        for section, rules in {**sections, "users": self.users or {}}.items():
            assert isinstance(rules, dict)
            for key in sorted(rules):
                fields = (f"{name} = {_inline(value)}\n" for name, value in as_table(key, rules[key]).items())
                lines.append(f"[[{section}]]\n{''.join(fields)}")
        if self.record:
            lines.append(tomli_w.dumps({"record": to_builtins(self.record)}))
        return "\n".join(lines)


def as_table(key: object, rule: object) -> dict[str, Any]:
    table: object = rule
    if isinstance(rule, Reservation):
        max_age = written_duration(rule.max_age) if rule.max_age else ""
        table = _Reservation(written_filter(rule.filter), *rule.purposes, max_age)
    elif isinstance(rule, View):
        table = _View(**rule.written().as_typed())
    elif isinstance(rule, SubjectField):
        table = written_subject_field(rule)
    elif isinstance(rule, Rights):
        table = _User(str(key), **_rights_of(rule, written_filter))
    elif isinstance(rule, str):
        table = {"template": rule}
    return {name: value for name, value in to_builtins(table).items() if value or name == "default_purpose"}


def _rights_of(source: Rights | _User, on_filter: Callable[[str], str]) -> dict[str, Any]:
    filters = {name: tuple(map(on_filter, getattr(source, name))) for name in FILTER_LISTS}
    restrictions = tuple(one.respelt(on_filter) for one in source.restrictions)
    return {name: getattr(source, name) for name in _RIGHTS} | filters | {"restrictions": restrictions}


def _in_place_of(earlier: Rights, stated: Rights) -> Rights:
    """Stating the default purpose that a user has anyway is no change."""
    rights = stated.after(earlier)
    is_same = structs.replace(rights, default_purpose=earlier.default_purpose) == earlier
    return earlier if is_same and rights.implied_purpose == earlier.implied_purpose else rights


def _refuse_if_any(faults: list[str]) -> None:
    if faults:
        raise refused("\n  ".join(["nothing was applied:", *faults[:100]]))


def _inline(value: object) -> str:
    """tomli-w would spread each short list over several lines."""
    if isinstance(value, tuple | list):
        return f"[{', '.join(map(_inline, value))}]"
    if isinstance(value, dict):
        return f"{{ {', '.join(f'{_inline(key)} = {_inline(item)}' for key, item in value.items())} }}"
    return tomli_w.dumps({"v": value})[len("v = ") : -1]


def _parse(text: str) -> _Document:
    try:
        parsed = {key.lower(): value for key, value in parse_toml(text, "the file").items()}
        if parsed.get("version") != VERSION:
            raise refused(
                f"the file must start with `version = {VERSION}`, as `veilmq policy export` writes it"
            )
        for section, tables in parsed.items():
            if isinstance(tables, list) and all(isinstance(table, dict) for table in tables):
                parsed[section] = [{key.lower(): value for key, value in table.items()} for table in tables]
        if "record" in parsed:
            parsed["record"] = _with_lower_keys(parsed["record"])
        return convert(parsed, _Document)
    except (SettingsError, ValidationError) as error:
        raise refused(f"nothing was applied: {error}") from None


def _with_lower_keys(value: object) -> object:
    if isinstance(value, dict):
        return {key.lower(): _with_lower_keys(item) for key, item in value.items()}
    return list(map(_with_lower_keys, value)) if isinstance(value, list) else value


def _read_template(text: str, limits: Limits) -> tuple[str, str]:
    template = check_template(read_filter(text), limits)
    return template, template


def _read_reservation(table: _Reservation, limits: Limits) -> tuple[str, Reservation]:
    reservation = Reservation.checked(
        read_filter(table.filter),
        table.allow,
        table.prohibit,
        limits,
        read_duration(table.max_age) if table.max_age else 0,
    )
    return reservation.filter, reservation


def _read_purpose(table: _Purpose) -> tuple[str, CatalogEntry]:
    basis = Basis.read(table.basis) if table.basis else None
    return table.path, CatalogEntry(table.path, basis, table.description).checked()


def _read_view(table: _View, limits: Limits) -> tuple[tuple[str, str], View]:
    view = View.typed(structs.asdict(table))
    return (view.filter, view.purpose), view.checked(limits)


def _read_field(table: _SubjectField, limits: Limits) -> tuple[str, SubjectField]:
    rule = read_subject_field(SubjectField(table.filter, table.id, table.each), limits)
    return rule.filter, rule


def _read_user(table: _User, limits: Limits) -> tuple[str, Rights]:
    name = table.name if table.name == ANONYMOUS else check_user_name(table.name)
    return name, Rights(**_rights_of(table, read_filter)).checked(limits)
