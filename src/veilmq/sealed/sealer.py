"""Turns a publisher's messages into frames on disk. Nothing is sent that was not committed first."""

from collections.abc import Iterator

import msgspec

from veilmq.crypto.keys import Key
from veilmq.errors import Refused, SettingsError
from veilmq.mqtt.codes import Reason
from veilmq.sealed.authority_state import listed
from veilmq.sealed.frames import Body, Cipher, Header, Kind
from veilmq.sealed.grants import Grant
from veilmq.sealed.modes import MAX_MESSAGE
from veilmq.sealed.outbox import Outbox
from veilmq.sealed.rounds import Backlog, Parcel

MAX_BACKLOG_BYTES = 2 * MAX_MESSAGE
MAX_BACKLOG_MESSAGES = 10_000
COMMIT_BYTES = 1 << 18


class Counters(msgspec.Struct):
    idx: int = 0
    named_at: float | None = None
    seq: int = 0
    sent: int = 0
    sent_idx: int = 0
    floor: int = 1
    time_ms: int = 0
    topics: dict[str, tuple[int, int]] = {}
    """Each topic's last fseq and mseq."""


class Sealer:
    def __init__(self, key: Key, outbox: Outbox, grant: Grant) -> None:
        self._key, self._outbox = key, outbox
        self.settings = grant.settings
        self.backlog = Backlog(list(grant.topics), grant.settings.cell, outbox.retained)
        with outbox.transaction():
            self.counters = outbox.get("counters", Counters) or Counters()
        self.last_real = self.counters.seq
        """The frame up to which the broker must have everything for every message to be out."""
        self._use(grant)

    def install(self, grant: Grant) -> None:
        with self._outbox.transaction():
            if grant.sid != self.grant.sid:
                self._outbox.drop_before(self.counters.seq + 1)
                self.counters, self.last_real = Counters(time_ms=self.counters.time_ms), 0
                self._outbox.put("counters", self.counters)
            self._outbox.put("grant", grant)
        self._use(grant)

    @property
    def unsent(self) -> int:
        return self.counters.seq - self.counters.sent

    def submit(self, topic: str, payload: bytes, *, retain: bool = False) -> Parcel:
        settings, backlog = self.settings, self.backlog
        if topic not in self._ciphers:
            raise SettingsError(f"this stream has no topic {topic!r}. It has {listed(list(self._ciphers))}")
        if len(payload) > MAX_MESSAGE:
            raise SettingsError(f"a sealed message has at most {MAX_MESSAGE} bytes: split it")
        size, parcels = backlog.size + len(payload), backlog.parcels + 1
        if size > MAX_BACKLOG_BYTES or parcels > MAX_BACKLOG_MESSAGES:
            raise Refused(
                "too many messages wait for their ticks: publish less, or tick faster", Reason.QUOTA_EXCEEDED
            )
        if (
            not settings.tick
            and self.unsent + (size // settings.cell + parcels) * settings.frames > settings.capacity
        ):
            raise Refused(
                "the outbox has no room for this message's frames: wait until the broker has taken the "
                "others, or make a stream with larger cells or a larger outbox",
                Reason.QUOTA_EXCEEDED,
            )
        backlog.add(parcel := Parcel(topic, payload, retain))
        return parcel

    def commit(self, now: float) -> None:
        """Seals some rounds of the backlog, or in the mode `paced` exactly one, whatever the backlog."""
        rows: list[tuple[int, float, bytes, bytes]] = []
        finished: list[Parcel] = []
        with self._outbox.transaction():
            if self.settings.tick:
                rows += self._round(self.settings.frames, now, finished)
            else:
                while self.backlog.parcels and len(rows) * self.settings.frame_size < COMMIT_BYTES:
                    width = self.settings.topics if self.backlog.snapshot_is_next else self.settings.frames
                    rows += self._round(width, now, finished)
            self._outbox.append(rows)
            self._outbox.put("counters", self.counters)
        for parcel in finished:
            parcel.accepted = True
        if finished:
            self.last_real = self.counters.seq

    def next_unsent(self) -> list[tuple[bytes, bytes]]:
        first, most = (
            self.counters.sent + 1,
            max(self.settings.frames, COMMIT_BYTES // self.settings.frame_size),
        )
        with self._outbox.transaction():
            return self._outbox.between(first, first + most - 1)

    def mark_sent(self, last_frame: bytes) -> None:
        """It reaches the disk with the next commit. Until then a restart sends the same bytes again."""
        header = Header.of(last_frame)
        self.counters.sent, self.counters.sent_idx = header.seq, header.idx

    def prune(self, now: float) -> None:
        counters = self.counters
        with self._outbox.transaction():
            young = self._outbox.first_since(now - self.settings.retention) or counters.seq + 1
            floor = max(young, counters.seq + 1 - self.settings.capacity)
            counters.floor = max(counters.floor, min(floor, counters.sent + 1))
            self._outbox.drop_before(counters.floor)
            self._outbox.put("counters", counters)

    def stamp(self, now: float, *, unique: bool = False) -> int:
        """Milliseconds that never run backwards."""
        self.counters.time_ms = max(int(now * 1000), self.counters.time_ms + unique)
        return self.counters.time_ms

    def _use(self, grant: Grant) -> None:
        self.grant = grant
        self._ciphers = {topic: Cipher(grant.sid, *keys) for topic, keys in grant.topics.items()}

    def _round(
        self, width: int, now: float, finished: list[Parcel]
    ) -> Iterator[tuple[int, float, bytes, bytes]]:
        counters, dwell, cell = self.counters, self.settings.dwell, self.settings.cell
        if counters.named_at is None or (dwell is not None and abs(now - counters.named_at) >= dwell):
            counters.idx, counters.named_at = counters.idx + 1, now
        for topic, parcel, kind, data in self.backlog.next_round(width):
            fseq, mseq = counters.topics.get(topic, (0, 0))
            counters.topics[topic] = fseq, mseq = fseq + 1, mseq + (parcel is not None)
            counters.seq += 1
            time_ms = length = 0
            if parcel:
                # Fragments are known by their time, so that a message that a crash cut short is dropped.
                parcel.time_ms = parcel.time_ms or self.stamp(now, unique=kind is Kind.FRAGMENT)
                time_ms, length = parcel.time_ms, len(parcel.payload or b"")
                if kind is Kind.MESSAGE:
                    finished.append(parcel)
                    if parcel.retain:
                        self._outbox.retain(topic, parcel.payload or b"")
            cipher, body = (
                self._ciphers[topic],
                Body(kind, fseq, mseq, time_ms, length, data.ljust(cell, b"\0")),
            )
            name = cipher.name(counters.idx)
            yield (
                counters.seq,
                now,
                name,
                cipher.seal(self._key, name, self.grant.gen, counters.idx, counters.seq, body),
            )
