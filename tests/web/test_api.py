import json
from contextlib import closing
from http.client import HTTPConnection

import pytest
from fastapi import Response

from veilmq.web.common import warn


@pytest.fixture
def call(gateway):
    def call(method, path, body=None, token=None, **headers):
        headers["Authorization"] = f"Bearer {token or gateway.server.folder.token()}"
        headers["Content-Type"] = "application/json"
        with closing(HTTPConnection(gateway.server.addresses.http.removeprefix("http://"))) as connection:
            connection.request(method, path, body and json.dumps(body), headers)
            response = connection.getresponse()
            return response.status, json.loads(response.read() or "null")

    return call


def test_a_wrong_token_opens_nothing(call):
    assert call("GET", "/v1/reservations", token="wrong")[0] == 401


def test_a_reservation_holds_from_its_confirmation(gateway, call):
    reader, body = gateway.reader("x"), {"filter": "x", "allow": ["billing"], "prohibit": []}
    assert call("PUT", "/v1/reservations", body) == (200, body)
    gateway.publish("x", "reserved")
    assert call("GET", "/v1/reservations") == (200, [body])
    assert [call("DELETE", "/v1/reservations?filter=x")[0] for _ in range(2)] == [204, 404]
    gateway.publish("x", "open")
    assert gateway.received(reader) == ["open"]


@pytest.mark.parametrize(
    "body",
    [
        {"filter": "x/#/y"},
        {"filter": "x/HASH", "allow": ["billing"]},
        {"filter": "\ud800"},
        {"filter": "x", "allow": ["a|b"]},
        {"filter": "x", "allow": "billing"},
        {"filter": "x", "prohibited": ["marketing"]},
        ["x"],
    ],
)
def test_a_bad_reservation_changes_nothing(call, body):
    status, answer = call("PUT", "/v1/reservations", body)
    assert (status, list(answer)) == (400, ["error"])
    assert call("GET", "/v1/reservations") == (200, [])


def test_a_huge_body_is_refused_by_its_header(call):
    assert call("PUT", "/v1/reservations", **{"Content-Length": str(1 << 30)})[0] == 413
    assert call("PUT", "/v1/reservations", **{"Transfer-Encoding": "chunked"})[0] == 411


@pytest.mark.parametrize(
    ("purpose", "code", "decided"),
    [
        ("marketing/mail", "allowed", ["fleet/#"]),
        ("marketing/ads/x", "prohibited", ["fleet/ann/+"]),
        ("research", "not-allowed", ["fleet/#", "fleet/ann/+"]),
    ],
)
def test_explain_names_the_reservations_that_decided(gateway, call, purpose, code, decided):
    gateway.reserve("fleet/#", "marketing")
    gateway.reserve("fleet/ann/+", "billing|marketing/ads")
    gateway.reserve("fleet/bob/+", "research")
    _, found = call("GET", f"/v1/explain?topic=fleet/ann/loc&purpose={purpose}")
    assert (found["allowed"], found["code"]) == (code == "allowed", code)
    assert [one["filter"] for one in found["reservations"] if one["decided"]] == decided


def test_a_warning_with_a_lone_surrogate_is_still_sent():
    response = Response()
    warn(response, "a\ud800b")
    assert response.headers["Veilmq-Warning"] == "a?b"
