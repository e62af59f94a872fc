"""The authority over HTTP, as its callers see it."""

import json
from base64 import b64encode, urlsafe_b64decode
from contextlib import closing
from http.client import HTTPConnection, HTTPSConnection

INTERFACE = "MQTT-SECURE-JSON"
RULES = "/authorization/mgmt/intracloud"
SYSTEMS = "/serviceregistry/mgmt/systems"
PASSWORD = "sunshine"
POWER = {"name": "power", "topic": "solar/power", "action": "subscribe"}
REPORT = {"name": "report", "topic": "solar/power", "action": "publish"}


def claims_of(token):
    return json.loads(urlsafe_b64decode(token.split(".")[1] + "=="))


def log_in(gateway, token, name=None):
    """A raw MQTT client that has had its CONNACK."""
    pairs = [("systemName", name or claims_of(token)["systemName"]), ("arrowheadToken", token)]
    return gateway.socket().connect(properties={"user_properties": pairs})


def registration(provider, port=1, service="power", address="127.0.0.1", **more):
    return {
        "serviceDefinition": service,
        "providerSystem": {"systemName": provider, "address": address, "port": port},
        "serviceUri": "solar/power",
        "secure": "TOKEN",
        "interfaces": [INTERFACE],
        "metadata": {"action": "SUBSCRIBE"},
        **more,
    }


class Caller:
    def __init__(self, url, name=None, authorization=None, tls=None):
        self.url, self.name, self._tls = url, name, tls
        self._headers = {"Authorization": authorization} if authorization else {}

    def call(self, method, path, body=None, **headers):
        place = self.url.partition("//")[2]
        connection = HTTPSConnection(place, context=self._tls) if self._tls else HTTPConnection(place)
        with closing(connection):
            headers = {"Content-Type": "application/json", **self._headers, **headers}
            connection.request(method, path, None if body is None else json.dumps(body), headers)
            response = connection.getresponse()
            content = response.read()
        is_json = content and "json" in response.headers["Content-Type"]
        return response.status, json.loads(content) if is_json else content.decode()

    def ok(self, method, path, body=None):
        status, answer = self.call(method, path, body)
        assert status < 300, answer
        return answer

    def register(self, *words, **more):
        return self.call("POST", "/serviceregistry/register", registration(*words, **more))

    def find(self, service, **more):
        query = {"serviceDefinitionRequirement": service, **more}
        return self.ok("POST", "/serviceregistry/query", query)["serviceQueryData"]

    def orchestrate(self, service="power", requester=None, **more):
        form = {
            "requesterSystem": {"systemName": requester or self.name, "address": "localhost", "port": 1},
            "requestedService": {"serviceDefinitionRequirement": service},
            **more,
        }
        return self.call("POST", "/orchestrator/orchestration", form)

    def offers(self, service="power", **more):
        status, answer = self.orchestrate(service, **more)
        assert status == 200, answer
        return answer["response"]

    def token(self, service="power"):
        (offer,) = self.offers(service)
        return offer["authorizationTokens"][INTERFACE]


class Admin(Caller):
    def __init__(self, url, folder):
        super().__init__(url, authorization=f"Bearer {folder.token()}")

    @classmethod
    def of(cls, gateway):
        return cls(gateway.server.addresses.http, gateway.server.folder)

    def user(self, name, **rights):
        self.ok("PUT", "/v1/users", {"name": name, "password": PASSWORD, **rights})
        return self.as_user(name)

    def as_user(self, name, password=PASSWORD):
        return Caller(self.url, name, "Basic " + b64encode(f"{name}:{password}".encode()).decode())

    def set_status(self, name, status):
        self.ok("PUT", "/v1/users/status", {"name": name, "status": status})

    def rule_form(self, consumer, service="power"):
        entries = self.find(service)
        return {
            "consumerId": self.ok("POST", SYSTEMS, {"systemName": consumer})["id"] if consumer else "*",
            "providerIds": [entry["provider"]["id"] for entry in entries],
            "serviceDefinitionIds": [entries[0]["serviceDefinition"]["id"]],
            "interfaceIds": [one["id"] for one in entries[0]["interfaces"]],
        }

    def allow(self, consumer, service="power"):
        """At every provider. Gives the path of the first rule."""
        return f"{RULES}/{self.ok('POST', RULES, self.rule_form(consumer, service))['data'][0]['id']}"

    def consumer(self, name, service="power"):
        user = self.user(name)
        user.rule = self.allow(name, service)
        return user
