"""What every authority does: it keeps a secret file, and tells the broker of each change."""

import time
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Sequence
from contextlib import closing, contextmanager
from typing import ClassVar, Generic, NamedTuple, TypeVar, Unpack

from veilmq.client.batch.connection import BatchConnection
from veilmq.client.batch.route import LoginOptions, Route
from veilmq.client.batch.worker import Worker
from veilmq.crypto.files import AnyPath, Document, check_absent, turn_at, with_ending
from veilmq.crypto.keys import Key, key_files
from veilmq.errors import Refused, Unreachable, VeilmqError
from veilmq.mqtt.packets import Options

ENDING = ".authority"
DAY = 86_400


class AuthorityState(Document, kw_only=True):
    """An authority's secret file."""

    revision: int = 0
    announced: int = 0
    """The last revision that the broker took whole. If it is behind, the next change sends everything."""


class Unsent(VeilmqError):
    """A change is in the authority's file, but the broker did not take it. `__cause__` says why."""


Ledger = TypeVar("Ledger", bound=AuthorityState)


class Step(NamedTuple):
    """Messages that the broker must have taken before the next step's are sent."""

    messages: Sequence[tuple[str, bytes]]
    retain: bool = True


class KeyAuthority(ABC, Generic[Ledger]):
    """Each change is saved in the authority's file, and then sent to the broker."""

    _COMMAND: ClassVar[str]
    _ledger_type: type[Ledger]

    def __init__(self, url: str, file: AnyPath, **login: Unpack[LoginOptions]) -> None:
        self._route, self._path = Route(url, **login), with_ending(file, ENDING)

    def announce(self) -> None:
        """Sends everything again, for a broker that has lost it or did not take a change."""
        with self._changing() as (ledger, announce):
            announce(self._everything(ledger))

    @contextmanager
    def serving(self, *, rotate_every: float = DAY) -> Iterator[Callable[[float | None], object]]:
        """Meanwhile a thread changes the keys, answers requests, and announces anew on each connection.

        It gives a function that waits so many seconds, and raises if the thread has had to give up.
        """
        seen, due_at = 0, 0.0

        def begin(connection: BatchConnection) -> None:
            with turn_at(self._path):
                ledger = self._load()
                connection.subscribe([self._requests_topic(ledger)], Options(), self._route.declaration)
                self._save_and_send(connection, ledger, self._everything(ledger))

        def turn(connection: BatchConnection) -> None:
            nonlocal seen, due_at
            requests = list(dict.fromkeys(message.payload for message in connection.receive(0.25, 1000)))
            if requests or time.time() >= due_at or seen != self._path.stat().st_mtime_ns:
                with turn_at(self._path):
                    is_behind = (ledger := self._load()).announced != ledger.revision
                    if (steps := self._tend(ledger, requests, rotate_every)) or is_behind:
                        self._save_and_send(
                            connection, ledger, self._everything(ledger) if is_behind else steps
                        )
                    seen, due_at = self._path.stat().st_mtime_ns, self._due_at(ledger, rotate_every)

        worker = Worker(self._connect, begin, turn)
        worker.start()
        try:
            yield lambda seconds: worker.wait_for(lambda: False, seconds)
        finally:
            worker.stop()

    @abstractmethod
    def _everything(self, ledger: Ledger) -> list[Step]: ...

    @abstractmethod
    def _requests_topic(self, ledger: Ledger) -> str: ...

    @abstractmethod
    def _due_at(self, ledger: Ledger, rotate_every: float) -> float: ...

    @abstractmethod
    def _tend(self, ledger: Ledger, requests: list[bytes], rotate_every: float) -> list[Step]:
        """Does what is asked for or due. With no steps, nothing has changed."""

    def _load(self) -> Ledger:
        return self._ledger_type.load(self._path)

    def _connect(self) -> BatchConnection:
        return self._route.connect("")

    def _found(self, ledger: Ledger, public: Document, ending: str, publisher: Key | None) -> None:
        """Writes a new authority's files. `publisher` is a key that was made for the occasion."""
        name = self._path.with_suffix("")
        with turn_at(self._path):
            check_absent(self._path, with_ending(name, ending), *(key_files(name) if publisher else ()))
            with closing(self._connect()) as connection:
                _send(connection, self._everything(ledger))
            if publisher:
                publisher.save_pair(name)
            public.save(with_ending(name, ending))
            ledger.announced = ledger.revision
            ledger.save(self._path)

    @contextmanager
    def _changing(self) -> Iterator[tuple[Ledger, Callable[[list[Step]], None]]]:
        """Connects first, so that a broker that is away leaves the file as it was."""

        def announce(steps: list[Step]) -> None:
            try:
                self._save_and_send(connection, ledger, self._everything(ledger) if is_behind else steps)
            except (Refused, Unreachable) as error:
                raise Unsent(
                    f"the change is saved, but not yet in force: {error}. "
                    f"Run `veilmq {self._COMMAND} announce` when that is mended"
                ) from error

        with turn_at(self._path):
            is_behind = (ledger := self._load()).announced != ledger.revision
            with closing(self._connect()) as connection:
                yield ledger, announce

    def _save_and_send(self, connection: BatchConnection, ledger: Ledger, steps: list[Step]) -> None:
        ledger.save(self._path)
        _send(connection, steps)
        ledger.announced = ledger.revision
        ledger.save(self._path)


def _send(connection: BatchConnection, steps: list[Step]) -> None:
    for messages, retain in steps:
        connection.publish_all(messages, retain=retain)
