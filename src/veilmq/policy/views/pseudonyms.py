"""A pseudonym is a keyed digest of a value and its reader, under a random key of the value's subject.

Keys are stored under the keyed digest of the subject's id, so that making one stores no id.
"""

import hashlib
import secrets
from collections.abc import Callable, Iterable, Sequence
from typing import Final

from veilmq.policy.consent.devices import plain_address

MAX_VALUES: Final = 1000
"""The most values of one subject and reader whose pseudonyms are remembered, and recorded as issued."""
MAX_REMEMBERED: Final = 200_000
KEY_BYTES: Final = 32

Issued = dict[tuple[str, str, str], str]
"""By the subject's tag, the reader and the pseudonym: the field or level where it stood."""


def new_keys(tags: Iterable[str]) -> dict[str, bytes]:
    return {tag: secrets.token_bytes(KEY_BYTES) for tag in tags}


class Pseudonymiser:
    """Makes the pseudonyms of one reader for one subject, or for the subjects who share a message."""

    def __init__(self, owner: "Pseudonyms", keys: Iterable[bytes], reader: str, tags: Sequence[str]) -> None:
        self._owner = owner
        self._reader = reader
        self._tags = tags
        self._known: dict[str, str] = {}
        key = hashlib.blake2b(
            b"".join(sorted(keys)), digest_size=KEY_BYTES, person=b"veilmq subjects"
        ).digest()
        self._key = hashlib.blake2b(reader.encode(), key=key, person=b"veilmq reader").digest()

    def __call__(self, value: str, place: str) -> str:
        pseudonym = self._known.get(value)
        if pseudonym is None:
            plain = plain_address(value).encode()  # One device is spelt in many ways.
            digest = hashlib.blake2b(plain, key=self._key, digest_size=8, person=b"veilmq pseudonym")
            pseudonym = f"p-{digest.hexdigest()}"
            if len(self._known) < MAX_VALUES and len(value) <= 256:
                self._known[value] = pseudonym
                self._owner.remembered += 1
            if len(self._known) < MAX_VALUES and len(self._owner.issued) < MAX_REMEMBERED:
                for tag in self._tags:
                    self._owner.issued[tag, self._reader, pseudonym] = place
        return pseudonym


class Pseudonyms:
    def __init__(self, secret: bytes, keys: dict[str, bytes], tag_of: Callable[[str], str]) -> None:
        self.keys = keys
        """By the subject's tag."""
        self.issued: Issued = {}
        """The pseudonyms that readers have been given, and that the store has yet to record."""
        self.remembered = 0
        self._tag_of = tag_of
        self._key_of_nobody = hashlib.blake2b(
            key=secret, digest_size=KEY_BYTES, person=b"veilmq nobody"
        ).digest()
        self._ready: dict[tuple[str, tuple[str, ...], bool], Pseudonymiser] = {}

    def of(self, reader: str, subjects: tuple[str, ...], *, is_issued: bool) -> Pseudonymiser | None:
        """Returns None while a subject has no key. `is_issued` records the pseudonyms as given."""
        if self.remembered >= MAX_REMEMBERED:
            self.forget()
        found = self._ready.get((reader, subjects, is_issued))
        if found is None:
            tags = [self._tag_of(name) for name in subjects]
            if any(tag not in self.keys for tag in tags):
                return None
            keys = [self.keys[tag] for tag in tags] or [self._key_of_nobody]
            found = Pseudonymiser(self, keys, reader, tags if is_issued else ())
            self._ready[reader, subjects, is_issued] = found
            self.remembered += 1
        return found

    def lacking(self, subjects: Iterable[str]) -> list[str]:
        """The tags of the subjects who have no key."""
        return [tag for tag in map(self._tag_of, subjects) if tag not in self.keys]

    def add(self, keys: dict[str, bytes]) -> None:
        """If two gateways make a key for one subject, the first to be stored counts."""
        for tag, key in keys.items():
            self.keys.setdefault(tag, key)

    def destroy(self, tags: Iterable[str]) -> None:
        for tag in tags:
            self.keys.pop(tag, None)
        self.forget()

    def forget(self) -> None:
        self._ready, self.remembered = {}, 0

    def take_issued(self) -> Issued:
        issued, self.issued = self.issued, {}
        return issued
