"""This module applies views to a payload in slices, so that a large one does not block the event loop.

A view treats each member of an object or array by itself. So a run of members can be cut out, put in brackets
and transformed like a small payload. Only a member that is too large for a slice has to be entered.
"""

import re
from collections.abc import Generator, Iterator
from dataclasses import dataclass

from msgspec import json

from veilmq.policy.views.view import (
    BOM,
    MAX_PAYLOAD,
    UNREADABLE_ERRORS,
    CompiledView,
    Step,
    steps_below,
    transform,
)

SLICE = 8 << 10
"""The work in one slice. A unit of work is one byte in one pass, and takes 0.4 microseconds at worst."""
MAX_DEPTH = 1000

_CHARACTERS = rb'(?>(?:[^"\\]+|\\.)*)'
_STRING = b'"' + _CHARACTERS + b'"'
_CLOSERS = {b"[": b"]", b"{": b"}"}


def _nested(depth: int) -> bytes:
    """A pattern for an object or array of at most this depth. Its content is left to the decoder to check."""
    inner = b"|" + _nested(depth - 1) if depth > 1 else b""
    return rb'[\[{](?>(?:[^"\[\]{}]+|' + _STRING + inner + rb")*)[\]}]"


_MEMBER = rb'(?>(?:[^"\[\]{},]+|' + _STRING + b"|" + _nested(16) + rb")+)(?=[,\]}])"
_members = re.compile(_MEMBER + b"(?:," + _MEMBER + b")*").match
_characters = re.compile(_CHARACTERS).match
_token = re.compile(rb'[^"\[\]{},]*').match
_space = re.compile(rb"[ \t\n\r]*").match


class Transformation:
    """The progress of applying a `CompiledView` to one payload."""

    __slots__ = ("_compiled_view", "_payload", "_slices", "done", "error", "is_small", "result")

    def __init__(self, compiled_view: CompiledView, payload: bytes) -> None:
        self._compiled_view = compiled_view
        self._payload = payload
        self._slices: Iterator[int] | None = None
        self.is_small = len(payload) * len(compiled_view.steps) <= SLICE or len(payload) > MAX_PAYLOAD
        """Whether the payload fits in one slice."""
        self.done = False
        self.result: bytes | None = None
        """The new payload. If it is still None when `done` is set, the payload is unreadable."""
        self.error: Exception | None = None
        """The exception that interrupted the work, which the waiting reader raises."""

    def advance(self) -> int:
        """Processes one slice, and returns the work that it took. After an error it starts again."""
        if self.is_small:
            self.result, self.done = self._compiled_view.apply(self._payload), True
            return min(len(self._payload) * len(self._compiled_view.steps), SLICE)
        slices, self._slices = self._slices or self._run(), None
        work = next(slices, 0)
        self._slices = None if self.done else slices
        return work

    def _run(self) -> Iterator[int]:
        try:
            self.result = yield from _Scanner(self._payload, self._compiled_view.steps).transformed()
        except UNREADABLE_ERRORS:
            self.result = None
        self.done = True


@dataclass(slots=True)
class _Container:
    """An object or array that has been entered."""

    opener: bytes
    steps: list[Step] | None
    """None if the views remove it. It is still read, since a payload has to be JSON throughout."""
    separator: bytes = b""
    """What goes before its next member in the output."""


class _Scanner:
    def __init__(self, payload: bytes, steps: list[Step]) -> None:
        self._text = payload
        self._steps = steps
        self._width = max(SLICE // len(steps), 32)
        self._at = len(BOM) if payload.startswith(BOM) else 0
        self._open: list[_Container] = []
        self._output: list[bytes] = []

    def transformed(self) -> Generator[int, None, bytes]:
        """Yields the work of each slice."""
        expects_member = self._enter(self._steps)
        while self._open:
            if expects_member:
                expects_member = yield from self._read_members(self._open[-1])
                yield SLICE
            elif self._peek() == b",":
                self._at += 1
                expects_member = True
            else:
                self._leave()
        if self._peek():
            raise ValueError("something follows the document")
        return b"".join(self._output)

    def _read_members(self, container: _Container) -> Generator[int, None, bool]:
        """Reads a run of members, or one large one. True if that was entered, and has members of its own."""
        self._peek()
        start = self._at
        if run := _members(self._text, start, start + self._width):
            self._at = run.end()
            self._write_members(container, start)
            return False
        key: str | None = None
        if container.opener == b"{":
            yield from self._skip_string()
            key = json.decode(self._text[start : self._at], type=str)
            self._expect(b":")
        if self._peek() in _CLOSERS:
            steps = container.steps
            if steps is not None and key is not None:
                steps = steps_below(steps, key)
            if steps is not None:
                self._write(container, b"" if key is None else json.encode(key) + b":")
            return self._enter(steps)
        if self._peek() == b'"':
            yield from self._skip_string()
        elif not self._skip(_token(self._text, self._at)):
            raise ValueError("a value is missing")
        self._write_members(container, start)
        return False

    def _write_members(self, container: _Container, start: int) -> None:
        run = container.opener + self._text[start : self._at] + _CLOSERS[container.opener]
        members = transform(run, container.steps or [])[1:-1]
        if members and container.steps is not None:
            self._write(container, members)

    def _write(self, container: _Container, text: bytes) -> None:
        self._output += container.separator, text
        container.separator = b","

    def _enter(self, steps: list[Step] | None) -> bool:
        """True if a member has to follow."""
        opener = self._peek()
        if opener not in _CLOSERS or len(self._open) >= MAX_DEPTH:
            raise ValueError("it is no object or array, or too deep")
        self._at += 1
        self._open.append(_Container(opener, steps))
        if steps is not None:
            transform(opener + _CLOSERS[opener], steps)  # It fails for an object where numbers are rounded.
            self._output.append(opener)
        return self._peek() != _CLOSERS[opener]

    def _leave(self) -> None:
        container = self._open.pop()
        self._expect(_CLOSERS[container.opener])
        if container.steps is not None:
            self._output.append(_CLOSERS[container.opener])

    def _skip_string(self) -> Iterator[int]:
        self._expect(b'"')
        while self._skip(_characters(self._text, self._at, self._at + 4 * SLICE)) >= 4 * SLICE - 1:
            yield SLICE
        self._expect(b'"')

    def _expect(self, mark: bytes) -> None:
        if self._peek() != mark:
            raise ValueError("the punctuation is wrong")
        self._at += 1

    def _peek(self) -> bytes:
        """Skips white space, and returns the next byte."""
        self._skip(_space(self._text, self._at))
        return self._text[self._at : self._at + 1]

    def _skip(self, match: re.Match[bytes] | None) -> int:
        """Moves past the match, and returns its length."""
        length = match.end() - self._at if match else 0
        self._at += length
        return length
