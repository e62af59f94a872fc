"""Who the client says it is, and how it reaches the server."""

import ssl
from dataclasses import dataclass, field

from paho.mqtt.enums import CallbackAPIVersion, MQTTProtocolVersion
from paho.mqtt.packettypes import PacketTypes
from paho.mqtt.properties import Properties

from veilmq.address import Address
from veilmq.client.keyring import Keyring
from veilmq.client.paho import Paho
from veilmq.client.requests import make_properties
from veilmq.errors import VeilmqError
from veilmq.policy.wire.syntax import SYNTAX_PROPERTY, SYNTAX_VERSION, TOKEN_PROPERTY


@dataclass(frozen=True, slots=True)
class Login:
    client_id: str
    username: str | None
    password: str | None = field(repr=False)
    tls: ssl.SSLContext | None
    session_expiry: int
    keep_alive: int
    keyring: Keyring

    def properties(self, window: int) -> Properties:
        tokens = [(TOKEN_PROPERTY, token) for token in self.keyring.all()]
        return make_properties(
            PacketTypes.CONNECT,
            SessionExpiryInterval=self.session_expiry,
            ReceiveMaximum=window,
            UserProperty=[(SYNTAX_PROPERTY, SYNTAX_VERSION), *tokens],
        )

    def make_paho(self, address: Address, timeout: float) -> Paho:
        paho = Paho(
            CallbackAPIVersion.VERSION2,
            self.client_id,
            protocol=MQTTProtocolVersion.MQTTv5,
            transport="websockets" if address.websocket else "tcp",
            manual_ack=True,
        )
        paho.connect_timeout = timeout
        paho.reconnect_delay_set(1, 8)
        if self.username is not None or self.password is not None:
            paho.username_pw_set(self.username or "", self.password)
        if address.secure:
            paho.tls_set_context(self.tls or ssl.create_default_context())
        elif self.tls:
            raise VeilmqError(f"a TLS context was given, but {address} is not encrypted: use mqtts or wss")
        if address.websocket:
            paho.ws_set_options(address.path or "/mqtt")
        return paho
