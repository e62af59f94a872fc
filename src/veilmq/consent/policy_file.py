"""The rules as one TOML document, version 1."""

from collections.abc import Callable, Hashable, Iterable
from dataclasses import dataclass
from typing import Any, TypeVar

import tomli_w
from msgspec import Struct, ValidationError, convert, structs, to_builtins

from veilmq.errors import SettingsError
from veilmq.mqtt.codes import Refusal, quoted, refused
from veilmq.mqtt.limits import Limits
from veilmq.policy.accounts import ANONYMOUS, Status, check_user_name, is_local
from veilmq.policy.attribution import Templates, check_template
from veilmq.policy.catalog import Basis, Listing
from veilmq.policy.engine import Policy
from veilmq.policy.reservations import Reservation
from veilmq.policy.rights import Rights
from veilmq.policy.syntax import Syntax
from veilmq.policy.views import View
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


class _View(_Table, frozen=True):
    filter: str
    purpose: str
    keep: Texts = ()
    drop: Texts = ()
    round: dict[str, int] = {}
    every: float = 0


class _User(_Table, frozen=True):
    name: str
    publish: Texts = ()
    subscribe: Texts = ()
    reserve: Texts = ()
    deny: Texts = ()
    purposes: Texts = ()
    admin: bool = False


class _Document(_Table, frozen=True):
    version: int
    templates: Texts = ()
    purposes: tuple[_Purpose, ...] = ()
    reservations: tuple[_Reservation, ...] = ()
    views: tuple[_View, ...] = ()
    users: tuple[_User, ...] | None = None


_RIGHTS = _User.__struct_fields__[1:]


@dataclass(frozen=True, slots=True)
class RuleSet:
    templates: dict[str, str]
    purposes: dict[str, Listing]
    reservations: dict[str, Reservation]
    views: dict[tuple[str, str], View]
    users: dict[str, Rights] | None
    """None if the file does not speak of them."""

    @classmethod
    def of(cls, policy: Policy) -> "RuleSet":
        accounts = policy.directory.accounts.values()
        return cls(
            {template: template for template in policy.subjects.templates.texts},
            policy.subjects.catalog.listings,
            {one.filter: one for one in policy.reservations.values()},
            dict(policy.views),
            {
                one.name: one.rights
                for one in accounts
                if is_local(one.name) and one.status is not Status.REVOKED
            },
        )

    @classmethod
    def read(cls, text: str, limits: Limits, syntax: Syntax) -> "RuleSet":
        """Raises `Refusal`, with everything that is wrong."""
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
            gather("templates", document.templates, lambda one: (one, check_template(one, limits))),
            gather("purposes", document.purposes, _read_purpose),
            gather(
                "reservations",
                document.reservations,
                lambda one: (one.filter, Reservation.checked(one.filter, one.allow, one.prohibit, limits)),
            ),
            gather("views", document.views, lambda one: _read_view(one, limits)),
            None if document.users is None else users,
        )
        if faults:
            raise refused("\n  ".join(["nothing was applied:", *faults[:100]]))
        Templates(rules.templates)
        return rules

    def write(self) -> str:
        """In a fixed order, so that a review sees only what changed."""
        lines = [tomli_w.dumps({"version": VERSION, "templates": sorted(self.templates)})]
        sections = {"purposes": self.purposes, "reservations": self.reservations, "views": self.views}
        for section, rules in {**sections, "users": self.users or {}}.items():
            assert isinstance(rules, dict)
            for key in sorted(rules):
                fields = (f"{name} = {_inline(value)}\n" for name, value in as_table(key, rules[key]).items())
                lines.append(f"[[{section}]]\n{''.join(fields)}")
        return "\n".join(lines)


def as_table(key: object, rule: object) -> dict[str, Any]:
    table: object = rule
    if isinstance(rule, Reservation):
        table = _Reservation(rule.filter, *rule.purposes)
    elif isinstance(rule, View):
        table = _View(**{**structs.asdict(rule), "round": dict(rule.round)})
    elif isinstance(rule, Rights):
        table = _User(str(key), **{name: getattr(rule, name) for name in _RIGHTS})
    elif isinstance(rule, str):
        table = {"template": rule}
    return {name: value for name, value in to_builtins(table).items() if value}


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
        return convert(parsed, _Document)
    except (SettingsError, ValidationError) as error:
        raise refused(f"nothing was applied: {error}") from None


def _read_purpose(table: _Purpose) -> tuple[str, Listing]:
    return table.path, Listing(
        table.path, Basis.read(table.basis) if table.basis else None, table.description
    ).checked()


def _read_view(table: _View, limits: Limits) -> tuple[tuple[str, str], View]:
    view = View(**{**structs.asdict(table), "round": tuple(table.round.items())})
    return (view.filter, view.purpose), view.checked(limits)


def _read_user(table: _User, limits: Limits) -> tuple[str, Rights]:
    name = table.name if table.name == ANONYMOUS else check_user_name(table.name)
    return name, Rights(**{right: getattr(table, right) for right in _RIGHTS}).checked(limits)
