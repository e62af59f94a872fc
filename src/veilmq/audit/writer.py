"""`AuditWriter` writes the audit. It runs on the store's writer thread, in the caller's transaction."""

from collections import Counter
from collections.abc import Callable, Iterable, Mapping, Sequence
from itertools import islice
from math import inf
from typing import Any, NamedTuple

from sqlalchemy import BigInteger, Connection, literal, select

from veilmq.audit import chain
from veilmq.audit.chain import Chain, Draft
from veilmq.audit.entries import Record, records_of
from veilmq.audit.keys import Signer
from veilmq.audit.redaction import redact
from veilmq.policy.access.accounts import Account
from veilmq.policy.consent.subject_changes import FinishErasure
from veilmq.policy.consent.templates import Templates
from veilmq.policy.outcomes import UNNAMED, Outcome, bare, for_each_subject
from veilmq.store import rows, schema
from veilmq.store.committer import CommittedChange
from veilmq.store.schema import audit_counts, audit_open_counts
from veilmq.store.shared import gateways
from veilmq.store.tables import subjects

MAX_FLOWS = 500_000
MAX_SUBJECT_BYTES = 2000
"""PostgreSQL cannot index a much longer id, and one publisher must not be able to stop the audit."""
RECORDS_AT_ONCE = 2000
"""The batch size for records. Handling a whole import's at once would hold the GIL too long."""
DAY = 86_400
_ADD_UP = "UPDATE SET last = excluded.last, count = audit_open_counts.count + excluded.count"


class Flow(NamedTuple):
    """What a count is about, apart from its subject. It gets one entry a day, which the counts refer to."""

    reader: str
    purpose: str | None
    reservation: str | None
    outcome: str
    reason: str


class AuditWriter:
    def __init__(
        self, connection: Connection, now: float, gateway: int = 0, signer: Signer | None = None
    ) -> None:
        self.gateway = gateway
        self._chain = Chain(connection, gateway, signer)
        self._flows: dict[Flow, int] = {}
        self._minute = int(now // 60)
        self._is_open = f"audit_is_open {gateway}" if gateway else "audit_is_open"
        self._own_rows = chain.of_gateway(audit_open_counts.c.flow, gateway)

    def start(self, connection: Connection, now: float, settings: Mapping[str, Any]) -> None:
        self._close(connection, [*self._crash(connection), Draft(chain.STARTED, settings)], now)
        rows.set_variable(connection, self._is_open, True)

    def stop(self, connection: Connection, now: float) -> None:
        self._close(connection, [Draft(chain.STOPPED, {})], now)

    def retire(self, connection: Connection, now: float) -> None:
        """Ends the chain of a gateway that is gone, and its last day, so that this can be pruned too."""
        self._close(connection, [*self._crash(connection), Draft(chain.DAY, {})], now)

    def of_gateway(self, connection: Connection, gateway: int, now: float) -> "AuditWriter":
        """Returns the writer of any gateway's chain. Writing to another's takes `LockScope.EVERYTHING`."""
        return self if gateway == self.gateway else AuditWriter(connection, now, gateway, self._chain.signer)

    def rotate_key(self, connection: Connection, by: str, now: float) -> str:
        """The new key signs every chain at once, so that no chain's end rests on a retired key."""
        public = self._chain.signer.rotate(connection)
        for gateway in chain.gateways_with_chains(connection):
            details = {"by": by, "public_key": public}
            self.of_gateway(connection, gateway, now).note(connection, chain.ROTATED, details, now)
        return public

    def prepare_export(self, connection: Connection, by: str, now: float) -> None:
        """Puts every gateway's counts so far into its chain, and records the export."""
        for gateway in chain.gateways_with_chains(connection):
            self.of_gateway(connection, gateway, now)._close_minutes(connection, now)
        self.note(connection, chain.EXPORTED, {"by": by}, now)

    def note(self, connection: Connection, kind: str, details: Mapping[str, Any], now: float) -> None:
        self.enter(connection, Draft(kind, details), now)

    def enter(self, connection: Connection, draft: Draft, now: float) -> None:
        self._chain.append(connection, [draft], now)

    def record_changes(
        self,
        connection: Connection,
        made: Sequence[CommittedChange],
        templates: Templates,
        now: float,
        users: Mapping[str, Account] | None = None,
    ) -> None:
        records = (
            Record(kind, details | {"by": by, "revision": revision}, name if erasing is None else erasing)
            for change, revision, by, erasing in made
            for kind, details, name in records_of(change, templates, users)
        )
        while some := list(islice(records, RECORDS_AT_ONCE)):
            refs = subjects.ensure(connection, {name for *_, name in some if name is not None})
            drafts = [
                Draft(kind, details, None if name is None else refs[name]) for kind, details, name in some
            ]
            self._chain.append(connection, drafts, now)
        for change, revision, by, _ in made:
            if not isinstance(change, FinishErasure):
                continue
            name = change.erasure.subject
            self.forget_flows()
            gateways.flag_missed_erasure(connection, revision)
            spares_name = change.erasure.spares_name
            redacted = redact(connection, name, spare_names=spares_name) if change.erasure.with_rules else {}
            # Each chain vouches for its own entries, since each is pruned by itself.
            for gateway in {self.gateway, *(number // chain.SPAN for number in redacted)}:
                own = {number: new for number, new in redacted.items() if number // chain.SPAN == gateway}
                author = "" if by == name and not spares_name else by
                details = {"by": author, "revision": revision, "redacted": own}
                if change.reference:
                    details["reference"] = change.reference
                self.of_gateway(connection, gateway, now).note(connection, chain.ERASED, details, now)

    def is_due(self, now: float) -> bool:
        return int(now // 60) != self._minute

    def record_counts(
        self,
        connection: Connection,
        counts: Mapping[Outcome, int],
        since: float,
        now: float,
        ended_at: Callable[[Outcome], float] = lambda _: inf,
    ) -> None:
        """Adds the deliveries between `since` and `now` to the current minute's rows."""
        if abs(since // 60 - self._minute) > 1:  # The clock has jumped, and no row may span that.
            self._close_minutes(connection, now)
        counts = for_each_subject(counts)
        if gateways.has_missed_erasure(connection, self.gateway):
            counts = _without_unknown_subjects(connection, counts)
        flows = {outcome: _flow_of(outcome) for outcome in counts}
        new = [flow for flow in dict.fromkeys(flows.values()) if flow not in self._flows]
        if new:
            numbers = self._chain.append(connection, [Draft(chain.FLOW, flow._asdict()) for flow in new], now)
            self._flows.update(zip(new, numbers, strict=True))
        names = {one for one in _subjects_in(counts) if len(one.encode()) <= MAX_SUBJECT_BYTES}
        refs = subjects.ensure(connection, names)
        added: Counter[tuple[int, ...]] = Counter()
        ends: dict[tuple[int, ...], int] = {}
        for outcome, count in counts.items():
            _, _, _, name, revision, _, _ = outcome
            nobody = chain.UNNAMED_SUBJECT if name == UNNAMED else chain.NO_SUBJECT
            ref = refs[name].ref if name in refs else nobody
            key = self._minute, ref, self._flows[flows[outcome]], revision
            added[key] += count
            ends[key] = int(max(since, min(now, ended_at(outcome))))
        counted = [(*key, int(since), ends[key], count) for key, count in added.items()]
        rows.insert(connection, audit_open_counts, counted, _ADD_UP)
        if self.is_due(now):
            self._close_minutes(connection, now)
            if int(now // DAY) != self._minute * 60 // DAY or len(self._flows) > MAX_FLOWS:
                self._flows = {}
                self.note(connection, chain.DAY, {}, now)
            self._minute = int(now // 60)

    def forget_flows(self) -> None:
        """Clears the cache of flow entries, after those were rolled back or redacted."""
        self._flows = {}

    def _crash(self, connection: Connection) -> list[Draft]:
        return [Draft(chain.CRASHED, {})] if rows.read_variable(connection, self._is_open) else []

    def _close(self, connection: Connection, last: list[Draft], now: float) -> None:
        self._close_minutes(connection, now)
        self._chain.append(connection, last, now)
        rows.set_variable(connection, self._is_open, False)

    def _close_minutes(self, connection: Connection, now: float) -> None:
        own = self._own_rows
        minute_column, *rest = audit_open_counts.c
        minutes = select(minute_column).where(own).distinct().order_by(minute_column)
        for minute in connection.scalars(minutes).all():
            counts = rows.fetch(connection, select(*rest).where(own, minute_column == minute))
            details = {"minute": minute, "rows": len(counts), "digest": chain.digest_of_counts(counts)}
            [number] = self._chain.append(connection, [Draft(chain.COUNTS, details)], now)
            closed = select(literal(number, BigInteger), *rest).where(own, minute_column == minute)
            connection.execute(audit_counts.insert().from_select(audit_counts.c.keys(), closed))
        people, today = schema.subjects.c, int(now // DAY)
        counted = people.ref.in_(select(audit_open_counts.c.subject).where(own))
        # One that is locked is being marked by another gateway.
        unmarked = select(people.ref).where(counted, people.counted_on < today)
        unmarked = unmarked.with_for_update(skip_locked=True)
        connection.execute(schema.subjects.update().where(people.ref.in_(unmarked)), {"counted_on": today})
        connection.execute(audit_open_counts.delete().where(own))


def _without_unknown_subjects(connection: Connection, counts: Mapping[Outcome, int]) -> Counter[Outcome]:
    """Drops unknown subjects and their reservations, since this gateway missed whose erasure it was."""
    known = subjects.find(connection, _subjects_in(counts))
    left: Counter[Outcome] = Counter()
    for outcome, count in counts.items():
        verdict, reader, purpose, name, *_ = outcome
        left[outcome if name is None or name in known else bare(verdict, reader, purpose)] += count
    return left


def _subjects_in(outcomes: Iterable[Outcome]) -> set[str]:
    return {name for _, _, _, name, *_ in outcomes if name is not None and name != UNNAMED}


def _flow_of(outcome: Outcome) -> Flow:
    verdict, reader, purpose, _, _, reservation, _ = outcome
    return Flow(reader, purpose, reservation, verdict.outcome, verdict.code)
