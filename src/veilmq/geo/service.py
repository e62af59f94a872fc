"""Runs the backend as an ordinary client of any MQTT 5 broker."""

import logging
import socket
import time
from collections.abc import Callable
from contextlib import closing
from dataclasses import dataclass
from pathlib import Path
from threading import Event

from veilmq.client.batches import BatchConnection
from veilmq.errors import Refused, Unreachable
from veilmq.geo import wire
from veilmq.geo.backend import Backend, Message
from veilmq.geo.state import Settings
from veilmq.geo.store import Store, opened
from veilmq.mqtt.codes import Reason
from veilmq.mqtt.packets import Connect, Options
from veilmq.policy.accounts import ANONYMOUS
from veilmq.policy.notices import notice_topic
from veilmq.policy.syntax import PURPOSE_PROPERTY

PURPOSE = "location"
BATCH = 2000
TICK_SECONDS = 0.2
RETRY_SECONDS = 1
COMPLAINT_SECONDS = 10
_RETAINED_IF_NEW = 1

log = logging.getLogger("veilmq.geo")


@dataclass(frozen=True, slots=True)
class Access:
    dial: Callable[[], socket.socket]
    login: Callable[[], tuple[str | None, str | None]]
    """Gives the user name and the password or token, anew for each connection."""
    client_id: str = "veilmq-geo"
    purpose: str = PURPOSE
    session_seconds: int = 7 * 86_400
    """For how long the broker keeps fences and interests that come while the backend is away."""


class Service:
    def __init__(self, access: Access, settings: Settings, folder: Path) -> None:
        self.stop = Event()
        self._access = access
        self._settings = settings
        self._folder = folder
        self._unconfirmed: list[Message] = []
        self._complained_at = 0.0

    def run(self, on_ready: Callable[[Backend], None]) -> None:
        """Until `stop` is set. It gives up only if the first connection fails, or the disk does."""
        with opened(self._folder) as store:
            backend = Backend(self._settings, store)
            store.load(backend.matcher, time.time())
            was_ready = False
            while not self.stop.is_set():
                try:
                    with closing(self._connect()) as connection:
                        log.info("connected again") if was_ready else on_ready(backend)
                        was_ready = True
                        self._work(connection, backend, store)
                except (Unreachable, Refused) as error:
                    if not was_ready or getattr(error, "code", None) == Reason.SESSION_TAKEN_OVER:
                        raise
                    self._complain(f"{error}: trying again")
                    self.stop.wait(RETRY_SECONDS)

    def _connect(self) -> BatchConnection:
        access, (username, password) = self._access, self._access.login()
        connect = Connect(access.client_id, clean_start=False, username=username)
        connect.password, connect.properties = (
            password.encode() if password else None,
            {"session_expiry": access.session_seconds},
        )
        connection = BatchConnection(access.dial, connect)
        # At QoS 0 no broker queues a position: it would be stale, and on a disk.
        needed = {f"{wire.POSITIONS}/#": 0, f"{wire.INTERESTS}/#": 1, f"{wire.FENCES}/#": 1}
        optional = {f"{wire.OWNTRACKS}/+/+": 0, notice_topic(username or ANONYMOUS): 1}
        try:
            for topic_filter, qos in (needed | optional).items():
                try:
                    options = Options(qos, retain_handling=_RETAINED_IF_NEW)
                    connection.subscribe(
                        [topic_filter], options, {"user_properties": [(PURPOSE_PROPERTY, access.purpose)]}
                    )
                except Refused as refusal:
                    if topic_filter in needed:
                        raise Refused(
                            f"the backend cannot read {topic_filter}: {refusal}", refusal.code
                        ) from None
                    log.info("not reading %s: %s", topic_filter, refusal)
        except BaseException:
            connection.close()
            raise
        return connection

    def _work(self, connection: BatchConnection, backend: Backend, store: Store) -> None:
        """Notices go out, then the state is stored, then the inputs are acknowledged. A crash loses none."""
        while not self.stop.is_set():
            batch = connection.receive(0 if self._unconfirmed else TICK_SECONDS, BATCH)
            self._unconfirmed += backend.handle([(one.topic, one.payload) for one in batch], time.time())
            if refusals := connection.publish(self._unconfirmed):
                self._complain(f"the broker refused {len(refusals)} notices: {refusals[0]}")
            self._unconfirmed = []
            store.commit()
            connection.acknowledge(batch)

    def _complain(self, text: str) -> None:
        if time.monotonic() > self._complained_at + COMPLAINT_SECONDS:
            self._complained_at = time.monotonic()
            log.warning("%s", text)
