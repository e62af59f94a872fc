"""Sets up logging, and limits the rate at which clients' incidents are logged."""

import json
import logging
from collections import Counter
from datetime import UTC, datetime

from veilmq.errors import quoted
from veilmq.mqtt.ports import Clock


class _AsJson(logging.Formatter):
    def format(self, record: logging.LogRecord) -> str:
        line = {
            "time": datetime.fromtimestamp(record.created, UTC).isoformat(timespec="milliseconds"),
            "level": record.levelname.lower(),
            "logger": record.name,
            "pid": record.process,
            "message": record.getMessage(),
        }
        if record.exc_info:
            line["exception"] = self.formatException(record.exc_info)
        return json.dumps(line)


def write_to_stderr(*, as_json: bool) -> None:
    handler = logging.StreamHandler()
    handler.setFormatter(_AsJson() if as_json else logging.Formatter("%(asctime)s %(levelname)s %(message)s"))
    logging.basicConfig(handlers=[handler])
    logging.captureWarnings(True)


PERIOD = 10
LINES_PER_KIND = 5

log = logging.getLogger("veilmq")


class IncidentLog:
    """Logs the first few incidents of each kind at once, and a count of the rest every ten seconds."""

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
