"""Runs the backend as an ordinary client of any MQTT 5 broker."""

import logging
import socket
import time
from collections.abc import Callable
from contextlib import closing
from dataclasses import dataclass
from pathlib import Path
from threading import Event

from veilmq.client.batch.connection import BatchConnection
from veilmq.errors import Refused, Unreachable, Unwritable
from veilmq.geo import wire
from veilmq.geo.backend import Backend, Message
from veilmq.geo.state import Settings
from veilmq.geo.store import Store, opened
from veilmq.mqtt.codes import Reason
from veilmq.mqtt.packets import Connect, Options, Publish
from veilmq.policy.access.accounts import ANONYMOUS
from veilmq.policy.wire.notices import notice_topic
from veilmq.policy.wire.syntax import PURPOSE_PROPERTY

PURPOSE = "location"
BATCH = 2000
TICK_SECONDS = 0.2
RETRY_SECONDS = 1
COMPLAINT_SECONDS = 10
MAX_POSTPONED = 100_000
"""Notices that wait for the broker to have room. Past this, the oldest are dropped."""
SERVER_FAULTS = (Reason.UNSPECIFIED_ERROR, Reason.SERVER_UNAVAILABLE, Reason.QUOTA_EXCEEDED)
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
        self._postponed: list[Message] = []
        self._resend_at = 0.0
        self._complained_at = 0.0

    def run(self, on_ready: Callable[[Backend], None]) -> None:
        """Until `stop` is set. It gives up only if the first connection fails, or the store is unusable."""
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
        unacknowledged: list[Publish] = []
        commit_at = 0.0
        while not self.stop.is_set():
            batch = connection.receive(0 if self._unconfirmed else TICK_SECONDS, BATCH)
            self._unconfirmed += backend.handle([(one.topic, one.payload) for one in batch], time.time())
            self._notify(connection, backend)
            unacknowledged += (one for one in batch if one.qos)
            if time.monotonic() < commit_at:
                continue
            try:
                store.commit()
            except Unwritable as error:
                self._complain(f"{error}: trying again")
                commit_at = time.monotonic() + RETRY_SECONDS
            else:
                connection.acknowledge(unacknowledged)
                unacknowledged = []

    def _notify(self, connection: BatchConnection, backend: Backend) -> None:
        """A notice that the broker has no room for is sent again, and later ones on its topic wait for it."""
        if self._postponed and time.monotonic() >= self._resend_at:
            clients = backend.matcher.clients  # One that has been erased must get nothing more.
            self._unconfirmed[:0] = [one for one in self._postponed if one[0].split("/")[1] in clients]
            self._postponed = []
        if not self._unconfirmed:
            return
        blocked = {topic for topic, _ in self._postponed}
        sent = [one for one in self._unconfirmed if one[0] not in blocked]
        postponed = [one for one in self._unconfirmed if one[0] in blocked]
        if refusals := connection.refusals_of(sent):
            self._complain(f"the broker refused {len(refusals)} notices: {refusals[min(refusals)]}")
            if not self._postponed:
                self._resend_at = time.monotonic() + RETRY_SECONDS
            postponed += (sent[index] for index in sorted(refusals) if refusals[index].code in SERVER_FAULTS)
        self._postponed = [*self._postponed, *postponed][-MAX_POSTPONED:]
        self._unconfirmed = []

    def _complain(self, text: str) -> None:
        if time.monotonic() > self._complained_at + COMPLAINT_SECONDS:
            self._complained_at = time.monotonic()
            log.warning("%s", text)
