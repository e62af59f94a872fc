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

from veilmq.client.keyring import Keyring, TokenSlot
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

    def send_token(self, token: str) -> Future[None]: ...


class Renewal:
    def __init__(
        self, keyring: Keyring, connection: Connection, timeout: float, on_loss: Callable[[Refused], None]
    ) -> None:
        self._keyring = keyring
        self._connection = connection
        self._timeout = timeout
        self._on_loss = on_loss
        self._wakeup = Event()
        self._stopped = False

    def start(self) -> None:
        for slot in self._keyring.slots:
            _schedule(slot)
        if self._keyring.slots:
            Thread(target=self._run, name="veilmq-renewal", daemon=True).start()

    def stop(self) -> None:
        """Does not wait, as the thread may be inside the program's own function."""
        self._stopped = True
        self._wakeup.set()

    def logged_in(self) -> None:
        for slot in self._keyring.slots:
            slot.is_latest = False

    def start_afresh(self) -> bool:
        """Schedules new tokens after the server refused the current ones. Returns whether it can."""
        replaceable = [slot for slot in self._keyring.live if slot.source and not slot.is_latest]
        for slot in replaceable:
            slot.is_doubted, slot.failures, slot.due = True, 0, 0
        self._wakeup.set()
        return bool(replaceable)

    def _run(self) -> None:
        while not self._stopped and (live := self._keyring.live):
            slot = min(live, key=lambda one: one.due)
            if (left := slot.due - time.monotonic()) > 0:
                self._wakeup.wait(min(left, LONGEST_SLEEP))
                self._wakeup.clear()
            elif slot.source:
                self._renew(slot, slot.source)
            else:
                text = "the token has expired: to have it renewed, give a function or a Service instead"
                self._lose(slot, Refused(text, Reason.NOT_AUTHORIZED))

    def _renew(self, slot: TokenSlot, source: TokenSource) -> None:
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

    def _adopt(self, slot: TokenSlot, token: Token) -> None:
        """Replaces a token, unless the server refuses the new one."""
        is_accepted = False
        if self._connection.online:
            answer = self._connection.send_token(token.text)
            try:
                with suppress(TimeoutError, CancelledError, Unreachable):
                    answer.result(self._timeout)
                    is_accepted = True
            except Refused as refusal:
                if refusal.code == Reason.UNSPECIFIED_ERROR:  # The server could not check the token.
                    raise Unreachable(refusal.reason) from None
                raise
            answer.cancel()
        slot.token, slot.failures = token, 0
        was_doubted = slot.is_doubted
        _schedule(slot)
        slot.is_latest, slot.is_doubted = was_doubted, False
        if not is_accepted:  # A login with the earlier one may be under way.
            if slot.sending:
                slot.sending.cancel()
            slot.sending = self._connection.send_token(token.text)

    def _keep(self, slot: TokenSlot) -> None:
        """Keeps a token whose source has no newer one, unless it has expired."""
        if slot.token.latest_end <= time.monotonic():
            text = "the token has expired, and its source gave the same one again"
            self._lose(slot, Refused(text, Reason.NOT_AUTHORIZED))
        else:
            slot.is_latest, slot.is_doubted = True, False
            _retry_later(slot)

    def _failed(self, slot: TokenSlot, error: Exception) -> None:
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

    def _lose(self, slot: TokenSlot, refusal: Refused) -> None:
        slot.refusal = refusal
        self._on_loss(refusal)


def _schedule(slot: TokenSlot) -> None:
    now, token = time.monotonic(), slot.token
    if slot.source:
        slot.due = now + max((token.likely_end - now) * random.uniform(*RENEW_AFTER), SHORTEST_PAUSE)
    else:
        slot.due = token.latest_end


def _retry_later(slot: TokenSlot) -> None:
    """Schedules a retry. The delay grows with each failure, and shrinks as the token nears expiry."""
    now = time.monotonic()
    left = slot.token.likely_end - now
    pause = min(SHORTEST_PAUSE * 2 ** min(slot.failures, 10), LONGEST_PAUSE, left / 3 if left > 0 else inf)
    slot.failures = slot.failures + 1 if left > 1 or left <= 0 else 1  # Past the end, they grow anew.
    slot.due = now + max(pause, SHORTEST_PAUSE)
