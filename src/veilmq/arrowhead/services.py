"""Converts between a topic on a broker and an Arrowhead service entry."""

from collections.abc import Sequence
from ipaddress import ip_address
from typing import NamedTuple

from veilmq.address import Address
from veilmq.errors import SettingsError, refused
from veilmq.identity.claims import endpoint_of, rights_for
from veilmq.limits import Limits
from veilmq.policy.access.service_registry import Entry, System

INTERFACE = "MQTT-SECURE-JSON"
CONFIGURED = {"source": "configuration"}
"""Marks the entries that a gateway withdraws once they are no longer among its `[[services]]`."""


class TopicGrant(NamedTuple):
    """What a token for the service grants."""

    topic: str
    action: str
    purposes: tuple[str, ...]

    @classmethod
    def of(cls, entry: Entry, limits: Limits) -> "TopicGrant":
        action = entry.metadata.get("action", "").upper()
        if action not in ("PUBLISH", "SUBSCRIBE"):
            raise refused("an MQTT service needs PUBLISH or SUBSCRIBE in metadata.action")
        purposes = tuple(filter(None, map(str.strip, entry.metadata.get("purposes", "").split(","))))
        rights_for(action, entry.uri, purposes).checked(limits)
        return cls(entry.uri, action, purposes)


def is_mqtt(interface: str) -> bool:
    return interface.startswith("MQTT-")


def plain_url(system: System) -> str:
    return str(Address("mqtt", system.address, system.port))


def endpoint(system: System) -> tuple[str, int] | None:
    return endpoint_of(plain_url(system)) if system.address and system.port else None


def address_type(system: System) -> str:
    try:
        return f"IPV{ip_address(system.address).version}"
    except ValueError:
        return "HOSTNAME"


def stated_url(provider: System, entry: Entry) -> str | None:
    """`metadata.url` may add a scheme and a path to the provider's address, and never lead elsewhere."""
    try:
        url = str(Address.parse(entry.metadata.get("url", "")))
    except SettingsError:
        return None
    return url if endpoint_of(url) == endpoint(provider) else None


def gateway_system(name: str, url: str) -> System:
    address = Address.parse(url)
    return System(name, address.host, address.port)


def configured_entry(
    provider: str, url: str, name: str, topic: str, action: str, purposes: Sequence[str]
) -> Entry:
    metadata = {"action": action.upper(), "url": str(Address.parse(url)), **CONFIGURED}
    if purposes:
        metadata["purposes"] = ",".join(purposes)
    return Entry(provider, name.lower(), topic, (INTERFACE,), metadata=metadata)
