"""A thread that keeps one broker connection alive, and works on it."""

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

log = logging.getLogger("veilmq.client")


class Worker:
    """`begin` runs once on each new connection, and `turn` again and again."""

    def __init__(
        self,
        connect: Callable[[], BatchConnection],
        begin: Callable[[BatchConnection], None],
        turn: Callable[[BatchConnection], None],
    ) -> None:
        self.trouble: VeilmqError | None = None
        """Why there is no connection just now."""
        self.stopping = Event()
        self._connect, self._begin, self._turn = connect, begin, turn
        self._failure: BaseException | None = None
        self._changed = Condition()
        self._jobs: deque[tuple[Callable[[BatchConnection], None], Future[None]]] = deque()
        self._thread: Thread | None = None

    def start(self) -> None:
        """The first connection is made here, so that the caller hears why it fails."""
        self._alarm, self._wakeup = socket.socketpair()
        self._wakeup.setblocking(False)
        try:
            connection = self._open()
        except BaseException:
            self._close_wakeup()
            raise
        self._thread = Thread(target=self._run, args=[connection], name="veilmq", daemon=True)
        self._thread.start()

    def stop(self) -> None:
        self.stopping.set()
        if self._thread:
            self.wake()
            self._thread.join()
            self._close_wakeup()

    def run_job(self, job: Callable[[BatchConnection], None], timeout: float) -> None:
        """Runs it on the thread, between turns, and again on the next connection if this one fails."""
        self.check()
        self._jobs.append(entry := (job, Future[None]()))
        self.wake()
        if not self.wait_for(entry[1].done, timeout) and entry[1].cancel():
            raise Unreachable(str(self.trouble or f"the broker did not answer within {timeout:g} seconds"))
        entry[1].result()

    def wake(self) -> None:
        """Ends the turn's wait for messages."""
        with suppress(OSError):
            self._wakeup.send(b"!")

    def fail(self, error: BaseException) -> None:
        """Ends the thread, and makes every later call raise."""
        self._failure = self._failure or error
        self.stopping.set()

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
        """Whether it came true. It is looked at after each turn."""
        with self._changed:
            self._changed.wait_for(lambda: condition() or self.stopping.is_set(), timeout)
        if not (held := bool(condition())):
            self.check_failure()
        return held

    def _open(self) -> BatchConnection:
        connection = self._connect()
        connection.alarm = self._alarm
        try:
            self._begin(connection)
        except BaseException:
            connection.close()
            raise
        return connection

    def _run(self, first: BatchConnection | None) -> None:
        delay = FIRST_RETRY
        while first or not self.stopping.is_set():
            began = time.monotonic()
            try:
                with closing(first or self._open()) as connection:
                    first = None
                    self._work(connection)
            except (Unreachable, Refused) as error:
                if getattr(error, "code", None) == Reason.SESSION_TAKEN_OVER:
                    self.fail(Refused("another client connected with this id: use each key in one place"))
                    break
                if not self.trouble:
                    log.warning("%s: trying again", error)
                self.trouble = error
                delay = FIRST_RETRY if time.monotonic() > began + LAST_RETRY else min(2 * delay, LAST_RETRY)
                self.stopping.wait(delay)
            except Exception as error:
                self.fail(error)
                break
        self._notify()

    def _work(self, connection: BatchConnection) -> None:
        while not self.stopping.is_set():
            self._turn(connection)
            self._run_jobs(connection)
            self.trouble = None
            self._notify()

    def _run_jobs(self, connection: BatchConnection) -> None:
        for _ in range(len(self._jobs)):
            job, outcome = self._jobs[0]
            with suppress(InvalidStateError):  # Its caller has given up.
                try:
                    if not outcome.cancelled():
                        job(connection)
                    outcome.set_result(None)
                except VeilmqError as error:
                    if isinstance(error, Unreachable) or connection.is_over:
                        raise
                    outcome.set_exception(error)
            self._jobs.popleft()

    def _close_wakeup(self) -> None:
        self._alarm.close()
        self._wakeup.close()
