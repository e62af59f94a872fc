"""The client's operations. The blocking and the asyncio client differ only in how they wait for them."""

import secrets
import ssl
from collections.abc import Iterable, Iterator
from concurrent.futures import Future
from contextlib import contextmanager

from paho.mqtt.packettypes import PacketTypes
from paho.mqtt.subscribeoptions import SubscribeOptions

from veilmq.address import Address
from veilmq.client.keyring import Keyring, Tokens
from veilmq.client.link import Link, Login
from veilmq.client.paho import Paho, Request, make_properties
from veilmq.client.tokens import PUBLISH, SUBSCRIBE
from veilmq.errors import Refusal, Refused, Unreachable, VeilmqError
from veilmq.mqtt.codes import Reason, Version
from veilmq.mqtt.encode import encode
from veilmq.mqtt.packets import Publish
from veilmq.mqtt.topics import check_filter, check_topic, split_share
from veilmq.mqtt.wire import MAX_STRING
from veilmq.policy.purposes.paths import check_purpose, check_purposes
from veilmq.policy.purposes.reservations import Purposes
from veilmq.policy.wire.syntax import PURPOSE_PROPERTY, PURPOSES_PROPERTY, Syntax

PurposeList = str | Iterable[str]


class ClientCore:
    def __init__(
        self,
        url: str = "mqtt://127.0.0.1:1883",
        *,
        client_id: str | None = None,
        username: str | None = None,
        password: str | None = None,
        token: Tokens | None = None,
        tls: ssl.SSLContext | None = None,
        session_expiry: int = 0,
        keep_alive: int = 60,
        timeout: float = 10,
    ) -> None:
        """The server keeps the session of this `client_id` for `session_expiry` seconds after it leaves.

        `timeout` is how long each call waits for the server's answer, a reconnection included.
        `token` is a token, a function that gives a fresh one, a `Service`, or a list of these.
        """
        self.client_id = client_id or f"veilmq-{secrets.token_hex(8)}"
        self._timeout = timeout
        self._subscribed: dict[str, tuple[str | None, int]] = {}
        self._keyring = Keyring(token)
        login = Login(self.client_id, username, password, tls, session_expiry, keep_alive, self._keyring)
        self._link = Link(Address.parse(url), login, timeout, self._subscribe_again)

    @property
    def connected(self) -> bool:
        return self._link.online

    @property
    def dropped(self) -> int:
        """How many QoS 0 messages were dropped because 100,000 lay unread."""
        return self._link.inbox.dropped

    def _reserve(self, topic_filter: str, allow: PurposeList, prohibit: PurposeList) -> Future[None]:
        with _refusing():
            check_filter(topic_filter)
            purposes = Purposes(_listed(allow), _listed(prohibit))
            return self._publish(self._syntax().write_reservation(topic_filter, purposes))

    def _unreserve(self, topic_filter: str) -> Future[None]:
        with _refusing():
            check_filter(topic_filter)
            return self._publish(self._syntax().write_reservation(topic_filter, None))

    def _presubscribe(self, client_id: str, topic_filter: str, purpose: str | None) -> Future[None]:
        with _refusing():
            check_filter(topic_filter)
            checked = None if purpose is None else check_purpose(purpose)
            return self._publish(self._syntax().write_presubscription(client_id, topic_filter, checked))

    def _publish(
        self,
        topic: str,
        payload: bytes | str = b"",
        purposes: PurposeList | None = None,
        qos: int = 1,
        retain: bool = False,
    ) -> Future[None]:
        if not isinstance(payload, str | bytes | bytearray | memoryview):
            raise TypeError(
                f"a payload is text or bytes, not {type(payload).__name__}: encode it, for example as JSON"
            )
        if self._link.syntax and self._link.syntax.keyword_of(topic) and not qos:
            qos = 1  # A command has to be confirmed.
        content = payload.encode() if isinstance(payload, str) else bytes(payload)
        packet = Publish(topic, content, qos, retain, packet_id=1)
        with _refusing():
            check_topic(topic)
            _check_request(topic, qos)
            if purposes is not None:
                self._syntax()
                if not (listed := _listed(purposes)):
                    raise Refused("nobody could read a message with no purposes: name one, or pass None")
                _check_request(joined := ",".join(listed), qos)
                packet.properties = {"user_properties": [(PURPOSES_PROPERTY, joined)]}
        self._keyring.check(PUBLISH, topic)
        size = len(encode(packet, Version.V5)) + self._link.bearer.room_for_tokens(topic)
        # The server would close the connection, and paho would send the packet again for ever.
        if size > (limit := self._link.max_packet_size):
            raise Refused(
                f"a packet of {size} bytes is over the server's limit of {limit}", Reason.PACKET_TOO_LARGE
            )
        pairs = packet.properties.get("user_properties")
        properties = make_properties(PacketTypes.PUBLISH, UserProperty=pairs)

        def send(paho: Paho) -> int:
            return paho.publish(topic, packet.payload, qos, retain, properties).mid

        return self._submit(Request(send, resent_by_paho=qos > 0))

    def _subscribe(
        self, topic_filter: str, purpose: str | None, qos: int, *, first: bool = False
    ) -> Future[None]:
        with _refusing():
            check_filter(split_share(topic_filter)[1])
            _check_request(topic_filter, qos)
            if purpose is not None:
                self._syntax()
                check_purpose(purpose)
        self._keyring.check(SUBSCRIBE, real_filter := split_share(topic_filter)[1])

        def send(paho: Paho) -> int | None:
            declared = [(PURPOSE_PROPERTY, purpose)] if purpose else []
            tokens = self._link.bearer.pairs(SUBSCRIBE, real_filter)
            properties = make_properties(PacketTypes.SUBSCRIBE, UserProperty=declared + tokens)
            return paho.subscribe(topic_filter, options=SubscribeOptions(qos), properties=properties)[1]

        def remember(answer: Future[None]) -> None:
            if not answer.cancelled() and not answer.exception():
                self._subscribed[topic_filter] = purpose, qos

        request = Request(send)
        request.answer.add_done_callback(remember)
        return self._submit(request, first=first)

    def _unsubscribe(self, topic_filter: str) -> Future[None]:
        with _refusing():
            check_filter(split_share(topic_filter)[1])
            _check_request(topic_filter, 0)
        self._subscribed.pop(topic_filter, None)
        request = Request(lambda paho: paho.unsubscribe(topic_filter)[1])
        request.answer.add_done_callback(lambda _: self._subscribed.pop(topic_filter, None))
        return self._submit(request)

    def _subscribe_again(self) -> None:
        def report(answer: Future[None]) -> None:
            if isinstance(error := answer.exception(), Refused):
                self._link.inbox.put_error(error)

        for topic_filter, (purpose, qos) in list(self._subscribed.items()):
            try:
                self._subscribe(topic_filter, purpose, qos, first=True).add_done_callback(report)
            except VeilmqError as error:
                self._link.inbox.put_error(error)

    def _submit(self, request: Request, *, first: bool = False) -> Future[None]:
        self._check_started()
        return self._link.submit(request, first=first)

    def _syntax(self) -> Syntax:
        """Returns the server's command syntax. Raises for a plain broker, which enforces no purpose."""
        self._check_started()
        if self._link.syntax is None:
            raise Refused(f"{self._link.address} is not a veilmq server, so it would not enforce purposes")
        return self._link.syntax

    def _check_started(self) -> None:
        if not self._link.connected.done():
            raise VeilmqError("the client is not connected: use it in a `with` block")

    def _timed_out(self) -> Unreachable:
        return Unreachable(f"{self._link.address} did not answer within {self._timeout:g} seconds")


def _listed(purposes: PurposeList) -> tuple[str, ...]:
    return check_purposes([purposes] if isinstance(purposes, str) else purposes)


def _check_request(topic: str, qos: int) -> None:
    if qos not in (0, 1, 2):
        raise Refused(f"the QoS is 0, 1 or 2, not {qos!r}", Reason.QOS_NOT_SUPPORTED)
    if len(topic.encode()) > MAX_STRING:
        raise Refused(
            f"a topic, or a list of purposes, has at most {MAX_STRING} bytes", Reason.TOPIC_NAME_INVALID
        )


@contextmanager
def _refusing() -> Iterator[None]:
    """Raises a failed local check as the `Refused` that the server would have sent."""
    try:
        yield
    except Refusal as refusal:
        raise Refused(refusal.text, refusal.code) from None
