"""A server that has users, driven through its admin API."""

import json
from contextlib import closing
from functools import cached_property
from http.client import HTTPConnection
from urllib.parse import urlencode

from tests.support.gateway import Reachable
from tests.support.raw import MARKER
from veilmq.folder import DataFolder

PASSWORD = "secret"


class Site(Reachable):
    def __init__(self, server):
        self.server, self.url, self.cleanup, self.data = server, server.url, server.cleanup, server.data

    def call(self, method, path, body=None, authorization=None, **query):
        folder = DataFolder(self.data)
        headers = {"Authorization": authorization or f"Bearer {folder.token()}"}
        headers["Content-Type"] = "application/json"
        with closing(HTTPConnection(folder.running_server().http.removeprefix("http://"))) as connection:
            content = None if body is None else json.dumps(body)
            connection.request(method, f"/v1/{path}?{urlencode(query)}", content, headers)
            response = connection.getresponse()
            return response.status, json.loads(response.read() or "null")

    def api(self, method, path, body=None, **query):
        status, answer = self.call(method, path, body, **query)
        assert status < 300, answer
        return answer

    def user(self, name, *, password=PASSWORD, subscribe=(), **rights):
        """Whoever may read anything may read the marker too."""
        readable = [*subscribe, MARKER] if subscribe else []
        self.api("PUT", "users", {"name": name, "password": password, "subscribe": readable, **rights})

    def set_status(self, name, status):
        self.api("PUT", "users/status", {"name": name, "status": status})

    def token(self, user, **fields):
        return self.api("POST", "tokens", {"user": user, **fields})["token"]

    def attempt(self, name=None, password=PASSWORD, *, client_id="", version=5, **options):
        """Connects, whatever the answer."""
        if name is not None:
            options |= {"username": name, "password": password.encode()}
        return self.socket(version).connect(client_id, **options)

    def login(self, name=None, password=PASSWORD, *, reading=(), qos=1, **options):
        client = self.attempt(name, password, **options)
        assert client.connack.reason == 0, client.connack
        if reading:
            assert all(code < 0x80 for code in client.subscribe(*reading, MARKER, qos=qos)), client.suback
        return client

    @cached_property
    def operator(self):
        self.user("operator", publish=["#"], admin=True)
        return self.login("operator")


def reason_of(packet):
    return packet.properties.get("reason_string", "")
