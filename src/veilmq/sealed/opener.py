"""Decrypts the ordered frames on the application's thread, and turns them into messages and gaps."""

from collections import Counter, deque
from dataclasses import dataclass, field

import msgspec

from veilmq.crypto.records import BadRecord
from veilmq.sealed.frames import Body, Header, Kind
from veilmq.sealed.grants import Grant
from veilmq.sealed.inbox import Entry, Inbox
from veilmq.sealed.keychain import Keychain, TopicFinder
from veilmq.sealed.modes import MAX_MESSAGE

BATCH_BYTES = 1 << 18


@dataclass(frozen=True, slots=True)
class SealedMessage:
    """A decrypted message. After a crash it may come twice, with the same `(sid, topic, mseq)`."""

    topic: str
    payload: bytes
    sid: str
    mseq: int
    time: float
    """When it was sealed, by the publisher's clock, in seconds since 1970."""
    retain: bool = False
    """Whether this is the topic's retained value, and not a new message."""

    @property
    def text(self) -> str:
        return self.payload.decode()


@dataclass(frozen=True, slots=True)
class Gap:
    """Messages of this topic may be missing here, and will not come."""

    topic: str
    reason: str


class Track(msgspec.Struct):
    sid: bytes
    gen: int
    mseq: int
    time_ms: int = 0
    gap_is_told: bool = False
    in_fragments: bool = False


@dataclass(slots=True)
class _Assembly:
    cells: list[bytes] = field(default_factory=list)
    saved: int = 0


class Opener:
    def __init__(self, inbox: Inbox, keychain: Keychain, dropped: Counter[str]) -> None:
        self._inbox, self._keychain, self._dropped = inbox, keychain, dropped
        self._finder = TopicFinder(keychain)
        self._entries: deque[Entry] = deque()
        self._events: deque[SealedMessage | Gap] = deque()
        self._place = self._saved_place = 0
        self._has_value: set[str] = set()
        self._changed: set[str] = set()
        with inbox.transaction():
            self._tracks = inbox.get("tracks", dict[str, Track]) or {}
            self._last_read_gen = inbox.get("last_read_gen", int) or 0
            stored = {
                topic: inbox.fragments(topic) for topic, one in self._tracks.items() if one.in_fragments
            }
        self._assemblies = {topic: _Assembly(cells, len(cells)) for topic, cells in stored.items()}

    def take(self) -> SealedMessage | Gap | None:
        """Returns the next message or gap. Calling it marks the previous one as handled."""
        while not self._events:
            if not self._entries and not self._refill():
                return None
            entry = self._entries.popleft()
            self._place = entry.place
            if entry.name:
                self._open(entry.name, entry.frame)
            else:
                self._report_gaps(entry.frame.decode())
        return self._events.popleft()

    def save(self) -> None:
        if self._events or self._place == self._saved_place:
            return
        with self._inbox.transaction():
            for topic in self._changed:
                assembly = self._assemblies.get(topic) or _Assembly()
                unsaved = assembly.cells[assembly.saved :]
                self._inbox.keep_fragments(topic, unsaved, replace=not assembly.saved)
                assembly.saved = len(assembly.cells)
            self._inbox.put("tracks", self._tracks)
            self._inbox.put("last_read_gen", self._last_read_gen)
            self._inbox.drop_through(self._place)
        self._changed, self._saved_place = set(), self._place

    def _refill(self) -> bool:
        self.save()
        if grant := self._keychain.latest:
            with self._inbox.transaction():
                self._entries += self._inbox.after(self._place, BATCH_BYTES // grant.settings.frame_size)
        return bool(self._entries)

    def _open(self, name: bytes, frame: bytes) -> None:
        header = Header.of(frame)
        if not (found := self._finder.find(name, header)):
            self._dropped["not ours"] += 1
            return
        grant, topic, cipher = found
        if cipher.hint(header.nonce) != header.hint:
            self._dropped["cover"] += 1
            return
        try:
            body = cipher.open(name, header, frame, grant.publisher)
            if not Kind.MESSAGE <= body.kind <= Kind.SNAPSHOT or body.length > MAX_MESSAGE:
                raise BadRecord("it is not a message")
        except BadRecord:
            self._dropped["forged"] += 1
            return
        if track := self._advance(grant, topic, body):
            self._last_read_gen = grant.gen
            self._assemble(topic, track, body)

    def _advance(self, grant: Grant, topic: str, body: Body) -> Track | None:
        track = self._tracks.get(topic)
        if not track or (track.sid != grant.sid and grant.gen > track.gen):
            track = self._tracks[topic] = Track(grant.sid, grant.gen, body.mseq - 1)
        if track.sid != grant.sid or body.mseq <= track.mseq:
            if track.sid == grant.sid and body.time_ms > track.time_ms:
                track.time_ms = body.time_ms
                self._events.append(Gap(topic, "the publisher's state went back: have the stream renewed"))
            self._dropped["repeated"] += 1
            return None
        if body.mseq > track.mseq + 1:
            if not track.gap_is_told:
                self._events.append(Gap(topic, "some frames never came, or did not open"))
            self._has_value.discard(topic)
            track.in_fragments = False
        track.in_fragments &= body.time_ms == track.time_ms
        track.gen, track.mseq, track.time_ms, track.gap_is_told = grant.gen, body.mseq, body.time_ms, False
        return track

    def _assemble(self, topic: str, track: Track, body: Body) -> None:
        if not track.in_fragments and topic in self._assemblies:
            del self._assemblies[topic]
            self._changed.add(topic)
        track.in_fragments, data = body.kind == Kind.FRAGMENT, body.cell
        if track.in_fragments or topic in self._assemblies:
            self._changed.add(topic)
            cells = self._assemblies.setdefault(topic, _Assembly()).cells
            if len(cells) * len(data) < body.length:
                cells.append(data)
            if track.in_fragments:
                return
            data = b"".join(self._assemblies.pop(topic).cells)
        is_snapshot = body.kind == Kind.SNAPSHOT
        # A message is short if its start came before this member joined, or fell into a gap.
        if len(data) >= body.length and not (is_snapshot and topic in self._has_value):
            self._has_value.add(topic)
            payload, sealed_at = data[: body.length], body.time_ms / 1000
            self._events.append(
                SealedMessage(topic, payload, track.sid.hex(), body.mseq, sealed_at, is_snapshot)
            )

    def _report_gaps(self, why: str) -> None:
        grants = self._keychain.grants.values()
        readable = {topic: None for grant in grants for topic, keys in grant.topics.items() if keys.readable}
        self._events += (Gap(topic, why) for topic in readable)
        self._has_value.clear()
        for track in self._tracks.values():
            track.gap_is_told = True
