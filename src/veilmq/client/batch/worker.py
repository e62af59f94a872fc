"""A loop that keeps one broker connection open, and reconnects when it is lost."""

import logging
import socket
import time
from collections import deque
from collections.abc import Callable
from concurrent.futures import Future, InvalidStateError
from contextlib import closing, suppress
from threading import Condition, Event, Thread

from veilmq.client.batch.connection import BatchConnection
from veilmq.errors import Refused, Unreachable, VeilmqError
from veilmq.mqtt.codes import Reason

FIRST_RETRY, LAST_RETRY = 0.1, 5.0

Job = Callable[[BatchConnection], None]

log = logging.getLogger("veilmq.client")


class Worker:
    """`on_connect` runs once on each new connection, and then `poll` runs in a loop."""

    def __init__(
        self,
        connect: Callable[[], BatchConnection],
        on_connect: Job,
        poll: Job,
        on_error: Callable[[VeilmqError], float] | None = None,
    ) -> None:
        """`on_error` reports a lost connection, and returns the seconds to wait before reconnecting."""
        self.connection_error: VeilmqError | None = None
        self.stopping = Event()
        self._connect, self._on_connect, self._poll = connect, on_connect, poll
        self._on_error = on_error or self._back_off
        self._retry_delay, self._attempted_at = FIRST_RETRY, 0.0
        self._wakeup_reader: socket.socket | None = None
        self._failure: BaseException | None = None
        self._changed = Condition()
        self._jobs: deque[tuple[Job, Future[None]]] = deque()
        self._thread: Thread | None = None

    def run(self) -> None:
        """Works on the calling thread until `stopping` is set. Raises if the first connection fails."""
        self._work(self._open())

    def start(self) -> None:
        """Connects on the calling thread, so that a failure raises here, and then starts the thread."""
        self._wakeup_reader, self._wakeup_writer = socket.socketpair()
        self._wakeup_writer.setblocking(False)
        try:
            connection = self._open()
        except BaseException:
            self._close_wakeup()
            raise
        self._thread = Thread(target=self._run_thread, args=[connection], name="veilmq", daemon=True)
        self._thread.start()

    def stop(self) -> None:
        self.stopping.set()
        if self._thread:
            self.wake()
            self._thread.join()
            self._close_wakeup()

    def run_job(self, job: Job, timeout: float) -> None:
        """Runs a job on the thread between polls, and again after a reconnection if it was cut off."""
        self.check()
        outcome = Future[None]()
        self._jobs.append((job, outcome))
        self.wake()
        if not self.wait_for(outcome.done, timeout) and outcome.cancel():
            cause = self.connection_error or f"the broker did not answer within {timeout:g} seconds"
            raise Unreachable(str(cause))
        outcome.result()

    def wake(self) -> None:
        """Interrupts the current poll's wait for messages."""
        with suppress(OSError):
            self._wakeup_writer.send(b"!")

    def fail(self, error: BaseException) -> None:
        """Ends the thread, and makes every later call raise."""
        self._failure = self._failure or error
        self.stopping.set()

    @property
    def connected(self) -> bool:
        return not self.connection_error and not self.stopping.is_set()

    @property
    def has_jobs(self) -> bool:
        return bool(self._jobs)

    @property
    def failed(self) -> bool:
        return self._failure is not None

    def check_failure(self) -> None:
        if self._failure:
            raise self._failure

    def check(self) -> None:
        self.check_failure()
        if not self._thread or self.stopping.is_set():
            raise VeilmqError("this client is not connected: use it in a `with` block")

    def _notify(self) -> None:
        with self._changed:
            self._changed.notify_all()

    def wait_for(self, condition: Callable[[], object], timeout: float | None) -> bool:
        """Waits for a condition, which is checked after each poll. Returns whether it holds."""
        with self._changed:
            self._changed.wait_for(lambda: condition() or self.stopping.is_set(), timeout)
        if not (held := bool(condition())):
            self.check_failure()
        return held

    def _open(self) -> BatchConnection:
        connection = self._connect()
        connection.wakeup = self._wakeup_reader
        try:
            self._on_connect(connection)
        except BaseException:
            connection.close()
            raise
        return connection

    def _run_thread(self, first: BatchConnection) -> None:
        try:
            self._work(first)
        except Exception as error:
            if _is_takeover(error):
                error = Refused("another client connected with this id: use each key in one place")
            self.fail(error)
        self._notify()

    def _work(self, first: BatchConnection | None) -> None:
        while first or not self.stopping.is_set():
            self._attempted_at = time.monotonic()
            try:
                with closing(first or self._open()) as connection:
                    first = None
                    while not self.stopping.is_set():
                        self._poll(connection)
                        self._run_jobs(connection)
                        self.connection_error = None
                        self._notify()
            except (Unreachable, Refused) as error:
                if _is_takeover(error):
                    raise
                delay = self._on_error(error)
                self.connection_error = error
                self.stopping.wait(delay)

    def _back_off(self, error: VeilmqError) -> float:
        if not self.connection_error:
            log.warning("%s: trying again", error)
        was_stable = time.monotonic() > self._attempted_at + LAST_RETRY
        self._retry_delay = FIRST_RETRY if was_stable else min(2 * self._retry_delay, LAST_RETRY)
        return self._retry_delay

    def _run_jobs(self, connection: BatchConnection) -> None:
        for _ in range(len(self._jobs)):
            job, outcome = self._jobs[0]
            with suppress(InvalidStateError):  # Its caller has given up.
                try:
                    if not outcome.cancelled():
                        job(connection)
                    outcome.set_result(None)
                except VeilmqError as error:
                    if isinstance(error, Unreachable) or connection.got_disconnect:
                        raise
                    outcome.set_exception(error)
            self._jobs.popleft()

    def _close_wakeup(self) -> None:
        if self._wakeup_reader:
            self._wakeup_reader.close()
            self._wakeup_writer.close()


def _is_takeover(error: Exception) -> bool:
    return isinstance(error, Refused) and error.code == Reason.SESSION_TAKEN_OVER
