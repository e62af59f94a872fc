"""`authority`: running it alone, and its systems, services and rules."""

from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Annotated, Any, Literal

from cyclopts import App, Parameter

from veilmq.address import Address
from veilmq.cli.admin import call
from veilmq.cli.common import Data, Json, print_json, print_table, split_commas, visible
from veilmq.errors import SettingsError, VeilmqError

SERVICES, SYSTEMS, RULES = (
    "/serviceregistry/mgmt",
    "/serviceregistry/mgmt/systems",
    "/authorization/mgmt/intracloud",
)

Record = dict[str, Any]

authority = App(name="authority", help="Register services, and say who gets tokens for them.")
authority.command(service := App(name="service", help="One action on one topic at one broker."))
authority.command(rule := App(name="rule", help="Who gets tokens for a service."))
authority.command(system := App(name="system", help="The providers and consumers."))


@authority.command
def serve(
    *,
    http_port: Annotated[int | None, Parameter(alias="--port")] = None,
    data: Data = None,
    config: Path | None = None,
) -> None:
    """Run the authority alone, with no MQTT, until it is stopped.

    Args:
        http_port: The port of the admin API, and of the authority without TLS. Default: 8380.
        config: A TOML file of settings. VEILMQ_* variables win over it, and flags over both.
    """
    from veilmq.config.loading import load_settings

    settings = load_settings(config, {"http_port": http_port, "data": data})

    from veilmq.server import foreground

    foreground.serve_authority(settings)


@service.command(name="add")
def add_service(
    name: str,
    /,
    *,
    topic: str,
    action: Literal["publish", "subscribe"],
    purpose: list[str] | None = None,
    provider: str | None = None,
    url: str | None = None,
    data: Data = None,
) -> None:
    """Register a service, or replace the provider's service of that name.

    Args:
        name: Letters, digits and dashes.
        topic: The topic or filter.
        action: What its tokens allow there.
        purpose: A purpose that its consumers may declare. Repeat for more.
        provider: The system that provides it. Default: this gateway.
        url: That provider's broker.
    """
    if (provider is None) != (url is None):
        raise SettingsError("give --provider and --url together, or neither for this gateway")
    metadata = {
        "action": action.upper(),
        **({"purposes": ",".join(split_commas(purpose))} if purpose else {}),
    }
    form: Record = {"serviceDefinition": name, "serviceUri": topic, "secure": "TOKEN", "metadata": metadata}
    if provider is not None and url is not None:
        form["providerSystem"], metadata["url"] = _system_form(provider, url), str(Address.parse(url))
    entry = call(data, "POST", SERVICES, {**form, "interfaces": ["MQTT-SECURE-JSON"]})
    print(visible(f"Registered {_service(entry)} of {entry['provider']['systemName']}: {action} {topic}"))


@service.command(name="list")
def list_services(*, as_json: Json = False, data: Data = None) -> None:
    """List the services."""

    def row(one: Record) -> Sequence[str]:
        action, purposes = (one["metadata"].get(key, "") for key in ("action", "purposes"))
        return _service(one), one["provider"]["systemName"], action.lower(), one["serviceUri"], purposes

    heading = "SERVICE", "PROVIDER", "ACTION", "TOPIC", "PURPOSES"
    _show(_all(data, SERVICES), as_json, heading, row, "service add NAME --topic T --action A")


@service.command(name="remove")
def remove_service(name: str, /, *, provider: str | None = None, data: Data = None) -> None:
    """Unregister a service. Its rules stay, and its tokens last until they expire.

    Args:
        provider: Whose it is, if several provide it.
    """
    entry = _entry(data, name, provider)
    call(data, "DELETE", f"{SERVICES}/{entry['id']}")
    print(f"Unregistered {_service(entry)}")


@rule.command(name="add")
def add_rule(
    service: str,
    /,
    *,
    consumer: str | None = None,
    anyone: Annotated[bool, Parameter(show_default=False)] = False,
    provider: str | None = None,
    data: Data = None,
) -> None:
    """Let a consumer get tokens for a service.

    Args:
        consumer: The user.
        anyone: Every user who can log in.
        provider: Whose service it is, if several provide it.
    """
    if anyone == (consumer is not None):
        raise SettingsError("give either --consumer USER or --anyone")
    entry = _entry(data, service, provider)
    form = {
        "consumerId": "*" if consumer is None else _consumer_id(data, consumer),
        "providerIds": [entry["provider"]["id"]],
        "serviceDefinitionIds": [entry["serviceDefinition"]["id"]],
        "interfaceIds": [one["id"] for one in entry["interfaces"]],
    }
    (added,) = call(data, "POST", RULES, form)["data"]
    print(visible(f"Rule {added['id']}: {consumer or 'any user'} may use {_service(entry)}"))


@rule.command(name="list")
def list_rules(*, as_json: Json = False, data: Data = None) -> None:
    """List the rules."""

    def row(one: Record) -> Sequence[str]:
        consumer = one["consumerSystem"]["systemName"] if one["consumerSystem"] else "(any user)"
        return str(one["id"]), consumer, _service(one), one["providerSystem"]["systemName"]

    heading = "ID", "CONSUMER", "SERVICE", "PROVIDER"
    _show(_all(data, RULES), as_json, heading, row, "rule add SERVICE --consumer USER")


@rule.command(name="remove")
def remove_rule(rule_id: int, /, *, data: Data = None) -> None:
    """Delete a rule, and revoke the tokens that were issued under it."""
    if rule_id < 1:
        raise SettingsError("give an id from `veilmq authority rule list`")
    call(data, "DELETE", f"{RULES}/{rule_id}")
    print(f"Removed rule {rule_id}, and revoked its tokens")


@system.command(name="add")
def add_system(name: str, /, *, url: str, data: Data = None) -> None:
    """Give a provider an address. It can then register any topic of that broker.

    Args:
        name: The user that it logs in as.
        url: The broker.
    """
    added = call(data, "POST", SYSTEMS, _system_form(name, url))
    print(visible(f"{name} provides at {_place(added)}"))


@system.command(name="list")
def list_systems(*, as_json: Json = False, data: Data = None) -> None:
    """List the systems, with the addresses that providers' tokens are good at."""
    systems, heading = _all(data, SYSTEMS), ("SYSTEM", "ADDRESS")
    _show(
        systems, as_json, heading, lambda one: (one["systemName"], _place(one)), "system add NAME --url URL"
    )


@system.command(name="remove")
def remove_system(name: str, /, *, data: Data = None) -> None:
    """Remove a system and its services. No rule may name it."""
    if not (found := _system(data, name)):
        raise VeilmqError(f"there is no system {name!r}: see `veilmq authority system list`")
    call(data, "DELETE", f"{SYSTEMS}/{found['id']}")
    print(visible(f"Removed the system {name}"))


def _all(data: Path | None, route: str) -> list[Record]:
    return list(call(data, "GET", route)["data"])


def _show(
    records: list[Record],
    as_json: bool,
    heading: Sequence[str],
    row: Callable[[Record], Sequence[str]],
    hint: str,
) -> None:
    if as_json:
        print_json(records)
    elif records:
        print_table(heading, map(row, records))
    else:
        print(f"There are none. Add one with: veilmq authority {hint}")


def _entry(data: Path | None, name: str, provider: str | None) -> Record:
    found = [
        one
        for one in _all(data, SERVICES)
        if _service(one) == name.lower() and provider in (None, one["provider"]["systemName"])
    ]
    if not found:
        raise VeilmqError(f"there is no such service {name!r}: see `veilmq authority service list`")
    if len(found) > 1:
        raise SettingsError(f"{len(found)} systems provide {name!r}: choose one with --provider")
    return found[0]


def _consumer_id(data: Path | None, name: str) -> int:
    if not call(data, "GET", "users", name=name):
        raise VeilmqError(f"there is no user {name!r}: add it with `veilmq user add`")
    return int((_system(data, name) or call(data, "POST", SYSTEMS, {"systemName": name}))["id"])


def _system(data: Path | None, name: str) -> Record | None:
    return next((one for one in _all(data, SYSTEMS) if one["systemName"] == name), None)


def _system_form(name: str, url: str) -> Record:
    address = Address.parse(url)
    return {"systemName": name, "address": address.host, "port": address.port}


def _service(record: Record) -> str:
    return str(record["serviceDefinition"]["serviceDefinition"])


def _place(system: Record) -> str:
    return f"{system['address']}:{system['port']}" if system["address"] else ""
