"""One simulated person's real `Device`, and a record of what happens to it."""

from random import Random
from typing import NamedTuple

import numpy as np
from msgspec import json

from veilmq.geo import wire
from veilmq.geo.backend import Message
from veilmq.geo.device import Device, Reports
from veilmq.geo.receiver import Notice
from veilmq.geo.reporter import Privacy, Reporter
from veilmq.geo.simulation.metrics import Tally
from veilmq.geo.simulation.observer import Observer
from veilmq.geo.simulation.paper import Correlated, Sequential, Uncorrelated
from veilmq.geo.simulation.scenario import Person, Scenario, Scheme, on_earth
from veilmq.geo.tuner import Tuner, actions_above
from veilmq.geo.vault import Vault

_read_notice = json.Decoder(wire.NoticeBody).decode


class Lesson(NamedTuple):
    """One epoch of one tuner."""

    ended: int
    action: Privacy
    is_exploiting: bool
    privacy: float
    precision: float | None
    reward: float | None


class Client:
    def __init__(self, name: str, person: Person, scenario: Scenario, random: Random, tally: Tally) -> None:
        self.name = name
        self.person = person
        self.received: list[tuple[int, int, int]] = []
        self.delivered = [] if scenario.scheme is Scheme.CACHED else self.received
        self.lessons: list[Lesson] = []
        privacy, tuning = scenario.privacy, scenario.tuning
        self._tuner = Tuner(actions_above(privacy, tuning), tuning, random) if tuning else None
        self._device = Device(_reporter(scenario.scheme, random), privacy, self._tuner)
        pace = sum(scenario.speeds) / 2 * scenario.report_period
        self._observer = None if tuning else Observer(privacy.dummies + 1, pace, tally)
        fixes = np.arange(person.phase, scenario.duration, scenario.report_period)
        self._places = zip(*person.track.at(fixes), strict=True)

    def interest(self) -> Message:
        return f"{wire.INTERESTS}/{self.name}", json.encode({"topic": str(self.person.topic)})

    def report(self, now: int) -> Message:
        east, north = next(self._places)
        position, device, tuner = on_earth((float(east), float(north))), self._device, self._tuner
        epoch, action = device.epoch, device.privacy
        # Rounding can leave the last step of the cooling a hair short.
        is_cold = tuner is not None and tuner.temperature < tuner.tuning.temperatures[1] + 1e-9
        report, due = device.fix(position, now)
        self._deliver(due, now)
        if epoch and device.epoch is not epoch:
            ended = now - self.person.phase
            self.lessons.append(
                Lesson(ended, action, is_cold, epoch.privacy, epoch.precision, device.last_reward)
            )
        if self._observer:
            self._observer.see(report.points, position)
        return f"{wire.POSITIONS}/{self.name}", wire.write_report(self.name, report)

    def receive(self, topic: str, payload: bytes, now: int) -> None:
        body = _read_notice(payload)
        if (content := json.decode(body.content)) is not None:  # Or it takes a notice back.
            self.received.append((now, int(body.id), content))
        self._deliver(self._device.receive(topic, payload, now), now)

    def _deliver(self, notices: list[Notice], now: int) -> None:
        if self.delivered is not self.received:
            self.delivered += [(now, int(notice.id), notice.content) for notice in notices]


def _reporter(scheme: Scheme, random: Random) -> Reports:
    if scheme is Scheme.UNCORRELATED:
        return Sequential(Uncorrelated, random)
    if scheme is Scheme.CORRELATED:
        return Sequential(Correlated, random)
    return Reporter(Vault(secret=random.randbytes(32)), random)
