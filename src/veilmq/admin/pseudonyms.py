"""`PseudonymAdmin` shows an operator what a reader gets in place of names. The audit records each look."""

import asyncio
from collections.abc import Iterator
from functools import partial
from typing import NamedTuple

from sqlalchemy import Connection

from veilmq.admin.context import AdminContext
from veilmq.audit.chain import Draft
from veilmq.audit.service import AuditedStore
from veilmq.errors import NotFound, quoted
from veilmq.mqtt.topics import has_wildcard
from veilmq.policy.consent.subject_changes import PutPseudonymKeys
from veilmq.policy.explain import Explanation
from veilmq.policy.payload_trial import PayloadTrial
from veilmq.policy.views.pseudonyms import new_keys
from veilmq.store.tables import pseudonyms, subjects

LOOKED_UP = "pseudonym.looked-up"


class Pseudonym(NamedTuple):
    pseudonym: str
    value: str | None
    """What it replaces, if that stands in one of the subject's bindings or templates."""
    place: str
    first_given: int | None


class PseudonymAdmin:
    def __init__(self, context: AdminContext, store: AuditedStore) -> None:
        self._context = context
        self._subjects = context.policy.subjects
        self._store = store

    async def look_up(self, subject: str, reader: str, by: str) -> list[Pseudonym]:
        """Lists those that the reader has been given, and those that it would get for their bindings."""
        tag = self._subjects.tag(subject)
        if not (self._subjects.is_known(subject) or tag in self._subjects.pseudonyms.keys):
            raise NotFound(f"there is no record of {quoted(subject)}: check the spelling")
        expected = dict(self._expected(subject))
        if expected:
            await self._make_keys(self._subjects.pseudonyms.lacking([subject]))
        await self._store.flush()
        issued = await self._store.read(partial(pseudonyms.issued_for, tag=tag))
        await self._note(reader, by, [subject])
        found: dict[str, Pseudonym] = {}
        values: dict[str, str] = {}
        if pseudonymise := self._subjects.pseudonyms.of(reader, (subject,), is_issued=False):
            values = {pseudonymise(one, ""): one for one in self._names_of(subject)}
            for value, place in expected.items():
                found[pseudonymise(value, "")] = Pseudonym(pseudonymise(value, ""), value, place, None)
        for one in issued:
            if one.reader == reader:
                found[one.pseudonym] = Pseudonym(
                    one.pseudonym, values.get(one.pseudonym), one.place, one.first
                )
        return sorted(found.values(), key=lambda one: (one.place, one.value or "", one.pseudonym))

    async def try_payload(self, explanation: Explanation, payload: bytes, by: str) -> Explanation:
        """Adds to an explanation what the reader would get of this payload."""
        trial = PayloadTrial(self._context.policy, explanation, payload)
        while not trial.advance():
            await self._make_keys(trial.keyless)
            await asyncio.sleep(0)
        if trial.pseudonymised:
            await self._note(explanation.reader.name, by, trial.pseudonymised)
        return trial.explanation()

    def _expected(self, subject: str) -> Iterator[tuple[str, str]]:
        """Yields the values that the views in force would replace, each with its place."""
        policy = self._context.policy
        for topic_filter in self._filters_of(subject):
            levels = topic_filter.split("/")
            for number in policy.view_history.replaced_levels(topic_filter):
                if number <= len(levels) and not has_wildcard(levels[number - 1]):
                    yield levels[number - 1], f"level {number}"
        if any(view.pseudonymise for view in list(policy.views.values())):
            yield from (
                (one.device, "device id") for one in self._subjects.bindings.of(subject) if one.device
            )

    def _filters_of(self, subject: str) -> list[str]:
        bound = (one.filter for one in self._subjects.bindings.of(subject) if not (one.device or one.is_void))
        return [*bound, *self._subjects.templates.filters_of(subject)]

    def _names_of(self, subject: str) -> set[str]:
        devices = (one.device for one in self._subjects.bindings.of(subject) if one.device)
        return {subject, *devices, *(level for one in self._filters_of(subject) for level in one.split("/"))}

    async def _make_keys(self, tags: list[str]) -> None:
        if tags:
            await self._context.confirm(PutPseudonymKeys(new_keys(tags)))

    async def _note(self, reader: str, by: str, names: list[str]) -> None:
        """Each entry is its subject's, so it is part of their record and goes with their erasure."""

        def write(connection: Connection) -> None:
            refs = subjects.find(connection, names)
            for name in names:
                self._store.note(connection, Draft(LOOKED_UP, {"reader": reader, "by": by}, refs.get(name)))

        await self._store.write(write)
