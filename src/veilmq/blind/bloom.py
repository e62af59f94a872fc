"""Blinded Bloom filters. Only the authority makes them, since it alone has the epoch's secret."""

import os
from collections.abc import Iterable, Sequence
from hashlib import blake2b
from struct import unpack

from veilmq.blind.attributes import Attribute, Conjunction
from veilmq.crypto.hashing import derive

BITS, HASHES = 4096, 32
SIZE = BITS // 8
SUBJECT_ELEMENTS, MASK_ELEMENTS = 32, 8
MAX_SUBJECT_WEIGHT, MAX_MASK_WEIGHT, MIN_NEED_WEIGHT = 1024, 256, 16
MAX_SUBJECTS, MAX_RULES = 50, 64
READING, ACCEPTING = 0, 1
"""The directions: who may read an event, and whose events a reader accepts."""


def element(alias: bytes) -> int:
    """Returns an alias's bits. They are independent, since double hashing gives many false accepts."""
    bits = 0
    for position in unpack(">32H", blake2b(alias).digest())[:HASHES]:
        bits |= 1 << position % BITS
    return bits


def noise(count: int) -> int:
    return union(element(os.urandom(32)) for _ in range(count))


def union(elements: Iterable[int]) -> int:
    bits = 0
    for one in elements:
        bits |= one
    return bits


def to_bytes(bits: int) -> bytes:
    return bits.to_bytes(SIZE, "little")


def from_bytes(data: bytes) -> int:
    return int.from_bytes(data, "little")


def masked(bits: int) -> tuple[int, int]:
    """A rule's filter, and its mask."""
    while (bits & ~(mask := noise(MASK_ELEMENTS))).bit_count() < MIN_NEED_WEIGHT:
        pass
    return bits | mask, mask


def matches(subject: int, rule: tuple[int, int]) -> bool:
    bits, mask = rule
    need = bits & ~mask
    return need & subject == need


def matched_indices(indexed: Sequence[int], rule: tuple[int, int]) -> list[int] | None:
    """Which of a subject's attributes the rule uses, or None if it does not match. See `Encoder.indexed`."""
    whole, *without_each = indexed
    if not matches(whole, rule):
        return None
    return [index for index, subject in enumerate(without_each) if not matches(subject, rule)]


class Encoder:
    def __init__(self, epoch_secret: bytes, direction: int) -> None:
        self._secret, self._direction = epoch_secret, direction
        self._elements: dict[Attribute, int] = {}

    def alias(self, attribute: Attribute) -> bytes:
        return derive(self._secret, "alias", self._direction, attribute.encoded())

    def subject(self, attributes: Iterable[Attribute]) -> int:
        """Returns a subject's filter, padded to 32 elements to hide the number of attributes."""
        elements = [self._element(attribute) for attribute in attributes]
        return union(elements) | noise(SUBJECT_ELEMENTS - len(elements))

    def indexed(self, attributes: Sequence[Attribute]) -> list[int]:
        """Returns the subject's filter, and then 32 that each leave out one attribute."""
        without_each = ([*attributes[:index], *attributes[index + 1 :]] for index in range(SUBJECT_ELEMENTS))
        return [self.subject(some) for some in (attributes, *without_each)]

    def rule(self, conjunction: Conjunction) -> tuple[int, int]:
        if not conjunction:
            raise ValueError("an empty conjunction would admit everybody")
        return masked(union(map(self._element, conjunction)))

    def _element(self, attribute: Attribute) -> int:
        if attribute not in self._elements:
            self._elements[attribute] = element(self.alias(attribute))
        return self._elements[attribute]
