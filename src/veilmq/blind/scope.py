"""What everybody may know of a scope: one publisher's family of events, under one authority."""

from functools import cached_property

from veilmq.crypto.files import Document
from veilmq.crypto.hashing import derive
from veilmq.crypto.keys import Bytes16, PublicKey, member_id
from veilmq.policy.blinded.rules import control_topics


def scope_id(authority: bytes, salt: bytes) -> bytes:
    """The id vouches for the key, so nobody can claim another's scope."""
    return derive(authority, "scope", salt, size=16)


class Scope(Document, dict=True):
    FORMAT = "veilmq-scope"
    SECRET = False

    authority: PublicKey
    salt: Bytes16
    broker: str | None = None
    """Only a default for the commands."""

    @cached_property
    def id(self) -> bytes:
        return scope_id(self.authority.signing, self.salt)

    def context(self, label: str) -> bytes:
        return label.encode() + self.id

    def member_id(self, signing_key: bytes) -> bytes:
        return member_id(signing_key, self.id.hex())

    def type_id(self, topic_filter: str) -> bytes:
        return derive(self.id, "type", topic_filter)

    @property
    def requests(self) -> str:
        return f"{control_topics(self.id)}/r"

    def passes(self, signing_key: bytes) -> str:
        return f"{control_topics(self.id)}/m/{self.member_id(signing_key).hex()}"

    def policies(self, type_id: bytes) -> str:
        return f"{control_topics(self.id)}/t/{type_id.hex()}"
