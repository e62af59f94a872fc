"""The solar-panel example of the token paper (Hästbacka and others, IECON 2023)."""

import secrets
from collections.abc import Callable
from contextlib import ExitStack

from veilmq.client.api import Api
from veilmq.client.blocking import PurposeClient
from veilmq.client.orchestrator import Orchestrator
from veilmq.demo.stage import Checks, received, throwaway_server
from veilmq.errors import Refused

PRODUCTION, CONDITION = "solar/panel1/production", "solar/panel1/condition"
SERVICES = [
    {"name": "report-production", "topic": PRODUCTION, "action": "publish"},
    {"name": "report-condition", "topic": CONDITION, "action": "publish"},
    {"name": "production", "topic": PRODUCTION, "action": "subscribe"},
    {"name": "condition", "topic": CONDITION, "action": "subscribe"},
]
END = "end"
"""The payload that ends each round, sent on the production topic."""


def run() -> None:
    checks = Checks()
    with throwaway_server(services=SERVICES) as server, ExitStack() as stack:
        operator = _Operator(server.addresses.http, server.folder.token())
        systems = {name: operator.add_user(name) for name in ("panel", "owner", "maintenance", "market")}

        def connect(system: str, *names: str) -> PurposeClient:
            services = [systems[system].orchestrate(name) for name in names]
            client = stack.enter_context(PurposeClient(services[0].url, token=services))
            for service in services:
                print(f"   {system} gets a token to {str(service.action).lower()} on {service.topic}")
                if service.action == "SUBSCRIBE":
                    client.subscribe(service.topic)
            return client

        def report(production: str, condition: str, *, condition_reaches: set[str]) -> None:
            print(f"   The panel publishes the production {production!r} and the condition {condition!r}")
            for topic, text in ((PRODUCTION, production), (CONDITION, condition), (PRODUCTION, END)):
                panel.publish(topic, text)
            for name, reader in readers.items():
                got = received(reader, until=END)
                due = [production, condition] if name in condition_reaches else [production]
                checks.note(got == due, f"{name:<13}got {', '.join(map(repr, got)) or 'nothing'}")

        def refused(attempt: str, act: Callable[[], object]) -> None:
            try:
                act()
            except Refused as refusal:
                checks.note(True, f"{attempt}: {refusal.reason}")
            else:
                checks.note(False, f"{attempt}, and is not refused")

        print("Only the panel may publish. Any user may read its production.")
        print("Only the owner and the maintenance firm may read its condition.")
        operator.allow("panel", "report-production")
        operator.allow("panel", "report-condition")
        operator.allow(None, "production")
        operator.allow("owner", "condition")
        contract = operator.allow("maintenance", "condition")

        print("\n1. Each system asks the orchestrator, and connects with the tokens that it gets.")
        panel = connect("panel", "report-production", "report-condition")
        readers = {name: connect(name, "production", "condition") for name in ("owner", "maintenance")}
        readers["market"] = market = connect("market", "production")
        report("3.2 kW", "dusty", condition_reaches={"owner", "maintenance"})

        print("\n2. The market wants more.")
        refused("It asks for the condition", lambda: systems["market"].orchestrate("condition"))
        refused("It subscribes anyway", lambda: market.subscribe(CONDITION))
        refused("It publishes a production", lambda: market.publish(PRODUCTION, "99 kW"))

        print("\n3. The maintenance contract ends, and its rule is deleted. Nobody reconnects.")
        kept = systems["maintenance"].orchestrate("condition")
        operator.delete_rule(contract)
        report("3.4 kW", "cracked", condition_reaches={"owner"})
        refused("The firm asks again", kept.fresh_token)
        refused(
            "It tries a token that it kept",
            lambda: stack.enter_context(PurposeClient(kept.url, token=kept.token)),
        )
    checks.conclude()


class _Operator:
    """Sets up users and rules through the admin API."""

    def __init__(self, url: str, admin_token: str) -> None:
        self._url = url
        self._call = Api(url, admin_token, print).call

    def add_user(self, name: str) -> Orchestrator:
        password = secrets.token_urlsafe()
        self._call("PUT", "/v1/users", {"name": name, "password": password})
        return Orchestrator(self._url, name, password=password)

    def allow(self, consumer: str | None, service: str) -> int:
        found = self._call("POST", "/serviceregistry/query", {"serviceDefinitionRequirement": service})
        (entry,) = found["serviceQueryData"]
        system = consumer and self._call("POST", "/serviceregistry/mgmt/systems", {"systemName": consumer})
        rule = {
            "consumerId": system["id"] if system else "*",
            "providerIds": [entry["provider"]["id"]],
            "serviceDefinitionIds": [entry["serviceDefinition"]["id"]],
            "interfaceIds": [entry["interfaces"][0]["id"]],
        }
        return int(self._call("POST", "/authorization/mgmt/intracloud", rule)["data"][0]["id"])

    def delete_rule(self, rule_id: int) -> None:
        self._call("DELETE", f"/authorization/mgmt/intracloud/{rule_id}")
