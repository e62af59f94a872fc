"""One call of the real arrowhead-client, which runs in an environment of its own. Prints the outcome."""

import json
import sys

from arrowhead_client.client import core_service_responses as responses
from arrowhead_client.client.core_services import CoreServices
from arrowhead_client.client.implementations import SyncClient
from arrowhead_client.errors import NotAuthorizedError
from arrowhead_client.service import Service, ServiceInterface

SERVICE = Service(
    "solar-power",
    "solar/+/power",
    ServiceInterface("MQTT", "SECURE", "JSON"),
    "TOKEN",
    metadata={"action": "SUBSCRIBE"},
)


def provide(client):
    client._register_service(SERVICE)
    return responses.process_publickey(client.consume_service(CoreServices.PUBLICKEY.service_definition))


def consume(client):
    client.add_orchestration_rule(SERVICE.service_definition, "GET")
    rule = client.orchestration_rules.get(SERVICE.service_definition)
    return rule and {"endpoint": rule.endpoint, "token": rule.authorization_token}


def withdraw(client):
    client._unregister_service(SERVICE)


def main(action, name, port, authority_port, cert_file, key_file, ca_file):
    core = ("service_registry", "orchestrator", "authorization")
    config = {one: {"system_name": one, "address": "127.0.0.1", "port": int(authority_port)} for one in core}
    client = SyncClient.create(name, "127.0.0.1", int(port), config, key_file, cert_file, ca_file)
    client.consumer.session.trust_env = False
    client.setup()
    try:
        return {"provide": provide, "consume": consume, "withdraw": withdraw}[action](client)
    except NotAuthorizedError as error:
        return {"refused": str(error)}


if __name__ == "__main__":
    print(json.dumps(main(*sys.argv[1:])))
