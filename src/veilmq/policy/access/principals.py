"""A principal is the authenticated identity of a connection, with its present rights."""

from collections.abc import Callable, Iterable, Sequence
from enum import StrEnum

from veilmq.errors import Refusal, quoted
from veilmq.mqtt.topics import contains
from veilmq.policy.access.accounts import ANONYMOUS, Grant
from veilmq.policy.access.rights import Rights, merged
from veilmq.policy.access.scopes import AnyOf, Rule, Scope
from veilmq.policy.purposes.paths import descendants
from veilmq.policy.wire.stamps import Stamp

MAX_REMEMBERED_PURPOSES = 64

Reading = tuple[Scope, str | None]
"""Topics that may be read, and the purpose that reading them then has."""


class Method(StrEnum):
    ANONYMOUS = "anonymous"
    PASSWORD = "password"
    CERTIFICATE = "certificate"
    TOKEN = "token"
    BUILT_IN = "built-in"


class Principal:
    """Every login method yields a principal. It has no rights until `Directory.refresh` gives them."""

    __slots__ = (
        "_parts",
        "account_created",
        "admin",
        "client_id",
        "grants",
        "holder",
        "last_stamp",
        "method",
        "name",
        "overdue",
        "password_id",
        "publish",
        "readings",
        "since",
        "user",
    )

    def __init__(
        self,
        name: str,
        method: Method,
        client_id: str = "",
        *,
        password_id: str = "",
        user: str | None = None,
    ) -> None:
        self.name = name
        self.method = method
        self.client_id = client_id
        self.password_id = password_id
        self.user = user or ("" if name == ANONYMOUS else name)
        self.grants: dict[str, Grant] = {}
        self.last_stamp: Stamp | None = None
        self.since = 0
        self.holder: bytes | None = None
        """The public key whose possession the client has proved, for blinded policies."""
        self.account_created: int | None = None
        """The revision that created the user, which distinguishes it from a later one of the same name."""
        self.overdue: Callable[[Principal], Refusal | None] | None = None
        """A callback that refreshes outdated rights. It stays set if the connection has to end."""
        self.assume(())

    @classmethod
    def bearing(cls, grants: Sequence[Grant], client_id: str = "") -> "Principal":
        principal = cls(grants[0].principal, Method.TOKEN, client_id, user=grants[0].user)
        principal.grants = {grant.id: grant for grant in grants}
        return principal

    def copy(self) -> "Principal":
        """The same login, with no rights until it is refreshed."""
        other = Principal(
            self.name, self.method, self.client_id, password_id=self.password_id, user=self.user
        )
        other.grants, other.holder, other.account_created = (
            self.grants.copy(),
            self.holder,
            self.account_created,
        )
        return other

    def read_rights(self) -> tuple[tuple[Rights, Scope], ...]:
        self.catch_up()
        return tuple([(rights, subscribe) for rights, _, subscribe, _ in self._parts])

    @property
    def roles(self) -> frozenset[str]:
        return frozenset(role for rights, _, _, _ in self._parts for role in rights.roles)

    def publish_filters(self) -> set[str]:
        return {rule.filter for _, publish, _, _ in self._parts for rule in publish.rules if rule.allow}

    def assume(self, rights: Iterable[Rights]) -> None:
        self._parts = [(one, *one.scopes(self.user, self.client_id)) for one in merged(rights)]
        publishing = [publish for _, publish, _, _ in self._parts if publish.rules]
        self.publish = publishing[0] if len(publishing) == 1 else AnyOf(publishing)
        self.admin = any(one.admin for one, *_ in self._parts)
        self.readings: dict[str | None, tuple[Reading, ...]] = {}
        """The cache of `reading`, by declared purpose."""

    def catch_up(self) -> Refusal | None:
        """Refreshes outdated rights. Returns a refusal if the connection is about to be closed."""
        return None if self.overdue is None else self.overdue(self)

    def reading(self, declared: str | None) -> tuple[Reading, ...]:
        """Returns what may be read for a purpose. One token's purposes never apply to another's topics."""
        self.catch_up()
        if len(self.readings) >= MAX_REMEMBERED_PURPOSES:
            self.readings.clear()
        self.readings[declared] = found = tuple(
            (subscribe, declared or rights.implied_purpose)
            for rights, _, subscribe, _ in self._parts
            if declared is None or rights.may_declare(declared)
        )
        return found

    def may_declare_within(self, purpose: str) -> bool:
        """Whether it may declare the purpose, or one below it."""
        return any(
            rights.may_declare(purpose) or descendants(rights.purposes, purpose) for rights, *_ in self._parts
        )

    def purposes_for(self, topic_filter: str, declared: str | None, qos: int = 0) -> list[str | None]:
        """The purposes that a subscription would read for. It is empty if there is nothing to read."""
        readings = self.reading(declared)
        return list(dict.fromkeys(purpose for scope, purpose in readings if scope.touches(topic_filter, qos)))

    def read_rights_on(self, topic_filter: str, declared: str | None) -> list[tuple[str | None, list[Rule]]]:
        """Returns the read rights on the filter, in a form that is equal for equivalent readers."""
        found = ((purpose, _in_order(scope, topic_filter)) for scope, purpose in self.reading(declared))
        readable = ((purpose, rules) for purpose, rules in found if any(rule.allow for rule in rules))
        return sorted(readable, key=repr)

    def reads_beyond(self, other: "Principal", topic_filter: str, declared: str | None) -> str | None:
        """A part of the filter that this principal may read, and for which the other has no right."""
        parts = (rule for scope, _ in self.reading(declared) for rule in scope.within(topic_filter))
        allowed = (rule.filter for rule in parts if rule.allow)
        return next((part for part in allowed if not other._was_granted(part, declared)), None)

    def _was_granted(self, topic_filter: str, declared: str | None) -> bool:
        rules = (rule for scope, _ in self.reading(declared) for rule in scope.rules)
        return any(rule.allow and contains(rule.filter, topic_filter) for rule in rules)

    def may_reserve(self, topic_filter: str) -> bool:
        self.catch_up()
        return self.admin or any(reserve.includes(topic_filter) for *_, reserve in self._parts)

    def lacks(self, right: str, topic: str) -> str:
        hint = "; a $ topic needs a right that names it" if topic[0] == "$" else ""
        if not hint and self.grants:
            hint = "; no token of this connection grants that action on that topic"
        return f"{self.name} has no right to {right} {quoted(topic)}{hint}"


def _in_order(scope: Scope, topic_filter: str) -> list[Rule]:
    return sorted(set(scope.within(topic_filter))) if scope.is_simple else list(scope.rules)
