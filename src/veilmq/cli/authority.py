"""`veilmq authority` runs the Arrowhead authority alone, and manages its systems, services and rules."""

from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Annotated, Any, Literal

from cyclopts import App, Parameter

from veilmq.address import Address
from veilmq.cli.changing import AS_USUAL, ChangeFlags, say
from veilmq.cli.common import Config, Data, Json, call, print_json, print_table, split_commas, visible
from veilmq.errors import SettingsError, VeilmqError

SERVICES = "/serviceregistry/mgmt"
SYSTEMS = "/serviceregistry/mgmt/systems"
RULES = "/authorization/mgmt/intracloud"

Record = dict[str, Any]

authority = App(name="authority", help="Register services, and say who gets tokens for them.")
authority.command(service := App(name="service", help="Manage services. Each is one action on one topic."))
authority.command(rule := App(name="rule", help="Say which consumers get tokens for a service."))
authority.command(system := App(name="system", help="Manage the systems that provide or consume services."))


@authority.command
def serve(
    *,
    http_port: Annotated[int | None, Parameter(alias="--port")] = None,
    data: Data = None,
    config: Config = None,
) -> None:
    """Run the authority alone, with no MQTT, until it is stopped.

    Args:
        http_port: Serve the admin API, and the authority without TLS, on this port. Default: 8380.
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
        name: Give the service this name, made of letters, digits and dashes.
        topic: The service's tokens are valid for this topic or filter.
        action: The service's tokens allow this action.
        purpose: Let the service's consumers declare this purpose. Repeat for more.
        provider: Register the service for this system. Default: this gateway.
        url: The provider's broker is at this URL. Give it together with --provider.
    """
    if (provider is None) != (url is None):
        raise SettingsError("give --provider and --url together, or neither for this gateway")
    metadata = {"action": action.upper()}
    if purpose:
        metadata["purposes"] = ",".join(split_commas(purpose))
    form: Record = {"serviceDefinition": name, "serviceUri": topic, "secure": "TOKEN", "metadata": metadata}
    if provider is not None and url is not None:
        form["providerSystem"] = _system_form(provider, url)
        metadata["url"] = str(Address.parse(url))
    entry = call(data, "POST", SERVICES, {**form, "interfaces": ["MQTT-SECURE-JSON"]})
    print(visible(f"Registered {_service(entry)} of {entry['provider']['systemName']}: {action} {topic}"))


@service.command(name="list")
def list_services(*, as_json: Json = False, data: Data = None) -> None:
    """List the registered services."""

    def row(one: Record) -> Sequence[str]:
        action, purposes = (one["metadata"].get(key, "") for key in ("action", "purposes"))
        return _service(one), one["provider"]["systemName"], action.lower(), one["serviceUri"], purposes

    heading = "SERVICE", "PROVIDER", "ACTION", "TOPIC", "PURPOSES"
    _show(_all(data, SERVICES), as_json, heading, row, "service add NAME --topic T --action A")


@service.command(name="remove")
def remove_service(name: str, /, *, provider: str | None = None, data: Data = None) -> None:
    """Unregister a service. Its rules stay, and its tokens last until they expire.

    Args:
        name: Unregister the service with this name.
        provider: Choose this provider's service, if several have one of that name.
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
    flags: ChangeFlags = AS_USUAL,
) -> None:
    """Let a consumer get tokens for a service.

    Args:
        service: The rule is for the service with this name.
        consumer: Let this user get tokens.
        anyone: Let every user who can log in get tokens.
        provider: Choose this provider's service, if several have one of that name.
    """
    if anyone == (consumer is not None):
        raise SettingsError("give either --consumer USER or --anyone")
    entry = _entry(flags.data, service, provider)
    if flags.dry_run and consumer is not None:  # Looking its id up would register it.
        _check_user(flags.data, consumer)
        consumer = None
    form = {
        "consumerId": "*" if consumer is None else _consumer_id(flags.data, consumer),
        "providerIds": [entry["provider"]["id"]],
        "serviceDefinitionIds": [entry["serviceDefinition"]["id"]],
        "interfaceIds": [one["id"] for one in entry["interfaces"]],
    }
    may = f"{consumer or 'any user'} may use {_service(entry)}"
    flags.change(lambda added: say(f"Rule {added['data'][0]['id']}: {may}"), "POST", RULES, form)


@rule.command(name="list")
def list_rules(*, as_json: Json = False, data: Data = None) -> None:
    """List the rules that say which consumer may use which service."""

    def row(one: Record) -> Sequence[str]:
        consumer = one["consumerSystem"]["systemName"] if one["consumerSystem"] else "(any user)"
        return str(one["id"]), consumer, _service(one), one["providerSystem"]["systemName"]

    heading = "ID", "CONSUMER", "SERVICE", "PROVIDER"
    _show(_all(data, RULES), as_json, heading, row, "rule add SERVICE --consumer USER")


@rule.command(name="remove")
def remove_rule(rule_id: int, /, *, flags: ChangeFlags = AS_USUAL) -> None:
    """Delete a rule, and revoke the tokens that were issued under it.

    Args:
        rule_id: Delete the rule with this id, as shown by `veilmq authority rule list`.
    """
    if rule_id < 1:
        raise SettingsError("give an id from `veilmq authority rule list`")
    flags.change(f"Removed rule {rule_id}, and revoked its tokens", "DELETE", f"{RULES}/{rule_id}")


@system.command(name="add")
def add_system(name: str, /, *, url: str, data: Data = None) -> None:
    """Give a provider its broker's address. It can then register any topic of that broker.

    Args:
        name: The provider logs in as this user.
        url: The provider's broker is at this URL.
    """
    added = call(data, "POST", SYSTEMS, _system_form(name, url))
    print(visible(f"{name} provides at {_address(added)}"))


@system.command(name="list")
def list_systems(*, as_json: Json = False, data: Data = None) -> None:
    """List the systems, with the broker address of each provider."""
    systems, heading = _all(data, SYSTEMS), ("SYSTEM", "ADDRESS")
    _show(
        systems, as_json, heading, lambda one: (one["systemName"], _address(one)), "system add NAME --url URL"
    )


@system.command(name="remove")
def remove_system(name: str, /, *, data: Data = None) -> None:
    """Remove a system and its services. Remove the rules that name it first.

    Args:
        name: Remove the system with this name.
    """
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


def _check_user(data: Path | None, name: str) -> None:
    if not call(data, "GET", "users", name=name):
        raise VeilmqError(f"there is no user {name!r}: add it with `veilmq user add`")


def _consumer_id(data: Path | None, name: str) -> int:
    _check_user(data, name)
    return int((_system(data, name) or call(data, "POST", SYSTEMS, {"systemName": name}))["id"])


def _system(data: Path | None, name: str) -> Record | None:
    return next((one for one in _all(data, SYSTEMS) if one["systemName"] == name), None)


def _system_form(name: str, url: str) -> Record:
    address = Address.parse(url)
    return {"systemName": name, "address": address.host, "port": address.port}


def _service(record: Record) -> str:
    return str(record["serviceDefinition"]["serviceDefinition"])


def _address(system: Record) -> str:
    return f"{system['address']}:{system['port']}" if system["address"] else ""
