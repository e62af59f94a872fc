"""Real tokens from a gateway, and a mock of the orchestrator that hands them out."""

import json
from http.server import BaseHTTPRequestHandler, HTTPServer
from itertools import islice
from threading import Thread

from tests.support.waiting import DEADLINE
from veilmq.cli.common import call


def take(client, count=1):
    return [message.text for message in islice(client.messages(timeout=DEADLINE), count)]


class Issuing:
    def __init__(self, server):
        self.server, self.url, self.issued = server, server.url, []

    def call(self, method, path, **body):
        return call(self.server.data, method, path, body)

    def token(self, user="ann", lifetime=3600, form="paper", **rights):
        topics = {name: [topic] for name, topic in rights.items()}
        answer = self.call("POST", "tokens", user=user, lifetime=lifetime, form=form, **topics)
        self.issued.append(answer["token"])
        return answer["token"]

    def login(self, lifetime=3600):
        return self.token(lifetime=lifetime, form="login", publish="#", subscribe="#")

    def revoke(self, token):
        self.call("POST", "tokens/revoke", token=token)


def offer(token, provider="roof", **more):
    return {
        "provider": {"id": 1, "systemName": provider, "address": "127.0.0.1", "port": 8883},
        "serviceUri": "solar/#",
        "metadata": None,
        "authorizationTokens": {"MQTT-SECURE-JSON": token},
        **more,
    }


def failure(status, text):
    return status, {"errorMessage": text, "errorCode": status, "exceptionType": "AUTH", "origin": "/"}


class MockOrchestrator(HTTPServer):
    """`answer` gives a list of offers, or a status and a body."""

    def __init__(self, tls=None):
        super().__init__(("127.0.0.1", 0), _Handler)
        if tls:
            self.socket = tls.wrap_socket(self.socket, server_side=True)
        self.url = f"{'https' if tls else 'http'}://127.0.0.1:{self.server_port}"
        self.answer, self.asked = list, []
        Thread(target=self.serve_forever, args=[0.02], daemon=True).start()

    def __exit__(self, *_):
        self.shutdown()
        self.server_close()

    def handle_error(self, *_):
        """A client may hang up on an answer that is too long."""


class _Handler(BaseHTTPRequestHandler):
    def do_POST(self):
        self.body = json.loads(self.rfile.read(int(self.headers["Content-Length"])))
        self.server.asked.append(self)
        answer = self.server.answer()
        status, body = (200, {"response": answer}) if isinstance(answer, list) else answer
        self.send_response(status)
        self.send_header("Location", f"{self.server.url}/elsewhere")
        self.end_headers()
        self.wfile.write(json.dumps(body).encode())

    def log_message(self, *_):
        pass
