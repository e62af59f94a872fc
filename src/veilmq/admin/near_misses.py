"""These checks refuse consent events with a misspelt subject or purpose, which would protect nobody."""

import asyncio
import re
from collections.abc import Collection, Iterable, Iterator
from functools import cache
from itertools import chain, combinations, islice
from unicodedata import normalize

from sqlalchemy import Connection, select

from veilmq.audit.service import AuditedStore
from veilmq.errors import quoted, refused
from veilmq.pacing import Sharded, empty, in_turns
from veilmq.policy.access.accounts import MAX_NAME_LENGTH
from veilmq.policy.consent.states import ConsentAction, ConsentEvent, Consents, state_for
from veilmq.policy.consent.subject_table import folded
from veilmq.policy.consent.subjects import Subjects
from veilmq.policy.engine import Policy
from veilmq.policy.purposes.catalog import Basis
from veilmq.policy.purposes.paths import check_purpose, descendants
from veilmq.policy.purposes.spelling import Spellings, Vocabulary, is_typo_of, readable_purposes, spellings_of
from veilmq.store import rows, schema
from veilmq.store.tables.subjects import find

MAX_SPELLINGS = 1024
"""The most spellings tried for one id: all for up to 10 letters, and those with two capitals for up to 44."""
MAX_SPELLINGS_IN_ALL = 256 * MAX_SPELLINGS
MIN_SPELLINGS = 4
MAX_UNKNOWN_PURPOSES = 1000
PAGE = 10_000
_BETWEEN_IDS = re.compile(r"\s*[,;/]\s*")


async def check_subject_spelling(subjects: Subjects, store: AuditedStore, name: str) -> None:
    """Refuses an id that is not known itself, if one in another letter case is, or a part of it is."""
    parts = _BETWEEN_IDS.split(name)
    is_list = len(parts) > 1 and not subjects.is_known(name)
    if is_list and (known := next(filter(subjects.is_known, parts), None)):
        raise refused(near_miss_of_subject(name, known))
    if meant := (await misspelt_subjects(subjects, store, [name])).get(name):
        raise refused(near_miss_of_subject(name, meant))


def near_miss_of_subject(name: str, meant: str) -> str:
    if normalize("NFC", name) == normalize("NFC", meant):
        return f"{name!a} is the subject {meant!a} in another Unicode form: write it in that one"
    return (
        f"there is no subject {quoted(name)}, and ids are exact: did you mean {quoted(meant)}? "
        "If it is another person, say so with --new-subject"
    )


async def misspelt_subjects(subjects: Subjects, store: AuditedStore, names: Iterable[str]) -> dict[str, str]:
    """Maps each misspelt id to the likely one. Two new ids can be misspellings of each other."""
    new, first_indexes = [], Sharded[str, int]()
    async for index, name in in_turns(enumerate(names)):
        is_new = name not in subjects.known and first_indexes.setdefault(name, index) == index
        if is_new and len(name) <= MAX_NAME_LENGTH and name.isprintable():
            new.append(name)
    async for shard in in_turns(first_indexes.shards):
        shard.clear()
    if not new:
        return {}
    stored = await store.read(lambda connection: _stored_like(connection, new))
    return await asyncio.to_thread(_misspelt, subjects, new, stored)


def _misspelt(subjects: Subjects, names: list[str], stored: set[str]) -> dict[str, str]:
    tries = max(MIN_SPELLINGS, min(MAX_SPELLINGS, MAX_SPELLINGS_IN_ALL // len(names)))
    first_seen, found = Sharded((folded(one), one) for one in stored), {}
    for name in names:
        earlier = first_seen.setdefault(folded(name), name)
        if name in stored or subjects.bindings.of(name) or subjects.peek(name).erased_at:
            continue
        # Only a digest of an erased id is kept, so each spelling has to be tried.
        erased = (one for one in islice(_spellings(name), tries) if subjects.peek(one).erased_at)
        meant = next(chain(subjects.spelt_like(name), erased), earlier)
        # An id that has only been seen in a topic is known by being spelt like the other.
        if meant != name and name not in subjects.spelt_like(meant):
            found[name] = meant
    empty(*first_seen.shards)
    return found


def _stored_like(connection: Connection, names: Collection[str]) -> set[str]:
    """Returns the stored ids that are spelt like these. For many ids, a table scan is cheaper."""
    if len(names) * MAX_SPELLINGS <= MAX_SPELLINGS_IN_ALL:
        tried = {one for name in names for one in islice(_spellings(name), MAX_SPELLINGS)}
        return set(find(connection, tried))
    table, found, last = schema.subjects, set[str](), -1
    wanted = Sharded((folded(name), True) for name in names)
    query = select(table.c.ref, table.c.name).order_by(table.c.ref).limit(PAGE)
    while page := rows.fetch(connection, query.where(table.c.ref > last)):
        found.update(name for _, name in page if wanted.get(folded(name), False))
        last = max(ref for ref, _ in page)
    empty(*wanted.shards)
    return found


def _spellings(name: str) -> Iterator[str]:
    """The id in other letter cases and Unicode forms, with the likeliest first."""
    usual = dict.fromkeys([name, name.lower(), name.upper(), name.title(), name.capitalize(), folded(name)])
    yield from usual
    if not name.isascii():
        yield from (normalize(form, one) for one in usual for form in ("NFC", "NFD"))
    lower = name.lower()
    letters = [index for index, char in enumerate(lower) if char != char.upper()]
    for count in range(1, len(letters)):
        for capitals in combinations(letters, count):
            chars = list(lower)
            for index in capitals:
                chars[index] = chars[index].upper()
            yield "".join(chars)


async def check_purpose_spelling(policy: Policy, event: ConsentEvent) -> None:
    """Refuses a purpose that is not known itself, if one that is spelt almost the same is."""
    consents, purpose = policy.subjects.peek(event.subject).consents, check_purpose(event.purpose)
    granted = [one for one, state in consents.items() if state.granted]
    if purpose in granted or purpose in policy.subjects.catalog.listings:
        return

    def check() -> None:
        is_person = policy.subjects.is_known(purpose) and not policy.subjects.is_known(event.subject)
        purposes = chain(policy.subjects.peek(purpose).consents, readable_purposes(policy))
        if is_person and event.subject in purposes:
            raise refused(
                f"{purpose!r} is a subject and {quoted(event.subject)} a purpose: give the subject first. "
                "If it is meant as it stands, say so with --new-purpose"
            )
        if purpose not in readable_purposes(policy):
            readable = spellings_of(chain(granted, readable_purposes(policy)))
            known = Vocabulary(readable, spellings_of(chain(consents, restricted_purposes(policy))))
            PurposeCheck(policy, known).check(event, consents)

    await asyncio.to_thread(check)


def restricted_purposes(policy: Policy) -> Iterator[str]:
    """The purposes of views and prohibitions. A misspelling in one of those can have gone unnoticed."""
    yield from (purpose for _, purpose in list(policy.views))
    for reservation in policy.reservations.values():
        yield from reservation.purposes.prohibited


class PurposeCheck:
    """This checks the purposes of consent events against the known ones, and caches each answer."""

    def __init__(self, policy: Policy, known: Vocabulary, granted_in_file: Spellings | None = None) -> None:
        self._policy = policy
        self._known = known
        self._with_grants = Vocabulary(*known.sources, granted_in_file or {})
        self._problem = cache(self._find_problem)
        self._similar = cache(self._find_similar)

    def check(self, event: ConsentEvent, consents: Consents) -> None:
        purpose, is_grant = event.purpose, event.deed is ConsentAction.GRANTED
        problem = self._problem(purpose, is_grant)
        if not problem and not is_grant and not self._with_grants.spellings(purpose):
            meant = next((one for one in self._similar(purpose) if self._is_open(one, consents)), None)
            problem = meant and f"there is no purpose {purpose!r}: did you mean {meant!r}?"
        if problem:
            raise refused(f"{problem} If it is a purpose of its own, say so with --new-purpose")

    def _find_problem(self, purpose: str, is_grant: bool) -> str | None:
        if meant := self._known.meant_by(purpose):
            return f"there is no purpose {purpose!r}, and letter case counts: did you mean {meant[0]!r}?"
        parts = (self._known if is_grant else self._with_grants).parts_of(purpose)
        are_known = [bool(self._with_grants.spellings(part)) for part in parts]
        # A grant of `market research` can do no harm, but a withdrawal of `marketing ads` can.
        if any(are_known) and (all(are_known) or not is_grant):
            return f"{purpose!r} looks like several purposes: record each by itself."
        return None

    def _find_similar(self, purpose: str) -> list[str]:
        if self._similar.cache_info().currsize >= MAX_UNKNOWN_PURPOSES:
            raise refused(f"over {MAX_UNKNOWN_PURPOSES} purposes are unknown: add them to the catalog first")
        return sorted(one for one in self._with_grants if is_typo_of(purpose, one))

    def _is_open(self, purpose: str, consents: Consents) -> bool:
        """Whether the subject's data flows for the purpose, and a withdrawal would stop that."""
        basis = self._policy.subjects.catalog.effective_basis(purpose).basis
        if any(consents[one].granted for one in descendants(consents, purpose)):
            return True
        if state := state_for(consents, purpose):
            return state.granted
        return basis is not Basis.CONSENT and not basis.always_passes
