"""Logs what an operator should hear of, without a line for each message."""

import logging
from collections import Counter

from veilmq.mqtt.codes import quoted
from veilmq.mqtt.ports import Clock

PERIOD = 10
LINES_PER_KIND = 5

log = logging.getLogger("veilmq")


class IncidentLog:
    """The first few of each kind are logged at once. The rest are summed up every ten seconds."""

    def __init__(self, clock: Clock) -> None:
        self.totals: Counter[str] = Counter()
        self._clock = clock
        self._recent: Counter[str] = Counter()
        self._latest: dict[str, tuple[str, str]] = {}

    def report(self, kind: str, client_id: str, detail: str) -> None:
        if not self._recent:
            self._clock.call_later(PERIOD, self.sum_up)
        self.totals[kind] += 1
        self._recent[kind] += 1
        if self._recent[kind] <= LINES_PER_KIND:
            log.warning("%s: client %s: %s", kind, quoted(client_id), detail)
        else:
            self._latest[kind] = client_id, detail

    def sum_up(self) -> None:
        for kind, (client_id, detail) in self._latest.items():
            more, total = self._recent[kind] - LINES_PER_KIND, self.totals[kind]
            log.warning(
                "%s: %d more (%d in all), last: client %s: %s", kind, more, total, quoted(client_id), detail
            )
        self._recent.clear()
        self._latest.clear()
