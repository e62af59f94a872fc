"""Keeps out of a queue what its reader can never have, so that it takes no room."""

from collections.abc import Sequence
from typing import Final

from veilmq.gate.records import Session, Subscription
from veilmq.gate.sessions import Sessions
from veilmq.mqtt.codes import Refusal
from veilmq.mqtt.packets import Publish
from veilmq.policy import verdicts
from veilmq.policy.accounts import Status
from veilmq.policy.engine import Policy, Via
from veilmq.policy.outcomes import Count, Outcome, Tally, bare
from veilmq.policy.principals import Method, Principal
from veilmq.policy.rights import ANY_PURPOSE, Rights
from veilmq.policy.stamps import Stamp

_EVERY_RIGHT: Final = Rights(subscribe=("#",), purposes=(ANY_PURPOSE,))
_FINAL_BY_STAMP: Final = frozenset(
    {
        verdicts.UNRESERVED,
        verdicts.NO_PURPOSE,
        verdicts.NOT_ALLOWED,
        verdicts.PROHIBITED,
        verdicts.PART_PROHIBITED,
    }
)
"""These are final if the stamp's terms say the same. A later reservation can be taken back."""
_FINAL: Final = frozenset(
    {
        verdicts.NOT_THEN,
        verdicts.NARROWED,
        verdicts.SUSPENDED_THEN,
        verdicts.REVOKED,
        verdicts.NO_CONSENT,
        verdicts.NO_CONSENT_THEN,
        verdicts.WITHDRAWN,
        verdicts.PART_WITHDRAWN,
        verdicts.ERASED,
        verdicts.SHUT,
        verdicts.PERSONAL,
    }
)


class Screen:
    """It leaves rights and credentials to the delivery, since a reader may come back with new ones."""

    def __init__(self, policy: Policy, sessions: Sessions, tally: Tally) -> None:
        self._policy = policy
        self._sessions = sessions
        self._tally = tally
        self._last_count: Count | None = None
        self._revision = policy.revision
        self._stand_ins: dict[str, Principal] = {}
        """For each user, a reader with every right."""

    def withholds(self, client_id: str, identifiers: Sequence[int], message: Publish) -> bool:
        session, stamp = self._sessions.get(client_id), message.stamp
        if session is None or stamp is None:
            return False
        refusal: Outcome | None = None
        for identifier in identifiers:
            via = session.by_identifier.get(identifier)
            outcome = None if via is None else self._final_refusal(session, via, message.topic, stamp)
            if outcome is None:
                return False
            refusal = refusal or outcome
        if refusal is not None:
            self._last_count = self._tally.add(refusal, self._last_count)
        return refusal is not None

    def _final_refusal(self, session: Session, via: Subscription, topic: str, stamp: Stamp) -> Outcome | None:
        reader = self._stand_in(session.owner)
        if reader is None:
            return bare(verdicts.SUSPENDED_THEN, session.owner, via.purpose)
        if via.purpose is not None:
            return self._judge(reader, via, topic, stamp)
        refusal: Outcome | None = None
        for purpose in self._implied_purposes(session):
            refusal = self._judge(reader, Via(via.filter, purpose, via.options), topic, stamp)
            if refusal is None:
                break
        return refusal

    def _judge(self, reader: Principal, via: Via, topic: str, stamp: Stamp) -> Outcome | None:
        outcome = self._policy.decide(reader, via, topic, stamp)
        verdict = outcome[0]
        is_final = not verdict.allowed and (
            verdict in _FINAL or (verdict in _FINAL_BY_STAMP and not stamp.terms.judge(via.purpose).allowed)
        )
        return outcome if is_final else None

    def _stand_in(self, name: str) -> Principal | None:
        """None for a user who is suspended or revoked."""
        if self._revision != self._policy.revision:
            self._revision, self._stand_ins = self._policy.revision, {}
        reader = self._stand_ins.get(name)
        if reader is None:
            account = self._policy.directory.accounts.get(name)
            if account and account.status is not Status.ACTIVE:
                return None
            self._stand_ins[name] = reader = Principal(name, Method.BUILT_IN)
            reader.assume([_EVERY_RIGHT])
            reader.since = account.since if account else 0
        return reader

    def _implied_purposes(self, session: Session) -> list[str | None]:
        """They depend on how the client logs in, so none are known until it has, since the start."""
        login = session.login
        if login is None:
            return []
        if session.expires_at is not None and session.login_revision != self._policy.revision:
            session.login_revision = self._policy.revision
            try:
                self._policy.directory.refresh(login, self._policy.time_of_day())
            except Refusal:
                return []
        return [purpose for _, purpose in login.readings.get(None) or login.reading(None)]
