"""Reduces a journal to the records of what is still alive. Run as a program, it writes them as a snapshot."""

import gc
import sys
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field
from heapq import heappop, heappush
from pathlib import Path

from veilmq.broker import journal
from veilmq.broker.journal import Published, Queued, Record
from veilmq.errors import StoreError
from veilmq.journal import segments

FRAME_BYTES = 1 << 20


@dataclass(slots=True)
class _Session:
    saved: journal.SessionSaved
    subscriptions: dict[str, journal.Subscribed] = field(default_factory=dict)
    unreleased: set[int] = field(default_factory=set)
    replays: dict[str, journal.ReplayStarted] = field(default_factory=dict)
    copies: dict[int, Queued] = field(default_factory=dict)
    unpaged: list[int] = field(default_factory=list)
    """A heap of the copies' numbers that no page has reached yet."""


class _State:
    def __init__(self) -> None:
        self.sessions: dict[str, _Session] = {}
        self.messages: list[Published] = []
        self.retained: dict[str, Published] = {}
        self.holders: dict[int, _Session] = {}
        """The session of each copy, by its number."""
        self.paged: dict[int, journal.Paged] = {}
        self.page_files: journal.PageFiles | None = None

    def apply(self, record: Record) -> None:
        if type(record) is Published:
            self._publish(record)
        elif isinstance(record, journal.Progressed | journal.Finished):
            session = self.holders.get(record.number)
            if session and type(record) is journal.Progressed:
                copy = session.copies[record.number]
                copy.packet_id, copy.received = record.packet_id, record.received
            elif session:
                del session.copies[record.number], self.holders[record.number]
        elif type(record) is journal.SessionSaved:
            self.sessions.setdefault(record.client_id, _Session(record)).saved = record
        elif isinstance(record, journal.Paged):
            self._page(record)
        elif isinstance(record, journal.PageFiles):
            self.page_files = record
        elif not isinstance(record, Published) and (session := self.sessions.get(record.client_id)):
            self._change(session, record)

    def _page(self, record: journal.Paged) -> None:
        self.paged[record.queue] = record
        if record.first > record.last:
            del self.paged[record.queue]
        elif session := self.sessions.get(record.client_id):
            while session.unpaged and session.unpaged[0] <= record.last:
                copy = session.copies.get(heappop(session.unpaged))
                if copy and copy.number >= record.first and not copy.replayed:
                    del session.copies[copy.number], self.holders[copy.number]

    def _publish(self, record: Published) -> None:
        self.messages.append(record)
        if record.retained and record.content.payload:
            self.retained[record.content.topic] = record
        elif record.retained:
            self.retained.pop(record.content.topic, None)
        for copy in record.copies:
            # A restart drops expired copies without a record, and may give their numbers out again.
            if earlier := self.holders.pop(copy.number, None):
                del earlier.copies[copy.number]
            if session := self.sessions.get(copy.client_id):
                session.copies[copy.number] = copy
                self.holders[copy.number] = session
                heappush(session.unpaged, copy.number)

    def _change(self, session: _Session, record: Record) -> None:
        match record:
            case journal.SessionEnded():
                for number in self.sessions.pop(record.client_id).copies:
                    del self.holders[number]
            case journal.Subscribed():
                session.subscriptions[record.name] = record
            case journal.Unsubscribed():
                session.subscriptions.pop(record.name, None)
                session.replays.pop(record.name, None)
            case journal.ReplayStarted() if record.name in session.subscriptions:
                session.replays.pop(record.name, None)
                session.replays[record.name] = record
            case journal.ReplayEnded():
                session.replays.pop(record.name, None)
            case journal.Unreleased():
                session.unreleased.add(record.packet_id)
            case journal.Released():
                session.unreleased.discard(record.packet_id)

    def records(self, now: float) -> Iterator[Record]:
        if self.page_files:
            yield self.page_files
        for client_id, session in self.sessions.items():
            yield session.saved
            yield from session.subscriptions.values()
            yield from session.replays.values()
            yield from (journal.Unreleased(client_id, packet_id) for packet_id in sorted(session.unreleased))
        yield from (one for one in self.paged.values() if not one.client_id or one.client_id in self.sessions)
        self.messages.reverse()
        while self.messages:
            message = self.messages.pop()
            message.retained = message.retained and self.retained.get(message.content.topic) is message
            message.copies = [copy for copy in message.copies if self._hand_out(copy)]
            if message.expires_at is not None and message.expires_at < now:
                message.retained, message.copies = False, [copy for copy in message.copies if copy.packet_id]
            if message.retained or message.copies:
                yield message

    def _hand_out(self, copy: Queued) -> bool:
        """Claims a live copy for the output. Numbers are reused after a restart, so identity is checked."""
        session = self.holders.get(copy.number)
        if session is None or session.copies.get(copy.number) is not copy:
            return False
        del session.copies[copy.number]
        return True


def compact(records: Iterable[Record], now: float) -> Iterator[Record]:
    state = _State()
    for record in records:
        state.apply(record)
    return state.records(now)


def _content_size(record: Record) -> int:
    match record:
        case Published(content=content) | journal.SessionSaved(will=content) if content:
            return len(content.topic) + len(content.payload) + len(content.properties) + len(content.stamp)
    return 0


def bodies(records: Iterator[Record]) -> Iterator[bytes]:
    batch: list[Record] = []
    size = 0
    for record in records:
        batch.append(record)
        size += 200 + _content_size(record)
        if size > FRAME_BYTES:
            yield segments.encode(batch)
            batch, size = [], 0
    if batch:
        yield segments.encode(batch)


def main(now: float, draft: Path, *files: Path) -> None:
    gc.disable()
    try:
        segments.write_file(draft, bodies(compact(segments.read(files), now)))
    except (OSError, StoreError) as error:
        sys.exit(str(error))


if __name__ == "__main__":
    main(float(sys.argv[1]), *map(Path, sys.argv[2:]))
