"""A small simulated fleet, to be looked at in the console."""

import json
import math
import os
import signal
import sys
import time
import webbrowser
from collections import Counter
from contextlib import ExitStack, suppress
from pathlib import Path
from threading import Event

from veilmq.client.api import Api
from veilmq.client.blocking import PurposeClient
from veilmq.demo.stage import throwaway_server
from veilmq.errors import VeilmqError
from veilmq.geo.backend import Backend
from veilmq.geo.state import Settings
from veilmq.geo.store import opened
from veilmq.geo.wire import FENCES
from veilmq.server.app import Server

DRIVER = "driver-1"
CONSENTS = {
    DRIVER: ("marketing", "research"),
    **dict.fromkeys(("driver-2", "driver-3", "driver-4"), ("research",)),
    **dict.fromkeys(("driver-5", "driver-6"), ()),
}
READERS = {"accounts": "billing", "adverts": "marketing", "university": "research", "workshop": "maintenance"}
PASSWORD = "only for this demo"
DEPOT = 52.52, 13.405
TICK_SECONDS = 0.5
POLICY = """
version = 1
templates = ["fleet/{subject}/#"]
purposes = [
  { path = "billing", basis = "contract", description = "Your invoice, from the distance driven." },
  { path = "maintenance", basis = "legitimate-interests", description = "Noticing that a service is due." },
  { path = "marketing", description = "Offers from shops that are near you." },
  { path = "research", description = "A study of city traffic, from rounded positions." },
]
reservations = [
  { filter = "fleet/+/position", allow = ["billing", "marketing", "research"] },
  { filter = "fleet/+/engine", allow = ["maintenance", "research"], prohibit = ["marketing"] },
]
views = [
  { filter = "fleet/+/position", purpose = "billing", keep = ["km"] },
  { filter = "fleet/+/position", purpose = "research", round = { lat = 2, lon = 2 } },
]
"""


class Fleet:
    def __init__(self, server: Server, stack: ExitStack) -> None:
        self.api = Api(server.addresses.http, server.folder.token(), print)
        self.api.call("POST", "policy/import", {"toml": POLICY})

        def log_in(name: str, **rights: list[str]) -> PurposeClient:
            self.api.call("PUT", "users", {"name": name, "password": PASSWORD, **rights})
            client = PurposeClient(server.addresses.mqtt, client_id=name, username=name, password=PASSWORD)
            return stack.enter_context(client)

        self._cars = {driver: log_in(driver, publish=["fleet/${user}/#"]) for driver in CONSENTS}
        self._readers = {
            name: log_in(name, subscribe=["fleet/#"], purposes=[one]) for name, one in READERS.items()
        }
        for name, reader in self._readers.items():
            reader.subscribe("fleet/+/engine" if name == "workshop" else "fleet/+/position")
        for driver, purposes in CONSENTS.items():
            for purpose in purposes:
                self.api.call(
                    "POST", "consents", {"subject": driver, "purpose": purpose, "source": "sign-up"}
                )
        self._began = time.monotonic()

    def drive(self) -> Counter[tuple[str, str]]:
        """Each car reports once. Returns how many messages each reader has had of each driver meanwhile."""
        minutes = (time.monotonic() - self._began) / 60
        for number, (driver, car) in enumerate(list(self._cars.items())):
            lat, lon = DEPOT[0] + math.sin(minutes + number) / 50, DEPOT[1] + math.cos(minutes + number) / 30
            position = {"lat": round(lat, 5), "lon": round(lon, 5), "km": round(minutes * 0.7, 2)}
            try:
                car.publish(f"fleet/{driver}/position", json.dumps(position))
                car.publish(f"fleet/{driver}/engine", json.dumps({"celsius": 88 + number}))
            except VeilmqError:  # The driver was erased or suspended in the console.
                del self._cars[driver]
        got: Counter[tuple[str, str]] = Counter()
        for name, reader in self._readers.items():
            with suppress(VeilmqError):
                got.update((name, message.topic.split("/")[1]) for message in reader.messages(timeout=0.02))
        return got


def _draw_the_depot(folder: Path) -> None:
    circle = {"type": "Point", "coordinates": DEPOT[::-1], "radius": 400}
    fence = {"id": "depot", "topic": "notices", "region": circle, "content": {"speed_limit": 10}}
    with opened(folder) as store:
        Backend(Settings(), store).handle([(f"{FENCES}/operator", json.dumps(fence).encode())], time.time())
        store.commit()


def run(*, open_browser: bool) -> None:
    stop = Event()
    for number in signal.SIGINT, signal.SIGTERM:
        signal.signal(number, lambda *_: stop.set())
    with throwaway_server(_draw_the_depot, geo=True) as server, ExitStack() as stack:
        fleet = Fleet(server, stack)
        own_page = fleet.api.call("POST", "subjects/link", {"subject": DRIVER})["url"]
        print(
            f"Six cars report to four readers, on a throwaway server at {server.addresses.mqtt}.\n\n"
            f"  console          {fleet.api.call('POST', 'console/link')['url']}\n"
            f"  {DRIVER}'s page  {own_page}\n"
            f"  commands         export VEILMQ_DATA={server.folder.path}\n\n"
            f"Open Consents, then {DRIVER}, and withdraw from marketing. Flows shows adverts lose its data.\n"
            "ready: Ctrl-C ends it, and leaves nothing behind.\n",
            flush=True,
        )
        if open_browser and _has_a_screen():
            webbrowser.open(fleet.api.call("POST", "console/link")["url"])
        _narrate(fleet, stop)


def _narrate(fleet: Fleet, stop: Event) -> None:
    before: set[str] | None = None
    earlier: Counter[tuple[str, str]] = Counter()
    while not stop.wait(TICK_SECONDS):
        latest = fleet.drive()
        readers = {reader for reader, driver in latest + earlier if driver == DRIVER}
        if readers != before:
            print(f"The data of {DRIVER} now reaches: {', '.join(sorted(readers)) or 'nobody'}", flush=True)
        before, earlier = readers, latest


def _has_a_screen() -> bool:
    """Whether there is a display. Without one, a text browser would take over the terminal."""
    return sys.platform == "darwin" or any(map(os.environ.get, ("DISPLAY", "WAYLAND_DISPLAY", "BROWSER")))
