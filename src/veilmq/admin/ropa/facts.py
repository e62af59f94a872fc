"""What a record is made from: a copy of the rules in force, and one snapshot of the store."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any

from sqlalchemy import Connection, select

from veilmq.admin.ropa.masking import Mask
from veilmq.audit import usage
from veilmq.policy.access.accounts import ANONYMOUS, IMPORTED_PATTERNS, OWN_ISSUER, Account, Status
from veilmq.policy.access.rights import ANY_PURPOSE, Rights
from veilmq.policy.consent.templates import Templates
from veilmq.policy.declarations import Declarations
from veilmq.policy.engine import Policy
from veilmq.policy.purposes.catalog import Catalog
from veilmq.policy.purposes.reservations import Reservation, Reservations
from veilmq.policy.views.view import View
from veilmq.store import schema
from veilmq.store.tables import bridges, discovery, webhooks


@dataclass(frozen=True, slots=True)
class Rules:
    """It is taken on the event loop, and can then be read on any thread."""

    declarations: Declarations
    catalog: Catalog
    reservations: list[Reservation]
    allow_without_reservation: bool
    prohibit_ancestors: bool
    views: list[View]
    accounts: list[Account]
    other_readers: dict[str, Rights]
    templates: Templates
    is_erased: Callable[[str], bool]
    observing: bool

    @classmethod
    def of(cls, policy: Policy) -> "Rules":
        return cls(
            policy.declarations,
            policy.subjects.catalog,
            list(policy.reservations.values()),
            policy.reservations.allow_without_reservation,
            policy.reservations.prohibit_ancestors,
            list(policy.views.values()),
            list(policy.directory.accounts.values()),
            dict(_other_readers(policy)),
            policy.subjects.template_history.ever,
            policy.subjects.is_erased,
            policy.observing,
        )


class Facts:
    def __init__(self, connection: Connection, rules: Rules, gateway: int) -> None:
        self.rules = rules
        self.reservations = Reservations(
            rules.reservations,
            allow_without_reservation=rules.allow_without_reservation,
            prohibit_ancestors=rules.prohibit_ancestors,
        )
        self.users = {
            one.name: one.rights
            for one in rules.accounts
            if one.status is Status.ACTIVE and one.name not in (ANONYMOUS, IMPORTED_PATTERNS)
        }
        self.bridges = bridges.of_all_gateways(connection, gateway)
        self.webhooks = webhooks.read(connection)
        self.deliveries = usage.deliveries(connection)
        self.subjects = usage.subjects_by_purpose(connection)
        self.audit_since = usage.complete_since(connection)
        self.ages = usage.Ages(connection)
        self.discovery: dict[str, Any] = discovery.read(connection) or {}
        bound = select(schema.bindings.c.filter).where(schema.bindings.c.subject.is_not(None))
        self.mask = Mask(
            self._ids(connection), _streamed(connection, bound), rules.templates, rules.is_erased
        )

    def _ids(self, connection: Connection) -> Iterator[str]:
        """The subjects on record, and the users whom a template makes subjects before they have any data."""
        yield from _streamed(connection, select(schema.subjects.c.name))
        for one in self.rules.accounts:
            for topic_filter in one.rights.filters:
                if {one.name, "${user}"}.intersection(self.rules.templates.names_in(topic_filter)):
                    yield one.name


def _streamed(connection: Connection, query: Any) -> Iterator[str]:
    """Fetching all rows in one call would keep the event loop from the GIL."""
    yield from connection.scalars(query.execution_options(yield_per=1000))


def _other_readers(policy: Policy) -> Iterator[tuple[str, Rights]]:
    if rights := policy.directory.anonymous_rights:
        yield ANONYMOUS, rights
    for name in policy.directory.issuers.keys() - {OWN_ISSUER}:  # A token may state rights of its own.
        yield f"tokens from {name}", Rights(subscribe=("#",), purposes=(ANY_PURPOSE,))
