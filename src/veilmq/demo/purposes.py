"""The car-sharing example of the HivePBAC paper (Wolf, Pallas and Tai, EDOC 2021)."""

from collections.abc import Collection
from contextlib import ExitStack

from veilmq.client.blocking import PurposeClient
from veilmq.demo.stage import END, Checks, received, throwaway_server

LOCATION = "country1/area3/vehicle2342/location"
CITY = f"{LOCATION}/city"
READING = "country1/area3/+/location/city"
BILLING, STATISTICS, ADVERTS = "operational/billing", "marketing/statistics", "marketing/individualized"


def run() -> None:
    checks = Checks()
    with throwaway_server() as server, ExitStack() as stack:
        url = server.addresses.mqtt
        car = stack.enter_context(PurposeClient(url))
        declared = BILLING, STATISTICS, ADVERTS, None
        readers = {purpose: stack.enter_context(PurposeClient(url)) for purpose in declared}

        def drive(city: str, *, reaches: Collection[str], purposes: str | None = None) -> None:
            print(f"   The car publishes {city!r} to {CITY}")
            car.publish(CITY, city, purposes=purposes)
            car.publish(END)
            for purpose, reader in readers.items():
                got = received(reader)
                outcome = f"got {', '.join(map(repr, got))}" if got else "got nothing"
                expected = [city] if purpose in reaches else []
                checks.note(got == expected, f"{purpose or '(no purpose)':<26}{outcome}")

        print(f"Four readers subscribe to {READING}, each for its own purpose.")
        for purpose, reader in readers.items():
            reader.subscribe(READING, purpose=purpose)
            reader.subscribe(END)

        print(f"\n1. The driver allows operational and marketing, and prohibits {ADVERTS}.")
        car.reserve(f"{LOCATION}/#", allow=["operational", "marketing"], prohibit=[ADVERTS])
        drive("Berlin", reaches={BILLING, STATISTICS})

        print("\n2. One message is narrowed to operational.")
        drive("Potsdam", purposes="operational", reaches={BILLING})

        print("\n3. The driver takes marketing back. Nobody reconnects.")
        car.reserve(f"{LOCATION}/#", allow="operational")
        drive("Leipzig", reaches={BILLING})
    checks.conclude()
