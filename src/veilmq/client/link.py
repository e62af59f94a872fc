"""One MQTT 5 connection that reconnects by itself. Each request returns a future of the server's answer.

Requests are sent from paho's thread alone, so they keep their order, across reconnections too.
"""

import logging
import ssl
from collections import deque
from collections.abc import Callable
from concurrent.futures import Future
from dataclasses import dataclass, field
from functools import partial
from threading import Lock
from typing import Any

from paho.mqtt.client import ConnectFlags, DisconnectFlags, MQTTMessage
from paho.mqtt.enums import CallbackAPIVersion, MQTTProtocolVersion
from paho.mqtt.packettypes import PacketTypes
from paho.mqtt.properties import Properties
from paho.mqtt.reasoncodes import ReasonCode

from veilmq.address import Address
from veilmq.client.inbox import Inbox, Message
from veilmq.client.keyring import Bearer, Keyring
from veilmq.client.paho import Paho, Request, make_properties, refusal_in, settle
from veilmq.client.renewal import Renewal
from veilmq.errors import Refused, Unreachable, VeilmqError
from veilmq.mqtt.codes import Reason
from veilmq.mqtt.wire import MAX_VARINT
from veilmq.policy.access.accounts import TOKEN_REVOKED
from veilmq.policy.wire.syntax import SYNTAX_PROPERTY, SYNTAX_VERSION, TOKEN_PROPERTY, Syntax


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


UNREAD_WINDOW = 100
"""The client's Receive Maximum: the QoS 1 and 2 messages that the server may send ahead."""
MAX_UNANSWERED = 100
_WORTH_RETRYING = {
    Reason.UNSPECIFIED_ERROR,
    Reason.SERVER_UNAVAILABLE,
    Reason.SERVER_BUSY,
    Reason.QUOTA_EXCEEDED,
    Reason.CONNECTION_RATE_EXCEEDED,
}
_LOGIN_REFUSED = {Reason.NOT_AUTHORIZED, Reason.BAD_USER_NAME_OR_PASSWORD}

log = logging.getLogger("veilmq.client")


class Link:
    def __init__(
        self, address: Address, login: Login, timeout: float, on_new_session: Callable[[], None]
    ) -> None:
        self.address = address
        self.inbox = Inbox()
        self.syntax: Syntax | None = None
        """None if the server is not veilmq."""
        self.max_packet_size = MAX_VARINT
        self.connected: Future[None] = Future()
        self.online = False
        self._login = login
        self._on_new_session = on_new_session
        self._lock = Lock()
        self._session_number = 0
        self._taken: set[int] = set()
        """QoS 2 messages that the reader has had, and whose PUBREL is still to come."""
        self._failure: VeilmqError | None = None
        self._unsent: deque[Request] = deque()
        self._unanswered: dict[int, Request] = {}
        self._is_retrying_login = False
        self.bearer = Bearer(login.keyring, lambda: self.syntax)
        self._renewal = Renewal(login.keyring, self, timeout, self._on_token_lost)
        self._paho = self._make_paho(timeout)

    def open(self) -> None:
        """Blocks while the socket connects. `connected` is done once the server has answered."""
        login = self._login
        login.keyring.fill()
        host, port = self.address.host, self.address.port
        try:
            self._paho.connect(host, port, login.keep_alive, clean_start=not login.session_expiry)
        except ssl.SSLCertVerificationError as error:
            cause = f"its certificate is not trusted ({error.verify_message})"
            raise Unreachable(f"{self.address}: {cause}. Name its authority, as --ca-file does") from None
        except OSError as error:
            raise Unreachable(f"cannot connect to {self.address}: {error.strerror or error}") from None
        self._renewal.start()
        self._paho.loop_start()

    def close(self) -> None:
        self._give_up(Unreachable("the client has been closed"))
        self._paho.loop_stop()

    def submit(self, request: Request, *, first: bool = False) -> Future[None]:
        with self._lock:
            if self._failure:
                raise self._failure
            while self._unsent and self._unsent[0].answer.cancelled():
                self._unsent.popleft()
            if first:
                self._unsent.appendleft(request)
            else:
                self._unsent.append(request)
        self._paho.wake()
        return request.answer

    def send_token(self, token: str) -> Future[None]:
        """Adds a token to the connection."""
        return self.submit(self.bearer.renewal(token), first=True)

    def _login_properties(self) -> Properties | None:
        is_ready = self._login.keyring.ready_for_login
        return self._login.properties(UNREAD_WINDOW) if is_ready else None

    def _on_token_lost(self, refusal: Refused) -> None:
        if self._login.keyring.live:
            self.inbox.put_error(refusal)
        else:
            self._give_up(refusal)

    def _send_waiting(self) -> None:
        while self.online and self._unsent:
            with self._lock:
                if not self._unsent or len(self._unanswered) >= MAX_UNANSWERED:
                    return
                request = self._unsent.popleft()
                if request.answer.cancelled():
                    continue
                if request.needs_veilmq and not self.syntax:
                    settle(request.answer)
                    continue
                if packet_id := request.send(self._paho):
                    self._unanswered[packet_id] = request
                else:
                    self._unsent.appendleft(request)
                    return

    def _answered(self, packet_id: int, reason: ReasonCode, properties: Properties | None) -> None:
        with self._lock:
            request = self._unanswered.pop(packet_id, None)
        refusal = refusal_in(reason, properties) if reason.is_failure else None
        if refusal and refusal.reason == TOKEN_REVOKED:
            self._renewal.start_afresh()
        if request:
            settle(request.answer, refusal)

    def _on_connect(self, _: Any, __: Any, flags: ConnectFlags, reason: ReasonCode, properties: Any) -> None:
        if reason.is_failure:
            if reason.value in _LOGIN_REFUSED and self._renewal.start_afresh():
                self._is_retrying_login = True
            elif not self.connected.done() or reason.value not in _WORTH_RETRYING:
                self._give_up(refusal_in(reason, properties))
            return
        announced = dict(getattr(properties, "UserProperty", ())).get(SYNTAX_PROPERTY)
        self.syntax = Syntax.from_json(announced) if announced else None
        self.max_packet_size = getattr(properties, "MaximumPacketSize", MAX_VARINT)
        self._paho.limit_in_flight(getattr(properties, "ReceiveMaximum", MAX_UNANSWERED))
        if flags.session_present:
            self.inbox.drop_unacknowledged()  # The server sends them again.
        else:
            self._session_number += 1
            self._taken.clear()
            self._on_new_session()
        self._renewal.logged_in()
        self.online = True
        settle(self.connected)

    def _on_disconnect(
        self, _: Any, __: Any, flags: DisconnectFlags, reason: ReasonCode, properties: Any
    ) -> None:
        was_online, self.online = self.online, False
        with self._lock:
            for packet_id, request in reversed(list(self._unanswered.items())):
                if not request.resent_by_paho:
                    self._unsent.appendleft(self._unanswered.pop(packet_id))
        code = reason.value if flags.is_disconnect_packet_from_server else None
        if code == Reason.NOT_AUTHORIZED:
            self._renewal.start_afresh()
        if code == Reason.SESSION_TAKEN_OVER:
            self._give_up(refusal_in(reason, properties))  # Coming back would throw the other one out.
        elif not self.connected.done() and not self._is_retrying_login:
            hint = "does it need a client certificate" if self.address.secure else "is it an MQTT 5 server"
            self._give_up(Unreachable(f"{self.address} closed the connection: {hint}?"))
        elif was_online and not self._failure:
            cause = refusal_in(reason, properties)
            log.warning("lost the connection to %s (%s): reconnecting", self.address, cause)

    def _on_message(self, _: Any, __: Any, packet: MQTTMessage) -> None:
        qos = self._paho.incoming_qos
        if qos == 2 and packet.mid in self._taken:
            self._paho.acknowledge(packet.mid, qos)
            return
        pairs = tuple(getattr(packet.properties, "UserProperty", ()))
        message = Message(packet.topic, bytes(packet.payload), qos, packet.retain, pairs)
        acknowledge = partial(self._acknowledge, packet.mid, qos, self._session_number) if qos else None
        self.inbox.put(message, acknowledge)

    def _acknowledge(self, packet_id: int, qos: int, session_number: int) -> None:
        if session_number == self._session_number:  # In a later one, the id may be another message's.
            if qos == 2:
                self._taken.add(packet_id)
            if self.online:
                self._paho.acknowledge(packet_id, qos)

    def _give_up(self, error: VeilmqError) -> None:
        with self._lock:
            if self._failure:
                return
            self._failure = error
            waiting = [*self._unsent, *self._unanswered.values()]
        self._renewal.stop()
        for future in (self.connected, *(request.answer for request in waiting)):
            settle(future, error)
        if isinstance(error, Refused):
            self.inbox.put_error(error)
        self.inbox.close()
        self._paho.disconnect()

    def _make_paho(self, timeout: float) -> Paho:
        paho = self._login.make_paho(self.address, timeout)
        paho.login_properties = self._login_properties
        paho.publish_properties = self.bearer.on_publish
        paho.on_loop = self._send_waiting
        paho.on_release = self._taken.discard
        paho.on_connect = self._on_connect
        paho.on_disconnect = self._on_disconnect
        paho.on_message = self._on_message
        paho.on_publish = lambda _, __, packet_id, reason, more: self._answered(packet_id, reason, more)
        paho.on_subscribe = paho.on_unsubscribe = lambda _, __, packet_id, reasons, more: self._answered(
            packet_id, reasons[0], more
        )
        return paho
