"""Verifies an export from a public key alone. It holds one line in memory at a time."""

import re
from collections.abc import Sequence
from hashlib import sha256
from typing import IO, NamedTuple

from msgspec import MsgspecError, json

from veilmq.audit import chain, keys
from veilmq.audit.chain import Checkpoint
from veilmq.audit.export import lines
from veilmq.errors import VeilmqError

_START = f'{{"format":"{lines.FORMAT}","version":'.encode()
_END = re.compile(rb'\{"end":"([0-9a-f]{128})"\}\n')
_ENTRY = json.Decoder(lines.Entry)


class Invalid(VeilmqError):
    pass


class Checked(NamedTuple):
    exported_at: int
    chains: int
    entries: int
    rows: int
    crashes: int
    restores: int
    redacted: int
    pruned: int
    """The number of entries that were deleted for age before the export."""
    later_keys: int
    """How often the key has been rotated since the one that was given."""


def check(file: IO[bytes], public_key: bytes, kept_elsewhere: Sequence[Checkpoint] = ()) -> Checked:
    """Raises `Invalid`, which names the cause."""
    checker = _Checker(file, [one for kept in kept_elsewhere for one in (kept, *kept.others)])
    try:
        return checker.check(public_key)
    except (MsgspecError, ValueError, KeyError, TypeError, RecursionError):
        raise Invalid(f"line {checker.line_number} has been changed, added or removed") from None


class _Checker:
    def __init__(self, file: IO[bytes], kept: list[Checkpoint]) -> None:
        self.line_number = 0
        self._file = file
        self._hash = sha256()
        self._kept = kept
        self._links: dict[int, bytes | None] = {one.number: None for one in kept}
        """The export's link at each entry for which there is a checkpoint."""
        self._starts: dict[int, int] = {}
        self._totals = dict.fromkeys(("entries", "rows", "crashes", "restores", "redacted", "pruned"), 0)

    def check(self, public_key: bytes) -> Checked:
        header = self._header()
        known = [bytes.fromhex(one.key) for one in header.keys]
        if public_key not in known:
            raise Invalid("it is not signed with this key: the key is wrong, or line 1 has been changed")
        if not keys.is_unbroken(header.keys):
            raise Invalid("line 1 has a key that the key before it does not vouch for")
        for _ in range(header.chains):
            self._chain(json.decode(self._line(), type=lines.ChainStart), known[-1])
        message, end = lines.signed(self._hash.digest()), _END.fullmatch(self._line())
        if not end or not keys.is_signed(known[-1], bytes.fromhex(end[1].decode()), message):
            raise Invalid("its last signature does not match: the file has been changed")
        if self._file.read(1):
            raise Invalid("something has been added after its last line")
        if self._totals["entries"] != header.entries:
            raise Invalid("it does not have as many entries as line 1 says")
        for checkpoint in self._kept:  # This comes last, so that damage is never reported as a fork.
            self._compare(checkpoint, known)
        later_keys = len(known) - 1 - known.index(public_key)
        return Checked(header.at, header.chains, later_keys=later_keys, **self._totals)

    def _header(self) -> lines.Header:
        self.line_number, line = 1, self._file.readline(lines.MAX_LINE)
        self._hash.update(line)
        if line.startswith((b"\xef\xbb\xbf", b"\xff\xfe", b"\xfe\xff")) or b"\r" in line[:4096]:
            raise Invalid(
                "its encoding or line ends have been changed, as by an editor: get the original file"
            )
        if not line.startswith(_START):
            raise Invalid("it is not an audit export, or its start has been changed")
        if not line.startswith(b"%b%d," % (_START, lines.VERSION)):
            raise Invalid("a newer veilmq made it, or its version has been changed: upgrade veilmq")
        return json.decode(line, type=lines.Header)

    def _line(self) -> bytes:
        self.line_number += 1
        line = self._file.readline(lines.MAX_LINE)
        if not line.endswith(b"\n") and len(line) < lines.MAX_LINE:
            raise Invalid(f"its end is missing, from line {self.line_number} on")
        if line.startswith(b'{"error":'):
            raise Invalid(f"its end is missing, since the server gave up: {json.decode(line)['error']}")
        self._hash.update(line)
        return line

    def _chain(self, start: lines.ChainStart, key: bytes) -> None:
        link, origin = bytes.fromhex(start.after_link), start.chain * chain.SPAN
        if start.chain in self._starts or not origin <= start.after < start.last < origin + chain.SPAN:
            raise ValueError("the chain is out of place")
        self._starts[start.chain] = start.after
        self._note_link(start.after, link)
        begins = origin, chain.FIRST_LINK.hex()
        for number in range(start.after + 1, start.last + 1):
            entry = _ENTRY.decode(self._line())
            if entry.entry != number:
                raise Invalid(f"entry {number} is missing from line {self.line_number}, or has been changed")
            body = entry.body or ""
            body_digest = chain.digest(body.encode()) if body else bytes.fromhex(entry.digest or "")
            link = chain.link_of(link, number, entry.at, entry.kind, entry.subject, body_digest)
            self._note_link(number, link)
            if entry.kind == chain.COUNTS:
                details = json.decode(body)
                self._rows(number, details["rows"], details["digest"])
            elif entry.kind == chain.PRUNED:
                details = json.decode(body)
                begins = details["through"], details["link"]
            self._totals["crashes"] += entry.kind == chain.CRASHED
            self._totals["restores"] += entry.kind == chain.RESTORED
            self._totals["redacted"] += entry.redacted
        head = Checkpoint(chain.VERSION, start.last, start.at, link, bytes.fromhex(start.signature), key)
        if link.hex() != start.link or not head.is_genuine():
            raise Invalid(f"chain {start.chain} differs from its signed checkpoint: it has been changed")
        if begins != (start.after, start.after_link):
            raise Invalid(
                f"the start of chain {start.chain} is missing, and no entry says that it was pruned"
            )
        self._totals["entries"] += start.last - start.after
        self._totals["pruned"] += start.after - origin

    def _rows(self, number: int, count: int, expected: str) -> None:
        rows = sha256(b"[")
        for index in range(count):
            rows.update((b"," if index else b"") + self._line()[:-1])
        rows.update(b"]")
        if rows.hexdigest() != expected:
            raise Invalid(f"the counts of entry {number} have been changed")
        self._totals["rows"] += count

    def _note_link(self, number: int, link: bytes) -> None:
        if number in self._links:
            self._links[number] = link

    def _compare(self, checkpoint: Checkpoint, known: list[bytes]) -> None:
        number, link = checkpoint.number, self._links[checkpoint.number]
        if number < self._starts.get(number // chain.SPAN, 0):
            raise Invalid(
                f"entry {number} has been pruned, so its checkpoint proves nothing: give a later one"
            )
        if checkpoint.public_key not in known:
            raise Invalid("the checkpoint is signed with a key that the export does not have")
        if link is None:
            raise Invalid(
                f"it lacks the checkpoint's entry {number}: it is older, or the audit was cut short"
            )
        if link != checkpoint.link:
            raise Invalid(f"it forks from the checkpoint: entry {number} or an earlier one has been replaced")
