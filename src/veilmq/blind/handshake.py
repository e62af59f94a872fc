"""The handshake with the gateway: its challenge, the proof of a key, and the subscription to keys."""

from veilmq.blind.commands import proof
from veilmq.blind.records import Scope
from veilmq.client.batch.connection import BatchConnection
from veilmq.client.batch.route import Route
from veilmq.crypto.keys import Key
from veilmq.errors import Refused
from veilmq.mqtt.packets import Options
from veilmq.policy.blinded.rules import CONTROL
from veilmq.policy.wire.syntax import CHALLENGE


def ask_challenge(connection: BatchConnection) -> bytes:
    connection.publish_all([(CHALLENGE, b"")])
    if not (answer := connection.pick(CHALLENGE)) or not answer.payload:
        raise Refused(
            "this broker is not a veilmq gateway, and would enforce no policy: give the gateway's URL"
        )
    return answer.payload


def prove(connection: BatchConnection, key: Key) -> None:
    connection.publish_all([(CHALLENGE, proof(key, ask_challenge(connection)))])


def listen_for_pass(connection: BatchConnection, scope: Scope, key: Key, route: Route) -> None:
    try:
        connection.subscribe([scope.passes(key.public.signing)], Options(1), route.declaration)
    except Refused as refusal:
        raise Refused(
            f"keys travel under {CONTROL}/#, so this client must be able to read that: {refusal}"
        ) from None
