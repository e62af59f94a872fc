"""An edge node and a strict host. pysparkplug encodes and decodes all their payloads."""

import importlib
import sys
from pathlib import Path

from tests.support.waiting import absent

FOLDER = Path(__file__).parents[2] / "build/pysparkplug"
NOW = 1_790_000_123_456


def library():
    if not (FOLDER / ".installed").exists():
        absent("pysparkplug is not installed (run `make pysparkplug`)")
    if str(FOLDER) not in sys.path:
        sys.path.append(str(FOLDER))
    return importlib.import_module("pysparkplug")


def protobuf():
    """The library's generated classes, which also have templates and data sets."""
    return library()._protobuf


class Node:
    """Metrics are declared as `{name: (type, value)}`. Its data has only aliases, and no data types."""

    def __init__(self, publish, name="line1"):
        self.publish, self.name, self.spb = publish, name, library()
        self.seq, self._declared = 0, {}

    def topic(self, kind, device=None):
        return "/".join(filter(None, ["spBv1.0/plant", kind, self.name, device]))

    def birth(self, **devices):
        self.seq, self._declared = 0, {}
        own = (self._metric("bdSeq", "INT64", 7), self._metric("Node Control/Rebirth", "BOOLEAN", False))
        self._send("NBIRTH", None, self.spb.NBirth, own)
        for device, metrics in devices.items():
            declared = []
            for name, (kind, value) in metrics.items():
                alias = len(self._declared)
                self._declared[device, name] = kind, alias
                declared.append(self._metric(name, kind, value, alias))
            self._send("DBIRTH", device, self.spb.DBirth, tuple(declared))

    def data(self, device, values):
        declared = [(*self._declared[device, name], value) for name, value in values.items()]
        metrics = tuple(self._metric(None, kind, value, alias) for kind, alias, value in declared)
        self._send("DDATA", device, self.spb.DData, metrics)

    def device_death(self, device):
        self._send("DDEATH", device, self.spb.DDeath)

    def death(self):
        self.publish(self.topic("NDEATH"), self.spb.NDeath(NOW, self._metric("bdSeq", "INT64", 7)).encode())

    def _metric(self, name, kind, value, alias=None):
        return self.spb.Metric(NOW, name, self.spb.DataType[kind], value=value, alias=alias)

    def _send(self, kind, device, payload_class, *metrics):
        self.publish(self.topic(kind, device), payload_class(NOW, self.seq, *metrics).encode())
        self.seq = (self.seq + 1) % 256


class Host:
    """It fails where a real host would ask for a rebirth, but only counts the gaps in `seq`."""

    def __init__(self):
        self.spb, self.births, self.gaps, self._expected = library(), {}, 0, None

    def read(self, messages):
        """Gives each message's type, device and values."""
        return [self._read(one) for one in messages if "/NCMD/" not in one.topic]

    def _read(self, message):
        _, group, kind, node, device = [*message.topic.split("/"), None][:5]
        if kind == "NDEATH":
            metric = self.spb.NDeath.decode(message.payload).bd_seq_metric
            return kind, None, {metric.name: metric.value}
        payload_class = getattr(self.spb, kind[:2] + kind[2:].lower())
        if kind == "NBIRTH":
            self.births = {}
        birth = None if kind == "NBIRTH" else self.births[group, node, device if kind == "DDATA" else None]
        payload = payload_class.decode(message.payload, birth=birth)
        if kind.endswith("BIRTH"):
            self.births[group, node, device] = payload
        self.gaps += kind != "NBIRTH" and payload.seq != self._expected
        self._expected = (payload.seq + 1) % 256
        return kind, device, {one.name: one.value for one in getattr(payload, "metrics", ())}
