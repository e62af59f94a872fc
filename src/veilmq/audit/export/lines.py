"""The lines of an export, in version 1 of its format. Digests, keys and signatures are in hex."""

from typing import Annotated, Any

from msgspec import Meta, Struct, json

from veilmq.audit.keys import PublicKey

FORMAT, VERSION = "veilmq audit export", 1
MAX_LINE = 1 << 20

Number = Annotated[int, Meta(ge=0)]


class Header(Struct):
    format: str
    version: int
    at: Number
    entries: Number
    chains: Number
    keys: Annotated[list[PublicKey], Meta(min_length=1)]


class ChainStart(Struct):
    """The entry that a chain goes on from, which is the last pruned one, and the checkpoint on its end."""

    chain: Number
    after: Number
    after_link: str
    last: Number
    at: Number
    link: str
    signature: str


class Entry(Struct, omit_defaults=True):
    """It has either its whole `body`, or the body's `digest` and whatever can be `shown` of it."""

    entry: Number
    at: Number
    kind: str
    subject: int | None
    body: str | None = None
    digest: str | None = None
    shown: dict[str, Any] | None = None
    redacted: bool = False


def encoded(value: object) -> bytes:
    return json.encode(value) + b"\n"


def signed(file_digest: bytes) -> bytes:
    """The message of the last line's signature, given the SHA-256 of all the bytes before that line."""
    return json.encode([FORMAT, VERSION, file_digest.hex()])
