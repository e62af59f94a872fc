"""CONNECT handling: authenticates the client, verifies tokens, and builds the CONNACK."""

import secrets
from collections.abc import Sequence
from dataclasses import replace
from math import inf

from veilmq.errors import Refusal, quoted
from veilmq.gate.client import Client
from veilmq.gate.context import Services
from veilmq.gate.link import BrokerCapabilities
from veilmq.limits import Limits
from veilmq.mqtt.codes import Reason, Version
from veilmq.mqtt.packets import MAX_PACKET_ID, NEVER_EXPIRES, Connack, Connect
from veilmq.mqtt.properties import Properties, user_values
from veilmq.policy.access.accounts import ANONYMOUS, Grant, looks_like_token
from veilmq.policy.access.principals import Method, Principal
from veilmq.policy.engine import Policy
from veilmq.policy.wire.syntax import SYNTAX_PROPERTY, SYNTAX_VERSION, SYSTEM_PROPERTY, TOKEN_PROPERTY
from veilmq.sessions.model import Session
from veilmq.steps import Steps

MQTT_3_RECEIVE_MAXIMUM = 32
"""The Receive Maximum assumed for MQTT 3 clients, which cannot state one."""


def identify(services: Services, client: Client, connect: Connect) -> Steps[Principal]:
    if "authentication_method" in connect.properties:
        raise Refusal(Reason.BAD_AUTHENTICATION_METHOD, "enhanced authentication is not supported")
    if not connect.client_id:
        if not client.v5 and (client.version is Version.V3_1 or not connect.clean_start):
            raise Refusal(Reason.CLIENT_IDENTIFIER_NOT_VALID, "this client needs a client id")
        client.id = f"veilmq-{secrets.token_hex(8)}"  # [MQTT-3.1.3-6]
    return (yield from _log_in(services, client, connect))


def _log_in(services: Services, client: Client, connect: Connect) -> Steps[Principal]:
    """Authenticates the client. A credential that fails never falls back to a weaker method."""
    directory, transport = services.policy.directory, client.transport
    if transport.built_in:
        connect.username = None
        return Principal(transport.built_in, Method.BUILT_IN, client.id)
    tokens = user_values(connect.properties, TOKEN_PROPERTY)
    if connect.password and looks_like_token(connect.password):
        tokens.append(connect.password.decode())
        connect.username = connect.password = None  # Never pass a token on to a remote broker.
    if not directory.closed:
        return Principal(ANONYMOUS, Method.ANONYMOUS, client.id)
    if tokens:
        connect.username = connect.password = None
        grants = yield from verify_tokens(services, tokens, user_values(connect.properties, SYSTEM_PROPERTY))
        principal = Principal(grants[0].principal, Method.TOKEN, client.id, user=grants[0].user)
        add_grants(principal, grants, services.limits)
        return principal
    if transport.certified_name is not None and not connect.password:
        if transport.certified_name in directory.accounts or not directory.anonymous_rights:
            return Principal(transport.certified_name, Method.CERTIFICATE, client.id)
    elif connect.username or connect.password:
        name, password = connect.username or "", connect.password or b""
        password_id = yield from services.authenticator.check_password(name, password, transport.address)
        return Principal(name, Method.PASSWORD, client.id, password_id=password_id)
    return Principal(ANONYMOUS, Method.ANONYMOUS, client.id)


def verify_tokens(
    services: Services, tokens: Sequence[str], system_names: Sequence[str]
) -> Steps[list[Grant]]:
    """Returns the tokens' grants. Raises `Refusal` unless every token is valid now."""
    if len(tokens) > services.limits.tokens:
        raise services.limits.exceeded("tokens")
    grants = []
    for token in tokens:
        grants.append((yield from services.authenticator.verify(token)))
    for grant in grants:
        if objection := services.policy.directory.objection(grant, services.clock.time_of_day()):
            raise objection
        for name in system_names:
            if name != grant.user:
                text = f"the token was issued to another system than the systemName {quoted(name)}"
                raise Refusal(Reason.NOT_AUTHORIZED, text)
    return grants


def add_grants(principal: Principal, grants: Sequence[Grant], limits: Limits) -> None:
    """Adds grants to a principal. A renewed token replaces the one it renews, so renewals do not pile up."""
    if any(grant.principal != principal.name for grant in grants):
        text = f"the token is another principal's, and this is {principal.name}"
        raise Refusal(Reason.NOT_AUTHORIZED, text)
    renewed = {grant.rights: grant.expires_at or inf for grant in grants}
    held = {
        earlier.id: earlier
        for earlier in principal.grants.values()
        if (earlier.expires_at or inf) > renewed.get(earlier.rights, -inf)
    }
    held |= {grant.id: grant for grant in grants}
    if len(held) > limits.tokens:
        raise limits.exceeded("tokens")
    principal.grants = held


def must_subscribe_again(policy: Policy, adopted: Session, principal: Principal) -> bool:
    """Whether the rules depend on the filters of an adopted session, which only its client knows."""
    if policy.observing:
        return False
    purposes = [*principal.purposes_for("#", None), *(one.purpose for one in adopted.by_name.values())]
    return any(client_id == adopted.client_id for client_id, _ in policy.presubscriptions) or any(
        policy.view_history.replaced_levels("#", one) for one in purposes if one
    )


def session_expiry(connect: Connect) -> int:
    if connect.version is Version.V5:
        return connect.properties.get("session_expiry", 0)
    return 0 if connect.clean_start else NEVER_EXPIRES


def receive_maximum(connect: Connect) -> int:
    if connect.version is Version.V5:
        return connect.properties.get("receive_maximum", MAX_PACKET_ID)
    return MQTT_3_RECEIVE_MAXIMUM


def upstream_connect(client: Client, connect: Connect) -> Connect:
    """Builds the CONNECT for the broker. The gate handles packet size and topic aliases itself."""
    window = receive_maximum(connect)
    properties: Properties = {"session_expiry": session_expiry(connect), "receive_maximum": window}
    return replace(connect, client_id=client.id, version=Version.V5, properties=properties, bridge=False)


def client_connack(
    services: Services, client: Client, connect: Connect, from_broker: Connack, offered: BrokerCapabilities
) -> Connack:
    properties: Properties = {**offered.to_client(), "topic_alias_maximum": services.limits.topic_aliases}
    if "session_expiry" in from_broker.properties:
        properties["session_expiry"] = from_broker.properties["session_expiry"]
    if not connect.client_id:
        properties["assigned_client_id"] = client.id  # [MQTT-3.1.3-7]
    if SYNTAX_VERSION in user_values(connect.properties, SYNTAX_PROPERTY):
        properties["user_properties"] = [(SYNTAX_PROPERTY, services.parser.syntax.to_json())]
    session_present = from_broker.session_present and client.version is not Version.V3_1
    return Connack(Reason.SUCCESS, session_present, properties)
