"""`Rights` lists the topic filters and purposes that a user or a token is granted."""

import re
from collections.abc import Callable, Iterable, Iterator, Mapping
from typing import Any, Literal, Self

from msgspec import Struct
from msgspec.structs import replace

from veilmq.errors import Refusal, quoted, refused
from veilmq.limits import Limits
from veilmq.mqtt.codes import Reason
from veilmq.mqtt.topics import SHARE, check_filter
from veilmq.policy.access.roles import check_roles
from veilmq.policy.access.scopes import EVERY_TOPIC, Rule, Scope, scope_of
from veilmq.policy.purposes.paths import check_purpose, check_purposes, covers

ANY_PURPOSE = "#"
"""Allows every purpose, as on an open server. It is no valid purpose, so nobody can be granted it."""
FILTER_LISTS = "publish", "subscribe", "reserve", "deny"

_PLACEHOLDER = re.compile(r"\$\{([^}]*)\}")
_ONE_LEVEL = re.compile(r"[^+#/]{1,256}")
_PART_OF_A_TOPIC = re.compile(r"[^+#]{0,256}")


Action = Literal["publish", "subscribe"]


class Restriction(Struct, frozen=True, omit_defaults=True, forbid_unknown_fields=True):
    """A denial of one action, which spares the topics in `unless`. It never grants anything."""

    action: Action
    filter: str
    unless: tuple[str, ...] = ()

    def respelt(self, spell: Callable[[str], str]) -> "Restriction":
        return Restriction(self.action, spell(self.filter), tuple(map(spell, self.unless)))


class Rights(Struct, frozen=True, omit_defaults=True, cache_hash=True):
    """The field names are those of the stored JSON."""

    publish: tuple[str, ...] = ()
    subscribe: tuple[str, ...] = ()
    reserve: tuple[str, ...] = ()
    deny: tuple[str, ...] = ()
    purposes: tuple[str, ...] = ()
    admin: bool = False
    publish_rules: tuple[Rule, ...] = ()
    """A token's ACL rules, which are ordered and may depend on QoS and the retain flag."""
    subscribe_rules: tuple[Rule, ...] = ()
    default_purpose: str | None = None
    """None if it is not stated, and empty if it has been cleared. Read it through `implied_purpose`."""
    restrictions: tuple[Restriction, ...] = ()
    client_id: str = ""
    """If set, the user can connect only with this client id."""
    roles: tuple[str, ...] = ()
    """They count only on the HTTP port, and only a local user has them."""

    def checked(self, limits: Limits) -> Self:
        rules = [*map(Rule, self.filters), *self.publish_rules, *self.subscribe_rules]
        if len(rules) > limits.rights:
            raise limits.exceeded("rights")
        if len(self.purposes) > limits.purposes_per_command:
            raise limits.exceeded("purposes_per_command")
        for rule in rules:
            check_right(rule.filter, limits, literal=rule.exact)
        if self.default_purpose and not self.may_declare(check_purpose(self.default_purpose)):
            raise refused(
                f"the default purpose {self.default_purpose!r} is none that the user may declare: "
                "add it to the user's purposes, or choose one of them"
            )
        return replace(self, purposes=check_purposes(self.purposes), roles=check_roles(self.roles))

    def after(self, earlier: "Rights") -> "Rights":
        """Returns these rights as they replace earlier ones, whose default purpose stays unless restated."""
        if self.default_purpose is not None or not (self.purposes and earlier.purposes):
            return self
        kept = earlier.default_purpose
        if kept is None and self.purposes != earlier.purposes:
            kept = earlier.implied_purpose
        return self if kept and not self.may_declare(kept) else replace(self, default_purpose=kept)

    def edited(self, stated: Mapping[str, Any], limits: Limits) -> "Rights":
        """Replaces only the fields that are stated."""
        return replace(self, **{"default_purpose": None, **stated}).checked(limits).after(self)

    @property
    def filters(self) -> tuple[str, ...]:
        """The filters to publish to, subscribe to, reserve and deny, and those of the restrictions."""
        restricted = (text for one in self.restrictions for text in (one.filter, *one.unless))
        return *self.publish, *self.subscribe, *self.reserve, *self.deny, *restricted

    def may_declare(self, purpose: str) -> bool:
        return ANY_PURPOSE in self.purposes or covers(self.purposes, purpose)

    @property
    def implied_purpose(self) -> str | None:
        """The purpose of a subscription that declares none: the default, or else the only one."""
        if self.default_purpose is not None:
            return self.default_purpose or None
        return self.purposes[0] if len(self.purposes) == 1 and self.purposes[0] != ANY_PURPOSE else None

    @property
    def named_purposes(self) -> tuple[str, ...]:
        return (*self.purposes, self.default_purpose) if self.default_purpose else self.purposes

    def scopes(self, user: str, client_id: str) -> tuple[Scope, Scope, Scope]:
        """Returns the scopes for publishing, subscribing and reserving, with the placeholders filled in."""
        denials = [Rule(one, allow=False) for one in self.deny]
        values = {"user": user, "client_id": client_id, "$": "$"}

        def scope(filters: tuple[str, ...], rules: tuple[Rule, ...] = ()) -> Scope:
            return scope_of(tuple(_filled([*denials, *rules, *map(Rule, filters)], values)))

        def restricted(action: Action) -> Iterator[Rule]:
            for one in self.restrictions:
                if one.action == action:
                    spared = _filled([Rule(text) for text in one.unless], values)
                    yield Rule(one.filter, allow=False, unless=tuple(rule.filter for rule in spared))

        publish = scope(self.publish, (*restricted("publish"), *self.publish_rules))
        subscribe = scope(self.subscribe, (*restricted("subscribe"), *self.subscribe_rules))
        return publish, subscribe, scope(self.reserve)


NO_RIGHTS = Rights()
READ_EVERYTHING = Rights(subscribe=(EVERY_TOPIC,), purposes=(ANY_PURPOSE,))


def check_right(topic_filter: str, limits: Limits, *, literal: bool = False) -> None:
    check_filter(topic_filter)
    limits.check_topic(topic_filter, Reason.TOPIC_FILTER_INVALID)
    if topic_filter.startswith(SHARE):
        raise Refusal(Reason.TOPIC_FILTER_INVALID, "grant the filter itself, without $share/<group>/")
    for name in () if literal else _PLACEHOLDER.findall(topic_filter):
        if name not in ("user", "client_id", "$"):
            text = "has an unknown placeholder: there are ${user} and ${client_id}"
            raise Refusal(Reason.TOPIC_FILTER_INVALID, f"{quoted(topic_filter)} {text}")


def merged(several: Iterable[Rights]) -> list[Rights]:
    """Merges rights that differ only in their filters, so that many tokens are checked as fast as one."""
    alike: dict[Rights, list[Rights]] = {}
    for rights in several:
        alike.setdefault(replace(rights, publish=(), subscribe=()), []).append(rights)
    return [
        replace(
            rest,
            publish=tuple(dict.fromkeys(one for rights in group for one in rights.publish)),
            subscribe=tuple(dict.fromkeys(one for rights in group for one in rights.subscribe)),
        )
        for rest, group in alike.items()
    ]


def _filled(rules: list[Rule], values: dict[str, str]) -> Iterator[Rule]:
    """Fills in the placeholders. A value cannot add a wildcard or a level, or reach into the `$` topics."""
    for rule in rules:
        if rule.exact or "${" not in rule.filter:
            yield rule
            continue
        usable = _ONE_LEVEL if rule.allow else _PART_OF_A_TOPIC  # A denial that lapsed would open access.
        if all(usable.fullmatch(values[name]) for name in _PLACEHOLDER.findall(rule.filter)):
            filled = _PLACEHOLDER.sub(lambda found: values[found[1]], rule.filter)
            if filled and not (rule.allow and filled[0] == "$" and rule.filter.startswith("${")):
                yield rule._replace(filter=filled)
