"""A mobile client with no network: fixes and notices in, reports and deliveries out."""

from dataclasses import dataclass
from statistics import fmean
from typing import Protocol

from msgspec import MsgspecError, json

from veilmq.errors import Refused
from veilmq.geo.earth import Point, distance
from veilmq.geo.receiver import Notice, NoticeCache
from veilmq.geo.reporter import Privacy
from veilmq.geo.tuner import Tuner
from veilmq.geo.wire import VERSION, NoticeBody, Report

_read_notice = json.Decoder(NoticeBody).decode


class Reports(Protocol):
    def report(self, position: Point, privacy: Privacy, now: float) -> Report: ...


@dataclass(slots=True)
class Epoch:
    began: float
    received: int = 0
    relevant: int = 0
    reports: int = 0
    distance: float = 0

    @property
    def precision(self) -> float | None:
        """The paper's SP: the share of notices that were relevant when they came."""
        return self.relevant / self.received if self.received else None

    @property
    def privacy(self) -> float:
        """The paper's PP: the mean distance in metres between what was reported and the truth."""
        return self.distance / self.reports if self.reports else 0


class Device:
    def __init__(self, reporter: Reports, privacy: Privacy, tuner: Tuner | None = None) -> None:
        self.privacy = privacy
        """What is in force. A tuner changes it between epochs."""
        self.cache = NoticeCache()
        self.epoch: Epoch | None = None
        """Without a tuner, it never ends."""
        self.last_reward: float | None = None
        self._reporter = reporter
        self._tuner = tuner

    def fix(self, position: Point | None, now: float) -> tuple[Report, list[Notice]]:
        """None says that the position is unknown."""
        due = self.cache.move(position, now)
        if position is None:
            return Report([]), due
        epoch = self._epoch(position, now)
        report = self._reporter.report(position, self.privacy, now)
        if report.points:
            epoch.reports += 1
            epoch.distance += fmean([distance(position, point) for point in report.points])
        return report, due

    def receive(self, topic: str, payload: bytes, now: float) -> list[Notice]:
        """Raises `Refused` if it is no notice."""
        try:
            body = _read_notice(payload)
        except (MsgspecError, RecursionError) as error:
            raise Refused(f"a notice is malformed: {error}") from None
        if body.v != VERSION:
            raise Refused(f"a notice has version {body.v}: upgrade veilmq")
        is_relevant, due = self.cache.put(topic, body, now)
        if self.epoch and bytes(body.region) != b"null":
            self.epoch.received += 1
            self.epoch.relevant += is_relevant
        return due

    def _epoch(self, position: Point, now: float) -> Epoch:
        epoch, tuner = self.epoch, self._tuner
        if epoch and not (tuner and now >= epoch.began + tuner.tuning.epoch):
            return epoch
        if tuner:
            self.last_reward = tuner.learn(epoch.privacy, epoch.precision) if epoch else None
            self.privacy = tuner.choose(position)
        self.epoch = Epoch(now)
        return self.epoch
