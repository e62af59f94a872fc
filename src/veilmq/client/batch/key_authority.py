"""The base of the sealed and the blind authority: it keeps a secret file, and publishes each change."""

import time
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Sequence
from contextlib import closing, contextmanager
from typing import ClassVar, Generic, NamedTuple, Protocol, TypeVar, Unpack

from veilmq.client.batch.connection import BatchConnection
from veilmq.client.batch.route import LoginOptions, Route
from veilmq.client.batch.worker import Worker
from veilmq.crypto.keys import AnyPath, Document, Key, PublicKey, check_absent, key_files, locked, with_ending
from veilmq.errors import Refused, Unreachable, VeilmqError
from veilmq.mqtt.packets import Options

ENDING = ".authority"
DAY = 86_400
MAX_MEMBERS = 10_000


class AuthorityState(Document, kw_only=True):
    """An authority's secret file."""

    revision: int = 0
    announced: int = 0
    """The last revision that the broker fully accepted. If it lags, the next change sends all."""


class NamedKey(Protocol):
    name: str
    key: PublicKey


Member = TypeVar("Member", bound=NamedKey)


def admit(
    new: Member, known: list[Member], current: list[Member], reserved: Sequence[bytes], kind: str
) -> Member:
    """Returns the known member with this key, under its new name, or else adds `new` to `known`."""
    if new.key.signing in reserved:
        raise VeilmqError("that key is the publisher's or the authority's: make one with `veilmq key new`")
    if any(one.name == new.name and one.key != new.key for one in current):
        raise VeilmqError(
            f"a member with another key is called {new.name!r}: revoke it, or give another name"
        )
    member = next((one for one in known if one.key.signing == new.key.signing), new)
    if member is new:
        if len(current) >= MAX_MEMBERS:
            raise VeilmqError(f"a {kind} has at most {MAX_MEMBERS} members: revoke some, or start another")
        known.append(new)
    if member.key != new.key:
        raise VeilmqError(f"that key matches only half of {member.name}'s key pair: ask for its file again")
    member.name = new.name
    return member


class NotAnnounced(VeilmqError):
    """A change is in the authority's file, but the broker did not take it. `__cause__` says why."""


State = TypeVar("State", bound=AuthorityState)


class Step(NamedTuple):
    """Messages that the broker must have taken before the next step's are sent."""

    messages: Sequence[tuple[str, bytes]]
    retain: bool = True


class KeyAuthority(ABC, Generic[State]):
    """Each change is saved in the authority's file, and then sent to the broker."""

    _COMMAND: ClassVar[str]
    _state_type: type[State]

    def __init__(self, url: str, file: AnyPath, **login: Unpack[LoginOptions]) -> None:
        self._route, self._path = Route(url, **login), with_ending(file, ENDING)

    def announce(self) -> None:
        """Sends everything again, for a broker that has lost it or did not take a change."""
        with self._changing() as (state, announce):
            announce(self._all_records(state))

    @contextmanager
    def serving(self, *, rotate_every: float = DAY) -> Iterator[Callable[[float | None], object]]:
        """Rotates keys and answers requests on a thread. Yields a function that waits, or raises."""
        seen, due_at = 0, 0.0

        def on_connect(connection: BatchConnection) -> None:
            with locked(self._path):
                state = self._load()
                connection.subscribe([self._requests_topic(state)], Options(), self._route.declaration)
                self._save_and_send(connection, state, self._all_records(state))

        def poll(connection: BatchConnection) -> None:
            nonlocal seen, due_at
            requests = list(dict.fromkeys(message.payload for message in connection.receive(0.25, 1000)))
            if requests or time.time() >= due_at or seen != self._path.stat().st_mtime_ns:
                with locked(self._path):
                    is_behind = (state := self._load()).announced != state.revision
                    if (steps := self._handle_requests(state, requests, rotate_every)) or is_behind:
                        steps = self._all_records(state) if is_behind else steps
                        self._save_and_send(connection, state, steps)
                    seen, due_at = self._path.stat().st_mtime_ns, self._due_at(state, rotate_every)

        worker = Worker(self._connect, on_connect, poll)
        worker.start()
        try:
            yield lambda seconds: worker.wait_for(lambda: False, seconds)
        finally:
            worker.stop()

    @abstractmethod
    def revoke(self, member: str | PublicKey) -> None: ...

    @abstractmethod
    def _all_records(self, state: State) -> list[Step]: ...

    @abstractmethod
    def _requests_topic(self, state: State) -> str: ...

    @abstractmethod
    def _due_at(self, state: State, rotate_every: float) -> float: ...

    @abstractmethod
    def _handle_requests(self, state: State, requests: list[bytes], rotate_every: float) -> list[Step]:
        """Handles requests and due rotations. It returns no steps if nothing changed."""

    def _load(self) -> State:
        return self._state_type.load(self._path)

    def _connect(self) -> BatchConnection:
        return self._route.connect("")

    def _create_files(self, state: State, public: Document, ending: str, publisher: Key | None) -> None:
        """Writes a new authority's files. `publisher` is a newly made key, which is saved too."""
        name = self._path.with_suffix("")
        with locked(self._path):
            check_absent(self._path, with_ending(name, ending), *(key_files(name) if publisher else ()))
            with closing(self._connect()) as connection:
                _send(connection, self._all_records(state))
            if publisher:
                publisher.save_pair(name)
            public.save(with_ending(name, ending))
            state.announced = state.revision
            state.save(self._path)

    @contextmanager
    def _changing(self) -> Iterator[tuple[State, Callable[[list[Step]], None]]]:
        """Yields the state, and a function that saves and sends it. An outage here changes nothing."""

        def announce(steps: list[Step]) -> None:
            try:
                self._save_and_send(connection, state, self._all_records(state) if is_behind else steps)
            except (Refused, Unreachable) as error:
                raise NotAnnounced(
                    f"the change is saved, but not yet in force: {error}. "
                    f"Run `veilmq {self._COMMAND} announce` once that is fixed"
                ) from error

        with locked(self._path):
            is_behind = (state := self._load()).announced != state.revision
            with closing(self._connect()) as connection:
                yield state, announce

    def _save_and_send(self, connection: BatchConnection, state: State, steps: list[Step]) -> None:
        state.save(self._path)
        _send(connection, steps)
        state.announced = state.revision
        state.save(self._path)


def _send(connection: BatchConnection, steps: list[Step]) -> None:
    for messages, retain in steps:
        connection.publish_all(messages, retain=retain)
