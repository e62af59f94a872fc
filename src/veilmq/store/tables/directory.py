"""This module stores the users, the issuers and the revoked tokens."""

from collections.abc import Iterator, Sequence
from functools import cache
from typing import assert_never

from msgspec import json
from sqlalchemy import Connection, Select, select

from veilmq.policy.access import directory
from veilmq.policy.access.accounts import Account, Issuer, Password, Status
from veilmq.policy.access.directory import DirectoryChange, DirectoryState
from veilmq.policy.access.rights import Rights
from veilmq.store import rows
from veilmq.store.schema import accounts, issuers, revoked_tokens
from veilmq.store.tables import clock

BATCH = 500
CLOCK_ERROR = 86_400
"""A revocation outlives its token by this much running time, in case the clock is wrong."""


def prepare(connection: Connection) -> None:
    cutoff = clock.ago(connection, CLOCK_ERROR)
    connection.execute(revoked_tokens.delete().where(revoked_tokens.c.until < cutoff))


def read(connection: Connection) -> DirectoryState:
    variables = rows.read_variables(connection)
    return DirectoryState(
        closed=variables.get("closed", False),
        accounts={account.name: account for account in _accounts(connection, select(accounts))},
        issuers={
            row.name: json.decode(row.terms, type=Issuer) for row in connection.execute(select(issuers))
        },
        revoked_tokens={(row.issuer, row.id) for row in connection.execute(select(revoked_tokens))},
        signing_key=variables.get("signing_key"),
    )


def write(connection: Connection, change: DirectoryChange, revision: int) -> None:
    if directory.closes(change):
        rows.set_variable(connection, "closed", True)
    match change:
        case directory.PutAccounts(given):
            for start in range(0, len(given), BATCH):
                _put_accounts(connection, given[start : start + BATCH], revision)
        case directory.RemoveAccount(name):
            is_removable = accounts.c.status != Status.REVOKED
            connection.execute(accounts.delete().where(accounts.c.name == name, is_removable))
        case directory.PutIssuer(issuer, signing_key):
            rows.put(connection, issuers, name=issuer.name, terms=json.encode(issuer).decode())
            if signing_key:
                rows.set_variable(connection, "signing_key", signing_key)
        case directory.RemoveIssuer(name):
            rows.delete(connection, issuers, name=name)
        case directory.RevokeTokens(issuer_name, token_id, until):
            rows.put(connection, revoked_tokens, issuer=issuer_name, id=token_id, until=until)
        case _:
            assert_never(change)


def _accounts(connection: Connection, query: Select[*tuple[object, ...]]) -> Iterator[Account]:
    shared = cache(json.Decoder(Rights).decode)  # A fleet's devices mostly have the same rights.
    for row in connection.execute(query):
        password = Password(row.password_hash, row.password_id) if row.password_hash else None
        yield Account(
            row.name, shared(row.rights), password, Status(row.status), row.created, row.since, row.imported
        )


def _put_accounts(connection: Connection, given: Sequence[Account], revision: int) -> None:
    these = accounts.c.name.in_([account.name for account in given])
    earlier = {account.name: account for account in _accounts(connection, select(accounts).where(these))}
    settled = [directory.settled(account, earlier.get(account.name), revision) for account in given]
    connection.execute(accounts.delete().where(these))
    connection.execute(accounts.insert(), [_row(account) for account in settled])


def _row(account: Account) -> dict[str, object]:
    return {
        "name": account.name,
        "rights": json.encode(account.rights).decode(),
        "password_hash": account.password and account.password.hash,
        "password_id": account.password and account.password.id,
        "status": account.status,
        "created": account.created,
        "since": account.since,
        "imported": account.imported,
    }
