"""What every party does first on a connection to the gateway."""

from veilmq.blind.notary import proof
from veilmq.client.batches import BatchConnection
from veilmq.crypto.keys import Key
from veilmq.errors import Refused
from veilmq.policy.syntax import CHALLENGE


def ask_challenge(connection: BatchConnection) -> bytes:
    connection.publish_all([(CHALLENGE, b"")])
    if not (answer := connection.pick(CHALLENGE)) or not answer.payload:
        raise Refused(
            "this broker is not a veilmq gateway, and would enforce no policy: give the gateway's URL"
        )
    return answer.payload


def prove(connection: BatchConnection, key: Key) -> None:
    connection.publish_all([(CHALLENGE, proof(key, ask_challenge(connection)))])
