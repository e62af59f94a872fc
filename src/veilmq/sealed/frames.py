"""Frames: each holds one encrypted cell of one topic. See docs/internals/sealed-wire.md."""

import os
from enum import IntEnum
from hashlib import blake2b
from struct import Struct
from typing import NamedTuple

from veilmq.crypto.hashing import derive, prefixed
from veilmq.crypto.keys import Key
from veilmq.crypto.records import NONCE, SIGNATURE, VERSION, BadRecord, decrypt, encrypt, verify

NAME, HINT = 16, 8
NO_KEY = bytes(32)
MAX_SEQ = (1 << 63) - 1

_HEADER = Struct(f">cIQQ{NONCE}s{HINT}s")
_BODY = Struct(">BQQQI")


class Kind(IntEnum):
    COVER = 0
    MESSAGE = 1
    FRAGMENT = 2
    SNAPSHOT = 3


class Header(NamedTuple):
    """A frame's cleartext header. It can be trusted only once the frame has been opened."""

    gen: int
    idx: int
    seq: int
    nonce: bytes
    hint: bytes

    @classmethod
    def of(cls, frame: bytes) -> "Header":
        if len(frame) < _HEADER.size or frame[:1] != VERSION:
            raise BadRecord("it is not a frame of this version")
        header = cls(*_HEADER.unpack_from(frame)[1:])
        if header.seq > MAX_SEQ:
            raise BadRecord("its number is out of range")
        return header


class Body(NamedTuple):
    kind: int
    fseq: int
    mseq: int
    time_ms: int
    length: int
    """The length of the whole message, repeated in each fragment."""
    cell: bytes


class Cipher:
    """The keys of one topic in one generation."""

    def __init__(self, sid: bytes, data_key: bytes, name_key: bytes) -> None:
        self._sid = sid
        self._key, self._hint_key = derive(data_key, "enc", sid), derive(data_key, "hint", sid)
        # A reader may try a thousand topics on one frame, so all of `derive` but the index is done once.
        self._naming = blake2b(prefixed(b"name") + prefixed(sid) + b"\0\x08", key=name_key, digest_size=NAME)

    def name(self, idx: int) -> bytes:
        naming = self._naming.copy()
        naming.update(idx.to_bytes(8))
        return naming.digest()

    def hint(self, nonce: bytes) -> bytes:
        return derive(self._hint_key, "hint", nonce, size=HINT)

    def seal(self, publisher: Key, name: bytes, gen: int, idx: int, seq: int, body: Body) -> bytes:
        nonce, is_cover = os.urandom(NONCE), body.kind == Kind.COVER
        hint = os.urandom(HINT) if is_cover else self.hint(nonce)
        header = _HEADER.pack(VERSION, gen, idx, seq, nonce, hint)
        context, plain = self._sid + name + header, _BODY.pack(*body[:-1]) + body.cell
        signature = bytes(SIGNATURE) if is_cover else publisher.sign(b"frame" + context + plain)
        return header + encrypt(self._key, nonce, plain + signature, context)

    def open(self, name: bytes, header: Header, frame: bytes, publisher: bytes | None) -> Body:
        """Without the publisher's key, the body may be the work of any member who holds this topic."""
        context = self._sid + name + frame[: _HEADER.size]
        plain = decrypt(self._key, header.nonce, frame[_HEADER.size :], context)
        if len(plain) < _BODY.size + SIGNATURE:
            raise BadRecord("it is cut short")
        if publisher:
            verify(publisher, b"frame" + context + plain[:-SIGNATURE], plain[-SIGNATURE:])
        return Body._make((*_BODY.unpack_from(plain), plain[_BODY.size : -SIGNATURE]))
