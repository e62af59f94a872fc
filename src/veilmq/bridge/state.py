"""What `status`, the metrics and the console show of a bridge, and which of several gateways runs it."""

from collections.abc import Iterable, Mapping

from msgspec import Struct

CONNECTED, DISCONNECTED, STANDBY = "connected", "disconnected", "standby"


class BridgeState(Struct, frozen=True, kw_only=True):
    """Other versions read this from the store, so every field needs a default."""

    name: str = ""
    url: str = ""
    purpose: str | None = None
    outward: list[str] = []
    inward: list[str] = []
    state: str = STANDBY
    since: float = 0
    version: str | None = None
    """The version of MQTT, while it is connected."""
    problem: str | None = None
    sent: int = 0
    received: int = 0
    dropped: int = 0
    """The messages that either side refused for good."""
    backlog: int | None = None
    """None before a remote broker, which keeps the queue."""


ByGateway = Mapping[int, Iterable[BridgeState]]
"""The bridges of each gateway that is ready, by its number."""


def is_run_by(number: int, name: str, gateways: ByGateway) -> bool:
    """Whoever runs a bridge keeps it. Otherwise it goes to the lowest number, as it does if two run it."""
    states = {at: one.state for at, bridges in gateways.items() for one in bridges if one.name == name}
    running = [at for at, state in states.items() if state != STANDBY]
    return number == min(running or states, default=None)


def in_charge(gateways: ByGateway) -> list[tuple[int, BridgeState]]:
    """Each bridge once, with the number of the gateway that runs it."""
    found = [(at, one) for at, bridges in gateways.items() for one in bridges]
    return sorted(
        (pair for pair in found if is_run_by(pair[0], pair[1].name, gateways)), key=lambda pair: pair[1].name
    )
