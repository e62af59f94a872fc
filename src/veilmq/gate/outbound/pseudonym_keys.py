"""Stores a subject's key when their first pseudonym is needed. The message waits until it is stored."""

from collections.abc import Callable, Iterable
from functools import partial

from veilmq.errors import Refusal
from veilmq.mqtt.ports import Clock
from veilmq.policy.consent.subject_changes import PutPseudonymKeys
from veilmq.policy.views.pseudonyms import new_keys
from veilmq.sessions.model import Store


class KeyRequests:
    def __init__(self) -> None:
        self._requested: set[str] = set()
        self._waiting: dict[Callable[[], None], None] = {}

    def request(self, store: Store, clock: Clock, tags: Iterable[str], resume: Callable[[], None]) -> None:
        """Calls `resume` once some keys are there. If the store fails, the caller has to ask again."""
        self._waiting[resume] = None
        if new := set(tags) - self._requested:
            self._requested |= new
            store.commit(PutPseudonymKeys(new_keys(sorted(new))), partial(self._answered, clock, new))

    def _answered(self, clock: Clock, tags: set[str], refusal: Refusal | None) -> None:
        self._requested -= tags
        waiting, self._waiting = self._waiting, {}
        for resume in waiting if refusal is None else ():
            clock.call_later(0, resume)
