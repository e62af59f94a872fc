"""This module decides whether a user or reader that has a subject's id as its name is that subject.

An officer can make any name a subject and bind any filter to it, so the audit has a say as well as the rules.
"""

from collections.abc import Iterator
from functools import partial
from typing import Any

from msgspec import json
from sqlalchemy import Connection, select

from veilmq.admin.erasure.rules import acts_only_as_subject
from veilmq.audit.redaction import mentions
from veilmq.audit.reports import ReportFilter, report
from veilmq.audit.service import AuditedStore
from veilmq.policy.access.accounts import ANONYMOUS, BRIDGE
from veilmq.policy.engine import Policy
from veilmq.store.schema import audit_entries

_PRINCIPAL_FIELDS = "by", "reader", "user", "consumer", "owner"


async def is_only_theirs(policy: Policy, store: AuditedStore, name: str) -> bool:
    """Flush the store first, so that the latest deliveries count."""
    of_issuers = (f"{issuer}:" for issuer in policy.directory.issuers if issuer)
    if name == ANONYMOUS or name.startswith((BRIDGE, *of_issuers)):
        return False
    account = policy.directory.accounts.get(name)
    if account is None:
        return not await store.read(partial(_was_a_principal, name=name))
    return acts_only_as_subject(policy, account) and not await store.read(partial(_did_more, name=name))


def _was_a_principal(connection: Connection, name: str) -> bool:
    return any(name in map(one.get, _PRINCIPAL_FIELDS) for one in _mentioning(connection, name))


def _did_more(connection: Connection, name: str) -> bool:
    """Whether the user has been an admin, has had a role, or has got another subject's data."""
    own = (one for one in _mentioning(connection, name) if one.get("user") == name)
    if any(one.get("admin") or one.get("roles") for one in own):
        return True
    lines = report(connection, ReportFilter(reader=name))
    return any(line.delivered and line.subject not in (name, None) for line in lines)


def _mentioning(connection: Connection, name: str) -> Iterator[dict[str, Any]]:
    query = select(audit_entries.c.body).where(audit_entries.c.subject.is_(None), mentions(connection, name))
    return map(json.decode, connection.scalars(query).all())
