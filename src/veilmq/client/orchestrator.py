"""Asks an Arrowhead orchestrator where a service is, and for the token to use it."""

import json
import ssl
from base64 import b64encode
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import partial
from http import HTTPStatus
from typing import Any, TypeVar

import msgspec

from veilmq.address import Address
from veilmq.client.tokens import TokenSource, check_token
from veilmq.errors import Refused, SettingsError, Unreachable
from veilmq.fetching import check_url, fetch
from veilmq.mqtt.codes import Reason

MAX_ANSWER_SIZE = 4 << 20
ROUTE = "/orchestrator/orchestration"
INTERFACE = "MQTT-SECURE-JSON"
MAX_REASON_LENGTH = 500
_WORTH_RETRYING = {HTTPStatus.REQUEST_TIMEOUT, HTTPStatus.TOO_MANY_REQUESTS}

Shape = TypeVar("Shape")


@dataclass(frozen=True, slots=True)
class Service:
    """One action on one topic at one provider. `Orchestrator.orchestrate` makes it."""

    name: str
    provider: str
    url: str
    topic: str
    action: str | None
    token: str = field(repr=False)
    """The token that came with the orchestrator's answer."""
    _renew: TokenSource = field(repr=False, compare=False)

    def fresh_token(self) -> str:
        """Orchestrates again, for the same provider."""
        return self._renew()


class _System(msgspec.Struct, rename="camel"):
    system_name: str
    address: str = ""
    port: int = 0


class _Result(msgspec.Struct, rename="camel"):
    provider: _System
    service_uri: str | None = None
    metadata: dict[str, Any] | None = None
    authorization_tokens: dict[str, str] | None = None


class _Answer(msgspec.Struct):
    response: list[_Result]


class _Error(msgspec.Struct, rename="camel"):
    error_message: str


class Orchestrator:
    def __init__(
        self,
        url: str,
        system: str,
        *,
        password: str | None = None,
        token: str | Callable[[], str] | None = None,
        tls: ssl.SSLContext | None = None,
        timeout: float = 10,
    ) -> None:
        """The system proves who it is by `password`, by `token`, or by a client certificate in `tls`."""
        if password is not None and token is not None:
            raise SettingsError("give the orchestrator a password or a token, not both")
        self.system = system
        self._url = check_url(url.strip()).rstrip("/").removesuffix("/orchestrator") + ROUTE
        if "?" in url or "#" in url:
            raise SettingsError("write the URL as https://HOST:PORT, with no query in it")
        if tls and not self._url.lower().startswith("https"):
            raise SettingsError("a TLS context was given, but the URL is not encrypted: use https")
        self._fetch = partial(fetch, self._url, tls, MAX_ANSWER_SIZE, method="POST", timeout=timeout)
        self._password = password
        self._token = token

    def orchestrate(self, service: str, *, provider: str | None = None) -> Service:
        """Blocks until the orchestrator has answered. Of several providers it takes the first."""
        result = self._ask(service, _System(provider) if provider else None)
        metadata = result.metadata or {}
        url = metadata.get("url") or Address("mqtts", result.provider.address, result.provider.port)
        return Service(
            service,
            result.provider.system_name,
            str(url),
            result.service_uri or "",
            str(metadata["action"]).upper() if metadata.get("action") else None,
            _token_of(result, service),
            lambda: _token_of(self._ask(service, result.provider, result.service_uri), service),
        )

    def _ask(self, service: str, provider: _System | None, topic: str | None = None) -> _Result:
        body = {
            # A consumer listens nowhere, but Arrowhead wants an address and a port of every system.
            "requesterSystem": {"systemName": self.system, "address": "localhost", "port": 1},
            "requestedService": {
                "serviceDefinitionRequirement": service,
                "interfaceRequirements": [INTERFACE],
            },
            "orchestrationFlags": {"overrideStore": True, "onlyPreferred": provider is not None},
            "preferredProviders": [{"providerSystem": msgspec.to_builtins(provider)}] if provider else [],
        }
        for result in self._post(body):
            # Arrowhead keeps names in lower case.
            is_named = not provider or result.provider.system_name.lower() == provider.system_name.lower()
            if is_named and topic in (None, result.service_uri):
                return result
            if is_named:
                text = f"the service {service!r} has another topic now: orchestrate again"
                raise Refused(text, Reason.NOT_AUTHORIZED)
        nobody = f"{provider.system_name} does not offer" if provider else "no provider offers"
        raise Refused(
            f"{nobody} the service {service!r}, or no authorization rule admits {self.system} to it",
            Reason.NOT_AUTHORIZED,
        )

    def _post(self, body: object) -> list[_Result]:
        url, (scheme, secret) = self._url, self._credential()
        login = {"Authorization": f"{scheme} {secret}"} if secret else {}
        headers = {"Content-Type": "application/json", **login}
        status, content = self._fetch(body=json.dumps(body).encode(), headers=headers)
        if status == HTTPStatus.OK:
            if answer := _decoded(content, _Answer):
                return answer.response
            raise Unreachable(f"{url} did not answer as an orchestrator does: check the URL")
        error = _decoded(content, _Error)
        if not error:
            raise Unreachable(f"{url} answered with HTTP status {status}: is it the orchestrator's own URL?")
        reason = error.error_message
        for hidden in filter(None, (secret, self._password)):
            reason = reason.replace(hidden, "...")
        reason = reason[:MAX_REASON_LENGTH]
        if status >= HTTPStatus.INTERNAL_SERVER_ERROR or status in _WORTH_RETRYING:
            raise Unreachable(f"{url} cannot answer now: {reason}")
        is_denial = status in (HTTPStatus.UNAUTHORIZED, HTTPStatus.FORBIDDEN)
        raise Refused(f"the orchestrator refused: {reason}", Reason.NOT_AUTHORIZED if is_denial else 0x80)

    def _credential(self) -> tuple[str, str | None]:
        if self._token is not None:
            return "Bearer", check_token(self._token() if callable(self._token) else self._token)
        if self._password is not None:
            return "Basic", b64encode(f"{self.system}:{self._password}".encode()).decode()
        return "", None


def _decoded(content: bytes, shape: type[Shape]) -> Shape | None:
    try:
        return msgspec.json.decode(content, type=shape)
    except (msgspec.DecodeError, UnicodeError, RecursionError):
        return None


def _token_of(result: _Result, service: str) -> str:
    if token := (result.authorization_tokens or {}).get(INTERFACE):
        return token
    text = f"{result.provider.system_name} offers {service!r} with no token: register it with secure = TOKEN"
    raise Refused(text)
