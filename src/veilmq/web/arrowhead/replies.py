"""Arrowhead's response bodies. Its Python client rejects null for a string, so none is sent."""

from datetime import UTC, datetime
from typing import Any

from msgspec import json
from starlette.responses import Response

from veilmq.arrowhead.orchestrator import Match
from veilmq.arrowhead.state import id_of_name
from veilmq.policy.access.service_registry import AuthorizationRule, Entry, System

Reply = dict[str, Any]

_EXCEPTION_TYPES = {
    400: "INVALID_PARAMETER",
    401: "AUTH",
    404: "DATA_NOT_FOUND",
    429: "UNAVAILABLE",
    503: "UNAVAILABLE",
}


def answer(content: object, status: int = 200) -> Response:
    return Response(json.encode(content), status, {"Cache-Control": "no-store"}, "application/json")


def error(status: int, text: str, origin: str) -> Response:
    kind = _EXCEPTION_TYPES.get(status, "BAD_PAYLOAD" if status < 500 else "GENERIC")
    response = answer(
        {"errorMessage": text, "errorCode": status, "exceptionType": kind, "origin": origin}, status
    )
    if status == 401:
        response.headers["WWW-Authenticate"] = "Bearer"
    return response


def listing(data: list[Reply], status: int = 200) -> Response:
    return answer({"data": data, "count": len(data)}, status)


def system(one: System) -> Reply:
    return {
        "id": one.id,
        "systemName": one.name,
        "address": one.address,
        "port": one.port,
        "authenticationInfo": one.authentication_info,
        "metadata": one.metadata,
        **_times(one.created, one.updated),
    }


def entry(provider: System, one: Entry) -> Reply:
    return {
        "id": one.id,
        "serviceDefinition": _definition(one.service, one.created),
        **_offer(provider, one, one.interfaces),
        **({} if one.valid_until is None else {"endOfValidity": _time(one.valid_until)}),
        **_times(one.created, one.updated),
    }


def rule(consumer: System | None, provider: System, one: AuthorizationRule) -> Reply:
    return {
        "id": one.id,
        "consumerSystem": consumer and system(consumer),
        "providerSystem": system(provider),
        "serviceDefinition": _definition(one.service, one.created),
        "interfaces": _interfaces(one.interfaces, one.created),
        **_times(one.created, one.created),
    }


def match(one: Match) -> Reply:
    return {
        "service": _definition(one.entry.service, one.entry.created),
        **_offer(one.provider, one.entry, tuple(one.tokens)),
        "authorizationTokens": {name: token for name, token in one.tokens.items() if token},
        "warnings": ["TTL_UNKNOWN"] if one.entry.valid_until is None else [],
    }


def _offer(provider: System, one: Entry, interfaces: tuple[str, ...]) -> Reply:
    return {
        "provider": system(provider),
        "serviceUri": one.uri,
        "secure": one.secure,
        "metadata": one.metadata,
        "version": one.version,
        "interfaces": _interfaces(interfaces, one.created),
    }


def _definition(name: str, created: int) -> Reply:
    return {"id": id_of_name(name), "serviceDefinition": name, **_times(created, created)}


def _interfaces(names: tuple[str, ...], created: int) -> list[Reply]:
    return [{"id": id_of_name(name), "interfaceName": name, **_times(created, created)} for name in names]


def _times(created: int, updated: int) -> Reply:
    return {"createdAt": _time(created), "updatedAt": _time(updated)}


def _time(seconds: float) -> str:
    return f"{datetime.fromtimestamp(seconds, UTC):%Y-%m-%dT%H:%M:%SZ}"
