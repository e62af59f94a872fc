"""Credentials and policies, as the authority signs them. docs/internals/blinded-wire.md is the specification."""

import os
import secrets
from collections.abc import Sequence
from typing import NamedTuple, Self

from veilmq.blind import bloom
from veilmq.blind.scope import Scope
from veilmq.crypto.hashing import derive
from veilmq.crypto.keys import Key
from veilmq.crypto.records import NONCE, TAG, BadRecord, Fields, unwrap

WRAP = NONCE + 32 + TAG
NO_KID = bytes(16)

_lot = secrets.SystemRandom()


def kid_of(event_key: bytes) -> bytes:
    return derive(event_key, "kid", size=16)


class Heading(NamedTuple):
    scope: bytes
    epoch: int
    direction: int
    party: bytes
    """A member's key, or an event type's id."""

    def packed(self) -> bytes:
        return self.scope + self.epoch.to_bytes(4) + self.direction.to_bytes(1) + self.party

    @classmethod
    def read(cls, fields: Fields) -> Self:
        return cls(fields.take(16), fields.number(4), fields.number(1), fields.take(32))


class CredentialRecord(NamedTuple):
    heading: Heading
    expiry: int
    subjects: list[int]

    def padded(self) -> Self:
        fillers = _padded_count(len(self.subjects), bloom.MAX_SUBJECTS) - len(self.subjects)
        subjects = [*self.subjects, *(bloom.noise(bloom.SUBJECT_ELEMENTS) for _ in range(fillers))]
        return self._replace(subjects=_lot.sample(subjects, len(subjects)))

    def signed(self, scope: Scope, authority: Key) -> bytes:
        fields = self.heading.packed(), self.expiry.to_bytes(8), len(self.subjects).to_bytes(2)
        return authority.record(scope.context("credential"), *fields, *map(bloom.to_bytes, self.subjects))

    @classmethod
    def read(cls, fields: Fields) -> Self:
        heading, expiry = Heading.read(fields), fields.number(8)
        subjects = [bloom.from_bytes(fields.take(bloom.SIZE)) for _ in _count(fields, bloom.MAX_SUBJECTS)]
        fields.end()
        if any(bits.bit_count() > bloom.MAX_SUBJECT_WEIGHT for bits in subjects):
            raise BadRecord("a credential has so many bits set that it would match what it should not")
        return cls(heading, expiry, subjects)


class Entry(NamedTuple):
    bits: int
    mask: int
    wrapped: bytes

    @property
    def need(self) -> int:
        return self.bits & ~self.mask


class PolicyRecord(NamedTuple):
    heading: Heading
    version: int
    kid: bytes
    entries: list[Entry]

    def padded(self, sizes: Sequence[int]) -> Self:
        """With entries that nobody satisfies, each the size of some real one."""
        entries = list(self.entries)
        while len(entries) < _padded_count(len(self.entries), bloom.MAX_RULES):
            wrapped = bytes(WRAP) if self.kid == NO_KID else os.urandom(WRAP)
            entries.append(Entry(*bloom.masked(bloom.noise(_lot.choice(sizes))), wrapped))
        return self._replace(entries=_lot.sample(entries, len(entries)))

    def signed(self, scope: Scope, authority: Key) -> bytes:
        fields = self.heading.packed(), self.version.to_bytes(4), self.kid, len(self.entries).to_bytes(2)
        entries = (bloom.to_bytes(one.bits) + bloom.to_bytes(one.mask) + one.wrapped for one in self.entries)
        return authority.record(scope.context("policy"), *fields, *entries)

    @classmethod
    def read(cls, fields: Fields) -> Self:
        heading, version, kid = Heading.read(fields), fields.number(4), fields.take(16)
        entries = [
            Entry(
                bloom.from_bytes(fields.take(bloom.SIZE)),
                bloom.from_bytes(fields.take(bloom.SIZE)),
                fields.take(WRAP),
            )
            for _ in _count(fields, bloom.MAX_RULES)
        ]
        fields.end()
        for entry in entries:
            if (
                entry.mask.bit_count() > bloom.MAX_MASK_WEIGHT
                or entry.need.bit_count() < bloom.MIN_NEED_WEIGHT
            ):
                raise BadRecord("a policy needs so few bits that it would admit whom it should not")
        return cls(heading, version, kid, entries)

    @property
    def wrap_context(self) -> bytes:
        return self.heading.scope + self.heading.epoch.to_bytes(4) + self.kid

    def event_key(self, keyring: Sequence[bytes]) -> bytes | None:
        context = self.wrap_context
        for entry in self.entries:
            for key in keyring:
                try:
                    if kid_of(found := unwrap(key, entry.wrapped, context)) == self.kid:
                        return found
                except BadRecord:
                    continue
        return None


def _padded_count(count: int, most: int) -> int:
    return min(most, 1 << (count - 1).bit_length())


def _count(fields: Fields, most: int) -> range:
    if not 1 <= (count := fields.number(2)) <= most:
        raise BadRecord(f"a record has from 1 to {most} conjunctions")
    return range(count)
