"""A stream's settings, and the modes that name their useful combinations."""

from typing import Any, Literal

import msgspec

from veilmq.errors import SettingsError

MAX_TOPICS = 1024
MAX_TOPIC_BYTES = 256
MAX_MESSAGE = 4 << 20
FRAME_OVERHEAD = 162
DAY = 86_400

Mode = Literal["fast", "paced", "exact", "full", "subset", "ot"]


class TransferOffer(msgspec.Struct, frozen=True):
    """The authority's opening of one member's oblivious transfer."""

    point: bytes
    choices: int


class Settings(msgspec.Struct, frozen=True, kw_only=True):
    mode: Mode
    topics: int
    delivery: Literal["all", "exact"] = "all"
    dwell: float | None = 0
    """The least life of a name, in seconds. With 0 it lasts one round, and with None for ever."""
    frames: int = 1
    """The number of frames in each round."""
    tick: float = 0
    """Seconds between rounds. With 0 a round goes out when there is something to send."""
    cell: int = 256
    window: int = 16
    decoys: int = 0
    beacon: float = 5
    retention: float = DAY
    outbox_bytes: int = 1 << 30
    offer: TransferOffer | None = None

    @property
    def exact(self) -> bool:
        return self.delivery == "exact"

    @property
    def frame_size(self) -> int:
        return self.cell + FRAME_OVERHEAD

    @property
    def capacity(self) -> int:
        """How many frames a publisher or a subscriber keeps on disk."""
        return self.outbox_bytes // self.frame_size


def settings_for(mode: Mode, topics: int, *, accept_weak: bool = False, **chosen: Any) -> Settings:
    few = min(4, topics)
    presets: dict[str, dict[str, Any]] = {
        "fast": {},
        "paced": {"frames": few, "tick": 1},
        "exact": {"delivery": "exact", "dwell": 60, "frames": topics},
        "full": {"dwell": None, "frames": topics},
        "subset": {"delivery": "exact", "dwell": None, "frames": few, "decoys": 4},
        "ot": {},
    }
    if mode not in presets:
        raise SettingsError(f"there is no mode {mode!r}: choose one of {', '.join(presets)}")
    ranges = {
        "frames": (1, topics),
        "dwell": (0, 365 * DAY),
        "tick": (0.01, 3600) if mode == "paced" else (0, 0),
        "cell": (16, 1 << 16),
        "window": (1, 1024),
        "decoys": (0, MAX_TOPICS if mode == "subset" else 0),
        "beacon": (0.05, 3600),
        "retention": (1, 30 * DAY),
        "outbox_bytes": (1 << 16, 1 << 40),
    }
    chosen = {name: value for name, value in chosen.items() if value is not None}
    for name, value in chosen.items():
        if name not in ranges:
            raise SettingsError(f"a stream has no setting {name!r}: it has {', '.join(ranges)}")
        low, high = ranges[name]
        if not isinstance(value, int | float) or not low <= value <= high:
            raise SettingsError(
                f"{name} must be from {low} to {high}" if high else f"the mode {mode} takes no {name}"
            )
    try:
        settings = msgspec.convert({"mode": mode, "topics": topics, **presets[mode], **chosen}, Settings)
    except msgspec.ValidationError as error:
        raise SettingsError(f"a setting is wrong: {error}") from None
    if settings.capacity < 2 * topics:
        raise SettingsError("the outbox would not hold two rounds: give it more bytes")
    if not accept_weak and (mode == "subset" or (settings.frames < topics and settings.dwell != 0)):
        raise SettingsError(
            "with names that last and only some topics in each round, the broker learns which topics are "
            "busy: choose fast or paced, or accept that with --accept-weak (accept_weak=True)"
        )
    return settings
