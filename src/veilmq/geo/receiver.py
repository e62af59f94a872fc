"""Keeps the notices that a blurred position brings, and lets out those that the true one calls for."""

from dataclasses import dataclass
from typing import Any

from msgspec import json

from veilmq.geo.earth import Point
from veilmq.geo.geojson import read_region
from veilmq.geo.regions import Region
from veilmq.geo.wire import Event, NoticeBody

HYSTERESIS = 25
MAX_CACHED = 10_000
MAX_CACHED_BYTES = 64 << 20


@dataclass(frozen=True, slots=True)
class Notice:
    topic: str
    source: str
    id: str
    seq: int
    event: str
    content: Any


@dataclass(slots=True)
class _Held:
    topic: str
    body: NoticeBody
    region: Region
    size: int
    is_spent: bool = False
    """For IN and OUT: this content has been let out. For DWELL: this stay has."""
    entered_at: float | None = None


class NoticeCache:
    def __init__(self) -> None:
        self.position: Point | None = None
        self._held: dict[tuple[str, str, str], _Held] = {}
        self._waiting: dict[tuple[str, str, str], _Held] = {}
        """Those that a new position could still mean something for."""
        self._bytes = 0

    def put(self, topic: str, body: NoticeBody, now: float) -> tuple[bool, list[Notice]]:
        """Gives whether it was relevant on arrival, and what to deliver. A bad region is `Refused`."""
        key, raw = (topic, body.source, body.id), bytes(body.region)
        earlier = self._drop(key)
        if raw == b"null":
            return False, []
        region = (
            earlier.region if earlier and bytes(earlier.body.region) == raw else read_region(json.decode(raw))
        )
        held = self._held[key] = self._waiting[key] = _Held(topic, body, region, len(raw) + len(body.content))
        self._bytes += held.size
        if earlier and earlier.body.event is body.event:
            is_same = (earlier.body.seq, bytes(earlier.body.content)) == (body.seq, bytes(body.content))
            held.entered_at, held.is_spent = (
                earlier.entered_at,
                earlier.is_spent and (is_same or body.event is Event.DWELL),
            )
        while len(self._held) > MAX_CACHED or self._bytes > MAX_CACHED_BYTES:
            self._drop(next(iter(self._held)))
        is_relevant = self.position is not None and region.reaches(self.position) != (body.event is Event.OUT)
        return is_relevant, self._recheck([(key, held)], now)

    def move(self, position: Point | None, now: float) -> list[Notice]:
        self.position = position
        return self._recheck(list(self._waiting.items()), now)

    def suspend(self) -> None:
        """Some may have been taken back unheard, so none counts until it is sent again."""
        self._waiting.clear()

    def forget(self, topic: str) -> None:
        for key in [key for key in self._held if key[0] == topic]:
            self._drop(key)

    def _recheck(self, some: list[tuple[tuple[str, str, str], _Held]], now: float) -> list[Notice]:
        due = []
        for key, held in some:
            body = held.body
            if body.expires is not None and body.expires <= now:
                self._drop(key)
                continue
            if self.position is not None and _fires(held, self.position, now):
                due.append(
                    Notice(
                        held.topic,
                        body.source,
                        body.id,
                        body.seq,
                        body.event.value,
                        json.decode(body.content),
                    )
                )
            if held.is_spent and body.event is not Event.DWELL:
                self._waiting.pop(key, None)
        return due

    def _drop(self, key: tuple[str, str, str]) -> _Held | None:
        self._waiting.pop(key, None)
        held = self._held.pop(key, None)
        self._bytes -= held.size if held else 0
        return held


def _fires(held: _Held, position: Point, now: float) -> bool:
    event, entered_at = held.body.event, held.entered_at
    if event is Event.IN or event is Event.OUT:
        fires = not held.is_spent and held.region.reaches(position) == (event is Event.IN)
        held.is_spent |= fires
        return fires
    if not held.region.reaches(position, 0 if entered_at is None else HYSTERESIS):
        held.entered_at, held.is_spent = None, False
        return event is Event.EXIT and entered_at is not None
    if entered_at is None:
        held.entered_at = now
        return event is Event.ENTER
    fires = event is Event.DWELL and not held.is_spent and now - entered_at >= held.body.dwell
    held.is_spent |= fires
    return fires
