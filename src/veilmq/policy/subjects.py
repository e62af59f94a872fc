"""The people whom data is about, and the third step of the decision."""

import hashlib
import unicodedata
from collections.abc import Callable
from typing import assert_never

from veilmq.policy import verdicts
from veilmq.policy.attribution import Bindings, Templates
from veilmq.policy.catalog import Basis, Footing
from veilmq.policy.consent import Consents, settled
from veilmq.policy.purposes import lineage
from veilmq.policy.subject_changes import (
    BeginErasure,
    ChangeCatalog,
    FinishErasure,
    PutBinding,
    PutConsents,
    SetTemplates,
    SubjectChange,
    SubjectsState,
    Tombstone,
)
from veilmq.policy.verdicts import Verdict

MAX_STRANGERS = 100_000
MAX_REMEMBERED_PURPOSES = 4096
_BY_CONSENT = Footing()


def folded(name: str) -> str:
    return unicodedata.normalize("NFKC", name).casefold()


class Subject:
    """It never changes: an act makes a new one."""

    __slots__ = ("consents", "erased_at", "name", "revision", "shut")

    def __init__(self, name: str, consents: Consents, tombstone: Tombstone) -> None:
        self.name = name
        self.consents = consents
        self.erased_at = tombstone.revision
        self.shut = tombstone.shut
        self.revision = max((one.revision for one in consents.values()), default=tombstone.revision)
        """Of the latest act. The audit counts each stretch between two acts apart."""


class Subjects:
    def __init__(self, state: SubjectsState, time_of_day: Callable[[], float]) -> None:
        self.catalog = state.catalog
        self.templates = Templates(state.templates)
        self.bindings = Bindings(state.bindings)
        self.unfinished = state.unfinished
        self._secret = state.secret
        self._tombstones = state.tombstones
        self._time_of_day = time_of_day
        self.known = {name: self._subject(name, consents) for name, consents in state.consents.items()}
        self.consent_count = sum(map(len, state.consents.values()))
        self._strangers: dict[str, Subject] = {}
        self._footings: dict[str, tuple[Footing, tuple[str, ...]]] = {}
        state.consents, state.bindings = {}, []

    def get(self, name: str) -> Subject:
        """One who has never acted has no record, and is a subject all the same."""
        if subject := self.known.get(name) or self._strangers.get(name):
            return subject
        if len(self._strangers) >= MAX_STRANGERS:
            self._strangers.clear()
        subject = self._subject(name, {})
        if len(name) <= 256:
            self._strangers[name] = subject
        return subject

    def look(self, name: str) -> Subject:
        """Like `get`, for another thread."""
        return self.known.get(name) or self._subject(name, {})

    def spelt_like(self, name: str) -> list[str]:
        """The other subjects in memory whose ids differ from this one only in letter case or Unicode form."""
        wanted = folded(name)
        return [one for one in self.known if one != name and folded(one) == wanted]

    def tag(self, name: str) -> str:
        """All that is kept of an erased subject: enough to know the id again, not to read it."""
        return hashlib.blake2b(name.encode(), key=self._secret, digest_size=16).hexdigest()

    def basis_for(self, subject: Subject, purpose: str) -> Basis:
        return Basis.CONSENT if subject.shut else self.catalog.footing(purpose).basis

    def objection(self, subject: Subject, purpose: str | None, revision: int) -> Verdict | None:
        """Why a message stamped at this revision may not be read for the purpose now."""
        if purpose is None:
            return verdicts.PERSONAL
        footing, steps = self._footings.get(purpose) or self._look_up(purpose)
        if subject.shut:
            footing = _BY_CONSENT
        if revision >= footing.always_since:
            return None
        for step in steps:
            if standing := subject.consents.get(step):
                break
        opposed = subject.erased_at or (standing and standing.opposed)
        if revision >= footing.unless_opposed_since and not opposed:
            return None
        if standing and standing.granted and (standing.until is None or self._time_of_day() < standing.until):
            return None if revision >= standing.since else verdicts.NO_CONSENT_THEN
        if footing.basis.always_passes or (footing.basis is not Basis.CONSENT and not opposed):
            return verdicts.NO_CONSENT_THEN
        if standing:
            return verdicts.CONSENT_EXPIRED if standing.granted else verdicts.WITHDRAWN
        return verdicts.SHUT if subject.shut else verdicts.NO_CONSENT

    def apply(self, change: SubjectChange, revision: int) -> None:
        match change:
            case ChangeCatalog(put, removed):
                self.catalog = self.catalog.after(put, set(removed), revision)
                self._footings.clear()
            case SetTemplates(templates):
                self.templates = Templates(templates)
            case PutBinding(binding):
                self.bindings.put(binding)
            case PutConsents(_, results):
                for name, consents in results.items():
                    self._forget(name)
                    self.known[name] = self._subject(name, settled(consents, revision))
                    self.consent_count += len(consents)
            case BeginErasure(erasure, tag, shut):
                self._tombstones[tag] = Tombstone(revision, shut)
                self.unfinished[erasure.subject] = erasure
                self.bindings.forget(erasure.subject)
                self._forget(erasure.subject)
            case FinishErasure(erasure):
                self.unfinished.pop(erasure.subject, None)
            case _:
                assert_never(change)

    def _subject(self, name: str, consents: Consents) -> Subject:
        tombstone = self._tombstones.get(self.tag(name)) if self._tombstones else None
        return Subject(name, consents, tombstone or Tombstone())

    def _forget(self, name: str) -> None:
        self._strangers.pop(name, None)
        if earlier := self.known.pop(name, None):
            self.consent_count -= len(earlier.consents)

    def _look_up(self, purpose: str) -> tuple[Footing, tuple[str, ...]]:
        if len(self._footings) >= MAX_REMEMBERED_PURPOSES:
            self._footings.clear()
        found = self._footings[purpose] = self.catalog.footing(purpose), tuple(lineage(purpose))
        return found
