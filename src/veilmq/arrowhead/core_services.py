"""The authority's own services, which Arrowhead's Java library looks up in the registry."""

from veilmq.arrowhead.state import id_of_name
from veilmq.policy.access.service_registry import Entry, System

CORE_SERVICES = {
    "orchestration-service": ("orchestrator", "/orchestrator/orchestration"),
    "auth-public-key": ("authorization", "/authorization/publickey"),
}
"""The provider and the path of each."""


def core_service(name: str, host: str, port: int, *, secure: bool) -> tuple[System, Entry]:
    """Describe a core service at the address by which the caller has reached the registry."""
    provider, path = CORE_SERVICES[name]
    interface, security = (
        ("HTTP-SECURE-JSON", "CERTIFICATE") if secure else ("HTTP-INSECURE-JSON", "NOT_SECURE")
    )
    entry = Entry(provider, name, path, (interface,), secure=security, id=id_of_name(name))
    return System(provider, host, port, id=id_of_name(provider)), entry
