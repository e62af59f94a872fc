"""The smart-parking example of the LA-MQTT paper (Montori, Gigli, Sciullo and Di Felice, 2022)."""

import json
import secrets
from collections.abc import Iterator
from concurrent.futures import Future, ThreadPoolExecutor, as_completed
from contextlib import ExitStack, contextmanager, suppress
from itertools import islice
from math import pi
from pathlib import Path
from tempfile import TemporaryDirectory

from veilmq.address import Address, split_login
from veilmq.client.batch.connection import dialler
from veilmq.client.blocking import PurposeClient
from veilmq.demo.stage import Checks, throwaway_server
from veilmq.errors import Unreachable
from veilmq.geo import GeoClient, Point
from veilmq.geo.earth import displaced, distance
from veilmq.geo.service import Access, Service
from veilmq.geo.state import Settings

CAR_PARK = Point(44.4938, 11.3426)
RADIUS = 300
APPROACH = 1500, 900, 500, 250, 100
"""The driver's distances from the car park, in metres."""


def run(broker: str | None = None) -> None:
    checks, tag = Checks(), secrets.token_hex(3)  # Others may be using the broker.
    topic = f"parking-{tag}"
    with ExitStack() as stack:
        folder = Path(stack.enter_context(TemporaryDirectory(prefix="veilmq-demo-")))
        url, username, password = split_login(
            broker or stack.enter_context(throwaway_server()).addresses.mqtt
        )
        if not (
            broker
            and _has_backend(GeoClient(url, f"probe-{tag}", username=username, password=password, timeout=1))
        ):
            stack.enter_context(
                _backend(
                    Access(
                        dialler(Address.parse(url), None),
                        lambda: (username, password),
                        f"geo-{tag}",
                        session_seconds=0,
                    ),
                    folder,
                )
            )
        sensor, driver, far_away = (
            stack.enter_context(
                GeoClient(
                    url, f"{name}-{tag}", state_file=folder / name, username=username, password=password
                )
            )
            for name in ("sensor", "driver", "far-away")
        )
        onlooker = stack.enter_context(PurposeClient(url, username=username, password=password))
        onlooker.subscribe(f"GPS_DATA/{driver.id}")

        print(f"1. A car park in Bologna says that it has 12 free places, to whoever is within {RADIUS} m.")
        circle = {"type": "Point", "coordinates": [CAR_PARK.lon, CAR_PARK.lat], "radius": RADIUS}
        for client in (driver, far_away):
            client.subscribe(topic)
        sensor.publish_fence("piazza", topic, circle, {"free": 12}, ttl=60)
        far_away.publish_position(*displaced(CAR_PARK, 0, 2000))

        print("\n2. A driver comes nearer. Each report has four blurred positions: three are dummies.")
        for metres in APPROACH:
            driver.publish_position(*(position := displaced(CAR_PARK, pi / 2, metres)))
            [report] = islice(onlooker.messages(timeout=10), 1)
            errors = sorted(
                distance(position, Point(**one)) for one in json.loads(report.payload)["positions"]
            )
            got, expected = _contents(driver), [{"free": 12}] * (metres == APPROACH[3])
            seen = f"the broker saw points {', '.join(f'{one:.0f}' for one in errors)} m off"
            checks.note(
                got == expected and errors[0] > 0,
                f"at {metres:>4} m, {seen}; the driver got {got or 'nothing'}",
            )

        print("\n3. A place is taken. Only those who are there are told.")
        sensor.publish_fence("piazza", topic, circle, {"free": 11}, ttl=60)
        for name, client, expected in (
            ("the driver", driver, [{"free": 11}]),
            ("a driver 2 km away", far_away, []),
        ):
            got = _contents(client)
            checks.note(got == expected, f"{name} got {got or 'nothing'}")
            client.unsubscribe(topic)
    checks.conclude()


def _has_backend(probe: GeoClient) -> bool:
    """With two, every notice would come twice."""
    with suppress(Unreachable), probe:
        probe.catch_up()
        return True
    return False


def _contents(client: GeoClient) -> list[object]:
    client.catch_up()
    return [notice.content for notice in client.notices(timeout=0)]


@contextmanager
def _backend(access: Access, folder: Path) -> Iterator[None]:
    service, ready = Service(access, Settings(), folder), Future[None]()
    with ThreadPoolExecutor(1) as pool:
        running = pool.submit(service.run, lambda _: ready.set_result(None))
        try:
            next(as_completed([ready, running])).result()
            yield
        finally:
            service.stop.set()
