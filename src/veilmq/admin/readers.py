"""`Readers` finds the connections and the stored sessions of all gateways, each with its login."""

import asyncio
from collections.abc import Iterable
from contextlib import suppress
from functools import partial
from typing import NamedTuple

from msgspec import DecodeError, Struct, msgpack
from sqlalchemy import Connection

from veilmq.audit.service import AuditedStore
from veilmq.errors import Refusal
from veilmq.mqtt.packets import Options
from veilmq.mqtt.topics import has_wildcard, stem_of
from veilmq.pacing import in_turns
from veilmq.policy.access.accounts import Grant, Status
from veilmq.policy.access.principals import Method, Principal
from veilmq.policy.access.rights import READ_EVERYTHING
from veilmq.policy.engine import Policy
from veilmq.sessions.model import Session, Subscription
from veilmq.store.peers import MAX_QUESTION, Peers
from veilmq.store.shared import claims
from veilmq.store.tables import sessions

MAX_STEMS = 100


class Reader(NamedTuple):
    session: Session
    login: Principal | None
    """The principal of its connection. None while it is offline."""
    is_here: bool = False
    """Whether it is connected to this gateway, which keeps its rights current."""

    def stand_in(self, policy: Policy) -> Principal:
        """A copy of its login, with no rights yet. An offline client is taken to return as it left."""
        session = self.session
        if self.login is not None:
            return self.login.copy()
        if session.login is not None and session.login.grants:
            principal = session.login.copy()
            principal.method = Method.CERTIFICATE if principal.method is Method.PASSWORD else principal.method
            return principal
        principal = policy.directory.stand_in(session.owner, session.client_id)
        principal.grants, principal.holder = {one.id: one for one in session.grants}, session.holder
        return principal

    def log_in(self, policy: Policy, principal: Principal) -> None:
        """Gives a stand-in its rights. Raises `Refusal` if it may not connect."""
        starts = (one.not_before for one in principal.grants.values())
        policy.directory.refresh(principal, policy.time_of_day() if self.login else max(starts, default=0))
        policy.directory.check_client_id(principal)

    def principal_in(self, policy: Policy) -> Principal:
        """Its rights under these users. If only its next token can tell them, it has every right."""
        if self.is_here and self.login is not None:
            return self.login
        principal = self.stand_in(policy)
        with suppress(Refusal):
            self.log_in(policy, principal)
        if self.is_unknown(policy):
            principal.assume([READ_EVERYTHING])
        return principal

    def is_unknown(self, policy: Policy) -> bool:
        """Whether it has not connected since the start, and gets its rights from a token."""
        session, directory = self.session, policy.directory
        if self.login or session.login or session.grants or not directory.may_return(session.owner):
            return False
        if account := directory.accounts.get(session.owner):
            return account.status is Status.ACTIVE and not (account.password or account.rights.subscribe)
        return directory.stand_in(session.owner, "").method is Method.TOKEN


class Wanted(Struct, frozen=True):
    """A session is wanted if it meets any of these."""

    stems: tuple[str, ...] = ()
    """A filter of its may have topics that start so."""
    users: frozenset[str] = frozenset()
    client_ids: frozenset[str] = frozenset()
    everyone: bool = False

    def has(self, session: Session) -> bool:
        if self.everyone or session.owner in self.users or session.client_id in self.client_ids:
            return True
        for one in session.by_name.values() if self.stems else ():
            if one.filter.startswith(self.stems):
                return True
            if has_wildcard(one.filter):
                own = stem_of(one.filter)
                if any(stem.startswith(own) for stem in self.stems):
                    return True
        return session.adopted and bool(self.stems)


EVERYONE = Wanted(everyone=True)


class Found(NamedTuple):
    readers: list[Reader]
    is_complete: bool
    """False if another gateway did not answer."""


class _Connected(Struct, array_like=True):
    """A connection, as one gateway describes it to another."""

    client_id: str
    name: str
    method: Method
    user: str
    password_id: str
    account_created: int | None
    grants: list[Grant]
    holder: bytes | None
    adopted: bool
    subscriptions: list[tuple[str, str, str | None, int]]
    refused: dict[str, tuple[str | None, str]] | None

    @classmethod
    def of(cls, session: Session, login: Principal) -> "_Connected":
        subscriptions = [
            (one.name, one.filter, one.purpose, one.options.qos) for one in session.by_name.values()
        ]
        identity = login.name, login.method, login.user, login.password_id, login.account_created
        grants = list(login.grants.values())
        return cls(
            session.client_id,
            *identity,
            grants,
            login.holder,
            session.adopted,
            subscriptions,
            session.refused,
        )

    def reader(self) -> Reader:
        login = Principal(
            self.name, self.method, self.client_id, password_id=self.password_id, user=self.user
        )
        login.grants, login.holder = {one.id: one for one in self.grants}, self.holder
        login.account_created = self.account_created
        session = Session(self.client_id, self.name, adopted=self.adopted, refused=self.refused)
        for number, (name, topic_filter, purpose, qos) in enumerate(self.subscriptions, 1):
            session.add(Subscription(topic_filter, purpose, Options(qos), name, name, number, None))
        return Reader(session, login)


class Readers:
    def __init__(self, sessions: Iterable[Session], peers: Peers, shared_store: AuditedStore | None) -> None:
        self._sessions = sessions
        self._peers = peers
        self._store = shared_store
        peers.answer = self._answer

    async def find(self, wanted: Wanted) -> Found:
        """Returns them in the order of their client ids."""
        if len(wanted.stems) > MAX_STEMS or len(msgpack.encode(wanted)) > MAX_QUESTION:
            wanted = EVERYONE
        stored, (answers, is_complete) = await asyncio.gather(
            self._stored(wanted), self._peers.ask(msgpack.encode(wanted))
        )
        found = {one.client_id: Reader(one, None) for one in stored}
        for answer in answers:
            try:
                connected = await asyncio.to_thread(msgpack.decode, answer, type=list[_Connected])
            except DecodeError:  # That gateway runs another release.
                connected, is_complete = [], False
            found |= {one.client_id: one.reader() async for one in in_turns(connected)}
        for reader in await self._here(wanted):
            earlier = found.get(reader.session.client_id)
            if reader.login or not (earlier and earlier.login):
                found[reader.session.client_id] = reader
        return Found([found[client_id] for client_id in sorted(found)], is_complete)

    async def _here(self, wanted: Wanted) -> list[Reader]:
        return [
            Reader(one, one.login, True) if one.expires_at is None and one.login else Reader(one, None)
            async for one in in_turns(list(self._sessions))
            if wanted.has(one)
        ]

    async def _stored(self, wanted: Wanted) -> list[Session]:
        return await self._store.read(partial(_read, wanted)) if self._store else []

    async def _answer(self, question: bytes) -> bytes:
        readers = in_turns(await self._here(msgpack.decode(question, type=Wanted)))
        return msgpack.encode([_Connected.of(one.session, one.login) async for one in readers if one.login])


def _read(wanted: Wanted, connection: Connection) -> list[Session]:
    if wanted.everyone:
        return sessions.read(connection)
    return claims.stored_for(connection, wanted.stems, wanted.users, wanted.client_ids)
