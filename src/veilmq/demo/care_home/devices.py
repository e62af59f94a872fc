"""The care home's devices: what each publishes, and what the university should get of it."""

import json
from collections.abc import Collection, Iterator, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

HIDDEN = "PSEUDONYM"
"""This stands for any pseudonym in what the university should get."""
GATEWAY, VISITOR = "AC233FC0A001", "5B71E2904C1D"
LORA_GATEWAY, LATITUDE = "0016c001f150a001", 52.52437
APPLICATION = "application/6f1c2a9e-53b7-4d08-9a41-c7e0b8d3f265"
EXACT_TIMES = ":41:09", "1772433669"
"""Every reading is from 06:41:09 UTC on 2 March 2026."""


class Reading(NamedTuple):
    topic: str
    payload: str


class Sample(NamedTuple):
    sent: Reading
    coarse: Reading | None = None
    """What the university should get of it, if anything."""


def _reading(topic: str, content: Any) -> Reading:
    if isinstance(content, str):
        return Reading(topic, content)
    return Reading(topic, json.dumps(content, separators=(",", ":")))


@dataclass
class Room:
    number: int
    resident: str
    pulse: int

    def __post_init__(self) -> None:
        self.name = f"room{self.number}"
        self.zigbee_address = f"0x00158d0007c4e{self.number}"
        self.meter_number = f"0a01454d48000c{self.number}f"
        self.thermometer = f"shellyht-7A3{self.number}"
        self.lamp = f"shellyplus1pm-a8032ab1e{self.number}"
        self.pendant = f"70b3d57ed005a{self.number}"
        self.wristband = f"C3000012B{self.number}"

    def rows(self) -> Iterator[str]:
        """Yields the room's rows of the spreadsheet: subject, filter and device."""
        bed, meter = f"zigbee2mqtt/{self.name}_bed", f"{self.name}_meter"
        for prefix in bed, f"tele/{meter}", f"cmnd/{meter}", f"shellies/{self.thermometer}", self.lamp:
            yield f"{self.resident};{prefix}/#;"
        for device in self.pendant, self.wristband:
            yield f"{self.resident};;{device}"

    def identifiers(self) -> list[str]:
        ids = (
            self.zigbee_address,
            self.meter_number,
            self.thermometer,
            self.lamp,
            self.pendant,
            self.wristband,
        )
        return [self.resident, self.name, *ids]


def spreadsheet(rooms: Sequence[Room]) -> str:
    return "\r\n".join(["Subject;Filter;Device", *(row for room in rooms for row in room.rows())])


def traffic(rooms: Sequence[Room], consenting: Collection[str]) -> Iterator[Sample]:
    """Yields one report of every device in the home."""
    for room in rooms:
        for product in _zigbee2mqtt, _tasmota, _shelly, _chirpstack:
            for sample in product(room):
                yield sample if room.resident in consenting else Sample(sample.sent)
    yield from _directories(rooms)
    yield _ble_gateway(rooms, consenting)


def _zigbee2mqtt(room: Room) -> Iterator[Sample]:
    topic = f"zigbee2mqtt/{room.name}_bed"
    device = {"friendlyName": f"{room.name}_bed", "ieeeAddr": room.zigbee_address}
    state = {"occupancy": True, "battery": 91, "last_seen": "2026-03-02T07:41:09+01:00", "device": device}
    coarse = {"occupancy": True, "last_seen": "2026-03-02T07:30:00+01:00"}
    yield Sample(_reading(topic, state), _reading(f"zigbee2mqtt/{HIDDEN}", coarse))
    yield Sample(_reading(f"{topic}/availability", {"state": "online"}))
    yield Sample(_reading(f"{topic}/set", {"sensitivity": "high"}))


def _tasmota(room: Room) -> Iterator[Sample]:
    """A meter whose script gives it no name puts its readings under an empty key."""
    name = f"{room.name}_meter"
    state = {"Time": "2026-03-02T07:41:09", "": {"Total_in": 812.374, "Meter_number": room.meter_number}}
    coarse = {"Time": "2026-03-02T07:30:00", "": {"Total_in": 812}}
    yield Sample(_reading(f"tele/{name}/SENSOR", state), _reading(f"tele/{HIDDEN}/SENSOR", coarse))
    yield Sample(_reading(f"tele/{name}/LWT", "Online"))
    yield Sample(_reading(f"cmnd/{name}/TelePeriod", "300"))


def _shelly(room: Room) -> Iterator[Sample]:
    """Gen1 sends bare values. Gen2 starts its topics with its id, and repeats the id in its events."""
    yield Sample(
        _reading(f"shellies/{room.thermometer}/sensor/temperature", "21.38"),
        _reading(f"shellies/{HIDDEN}/sensor/temperature", "21"),
    )
    switch = {"id": 0, "source": "button", "output": True, "apower": 8.9}
    event = {"src": room.lamp, "dst": f"{room.lamp}/events", "method": "NotifyStatus"}
    coarse = {"src": HIDDEN, "params": {"ts": 1772433000, "switch:0": {"output": True}}}
    yield Sample(
        _reading(f"{room.lamp}/events/rpc", {**event, "params": {"ts": 1772433669, "switch:0": switch}}),
        _reading(f"{HIDDEN}/events/rpc", coarse),
    )
    yield Sample(_reading(f"{room.lamp}/status/switch:0", switch))


def _chirpstack(room: Room) -> Iterator[Sample]:
    """`data` holds the exact number of steps once more, undecoded."""
    uplink = {
        "time": "2026-03-02T06:41:09.518+00:00",
        "deviceInfo": {"deviceName": f"{room.resident} pendant", "devEui": room.pendant},
        "fPort": 2,
        "data": "BNI=",
        "object": {"steps": 1234},
        "rxInfo": [{"gatewayId": LORA_GATEWAY, "location": {"latitude": LATITUDE, "longitude": 13.41053}}],
    }
    coarse = {"time": "2026-03-02T06:30:00.000+00:00", "object": {"steps": 1200}}
    yield Sample(
        _reading(f"{APPLICATION}/device/{room.pendant}/event/up", uplink),
        _reading(f"{APPLICATION}/device/{HIDDEN}/event/up", coarse),
    )


def _directories(rooms: Sequence[Room]) -> Iterator[Sample]:
    devices = [{"ieee_address": room.zigbee_address, "friendly_name": f"{room.name}_bed"} for room in rooms]
    yield Sample(_reading("zigbee2mqtt/bridge/devices", devices))
    for room in rooms:
        config = {"device_class": "occupancy", "state_topic": f"zigbee2mqtt/{room.name}_bed"}
        yield Sample(_reading(f"homeassistant/binary_sensor/{room.zigbee_address}/occupancy/config", config))


def _ble_gateway(rooms: Sequence[Room], consenting: Collection[str]) -> Sample:
    """One array holds the gateway itself, every wristband in range, and a visitor's watch."""
    exact, rounded = {"timestamp": "2026-03-02T06:41:09Z"}, {"timestamp": "2026-03-02T06:30:00Z"}
    records = [
        {**exact, "type": "Gateway", "mac": GATEWAY},
        *({**exact, "mac": room.wristband, "rssi": -63, "pulse": room.pulse} for room in rooms),
        {**exact, "mac": VISITOR, "rssi": -80, "pulse": 112},
    ]
    pulses = [round(room.pulse, -1) for room in rooms if room.resident in consenting]
    coarse = [{**rounded, "mac": HIDDEN, "pulse": pulse} for pulse in pulses]
    return Sample(_reading(f"gw/{GATEWAY}/status", records), _reading(f"gw/{HIDDEN}/status", coarse))
