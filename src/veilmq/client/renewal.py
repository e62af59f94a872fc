"""Renews a client's tokens on a thread of its own, since an issuer may be slow to answer."""

import logging
import random
import time
from collections.abc import Callable
from concurrent.futures import CancelledError, Future
from contextlib import suppress
from math import inf
from threading import Event, Thread
from typing import Protocol

from veilmq.client.keyring import Keyring, Slot
from veilmq.client.tokens import Token, TokenSource
from veilmq.errors import Refused, Unreachable, VeilmqError
from veilmq.mqtt.codes import Reason

RENEW_AFTER = 0.4, 0.5
"""The part of its remaining life after which a token is renewed. It varies, to spread a fleet's requests."""
SHORTEST_PAUSE = 0.25
LONGEST_PAUSE = 30
LONGEST_SLEEP = 3600

log = logging.getLogger("veilmq.client")


class Connection(Protocol):
    online: bool

    def show(self, token: str) -> Future[None]: ...


class Renewal:
    def __init__(
        self, keyring: Keyring, connection: Connection, timeout: float, on_loss: Callable[[Refused], None]
    ) -> None:
        self._keyring = keyring
        self._connection = connection
        self._timeout = timeout
        self._on_loss = on_loss
        self._alarm = Event()
        self._stopped = False

    def start(self) -> None:
        for slot in self._keyring.slots:
            _schedule(slot)
        if self._keyring.slots:
            Thread(target=self._run, name="veilmq-renewal", daemon=True).start()

    def stop(self) -> None:
        """Does not wait, as the thread may be inside the program's own function."""
        self._stopped = True
        self._alarm.set()

    def logged_in(self) -> None:
        for slot in self._keyring.slots:
            slot.is_latest = False

    def start_afresh(self) -> bool:
        """The server has turned the tokens down. Gives whether other ones may be had."""
        replaceable = [slot for slot in self._keyring.live if slot.source and not slot.is_latest]
        for slot in replaceable:
            slot.is_doubted, slot.failures, slot.due = True, 0, 0
        self._alarm.set()
        return bool(replaceable)

    def _run(self) -> None:
        while not self._stopped and (live := self._keyring.live):
            slot = min(live, key=lambda one: one.due)
            if (left := slot.due - time.monotonic()) > 0:
                self._alarm.wait(min(left, LONGEST_SLEEP))
                self._alarm.clear()
            elif slot.source:
                self._renew(slot, slot.source)
            else:
                text = "the token has expired: to have it renewed, give a function or a Service instead"
                self._lose(slot, Refused(text, Reason.NOT_AUTHORIZED))

    def _renew(self, slot: Slot, source: TokenSource) -> None:
        try:
            token = Token.read(source(), is_new=True)
            if token.text != slot.token.text:
                self._adopt(slot, token)
            elif slot.is_doubted or slot.token.latest_end <= time.monotonic():
                self._keep(slot)
            else:
                _retry_later(slot)  # A source with a cache has nothing newer yet.
        except Exception as error:
            self._failed(slot, error)

    def _adopt(self, slot: Slot, token: Token) -> None:
        """A token that the server turns down must not take the place of one that still works."""
        is_shown = False
        if self._connection.online:
            answer = self._connection.show(token.text)
            try:
                with suppress(TimeoutError, CancelledError, Unreachable):
                    answer.result(self._timeout)
                    is_shown = True
            except Refused as refusal:
                if refusal.code == Reason.UNSPECIFIED_ERROR:  # The server could not check the token.
                    raise Unreachable(refusal.reason) from None
                raise
            answer.cancel()
        slot.token, slot.failures, was_doubted = token, 0, slot.is_doubted
        _schedule(slot)
        slot.is_latest, slot.is_doubted = was_doubted, False
        if not is_shown:  # A login with the earlier one may be under way.
            if slot.showing:
                slot.showing.cancel()
            slot.showing = self._connection.show(token.text)

    def _keep(self, slot: Slot) -> None:
        """Its source has no other. If it is merely doubted, the next login settles the matter."""
        if slot.token.latest_end <= time.monotonic():
            text = "the token has expired, and its source gave the same one again"
            self._lose(slot, Refused(text, Reason.NOT_AUTHORIZED))
        else:
            slot.is_latest, slot.is_doubted = True, False
            _retry_later(slot)

    def _failed(self, slot: Slot, error: Exception) -> None:
        if self._stopped:
            return
        has_ended = slot.is_doubted or slot.token.latest_end <= time.monotonic()
        if isinstance(error, Refused) and has_ended:
            self._lose(slot, error)
            return
        if not slot.failures:
            # Another library's error may quote a credential.
            cause = error if isinstance(error, VeilmqError) else type(error).__name__
            log.warning("could not renew a token (%s): trying again", cause)
        _retry_later(slot)

    def _lose(self, slot: Slot, refusal: Refused) -> None:
        slot.refusal = refusal
        self._on_loss(refusal)


def _schedule(slot: Slot) -> None:
    now, token = time.monotonic(), slot.token
    if slot.source:
        slot.due = now + max((token.likely_end - now) * random.uniform(*RENEW_AFTER), SHORTEST_PAUSE)
    else:
        slot.due = token.latest_end


def _retry_later(slot: Slot) -> None:
    """The pauses grow, and shrink again as the token nears its end."""
    now = time.monotonic()
    left = slot.token.likely_end - now
    pause = min(SHORTEST_PAUSE * 2 ** min(slot.failures, 10), LONGEST_PAUSE, left / 3 if left > 0 else inf)
    slot.failures = slot.failures + 1 if left > 1 or left <= 0 else 1  # Past the end, they grow anew.
    slot.due = now + max(pause, SHORTEST_PAUSE)
