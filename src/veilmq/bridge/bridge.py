"""`Bridge` keeps one bridge connected.

While the other broker is away, the bridge's session here is offline too. So its backlog is an ordinary queue:
it is on disk, an erasure reaches it, and each message is judged when it is sent.
"""

import asyncio
import logging
import time
from contextlib import ExitStack

from veilmq.audit.service import AuditedStore
from veilmq.bridge.dialling import SESSION_SECONDS, Dialler
from veilmq.bridge.ends import KEEP_ALIVE, Down, LocalEnd, RemoteEnd, reason_in
from veilmq.bridge.relay import Relay, Tally, handler
from veilmq.bridge.state import CONNECTED, DISCONNECTED, STANDBY, BridgeState
from veilmq.bridge.subscriptions import SEND_RETAINED, Subscriptions, unsubscribe
from veilmq.bridge.translation import Translation
from veilmq.config.bridges import BridgeSettings
from veilmq.errors import Refusal
from veilmq.gate.context import Services
from veilmq.journal.embedded import EmbeddedBroker
from veilmq.mqtt.codes import Version
from veilmq.mqtt.packets import SEND_NO_RETAINED, Connack, Connect
from veilmq.mqtt.properties import Properties

FIRST_PAUSE, LONGEST_PAUSE = 0.25, 5
TICK_SECONDS = 5
SILENT_SECONDS = 2 * KEEP_ALIVE
STALLED_SECONDS = 120
REPLAY_SECONDS = 3
"""MQTT does not say when the last retained message has come."""

log = logging.getLogger("veilmq")


class Bridge:
    def __init__(self, settings: BridgeSettings, services: Services, store: AuditedStore) -> None:
        self.name = settings.name
        self._settings = settings
        self._services = services
        self._dialler = Dialler(settings, services.limits.packet_size)
        self._subscriptions = Subscriptions(settings, store)
        self._translation = Translation(settings, services.parser.syntax, time.monotonic)
        self._outward, self._inward = Tally(), Tally()
        self._state, self._since, self._cause = STANDBY, services.clock.time_of_day(), ""
        self._version: str | None = None
        self._replays = True
        """Whether retained messages are sent again: not after a hang-up, which one may have caused."""
        self.is_queueing = asyncio.Event()
        """Set once the first attempt to make the session here has ended."""
        services.policy.directory.built_in[settings.principal] = settings.rights

    async def run(self) -> None:
        """Connects, and reconnects after any failure, until it is cancelled."""
        pause = FIRST_PAUSE
        self._enter(DISCONNECTED)
        try:
            while True:
                began = time.monotonic()
                self._enter(DISCONNECTED, await self._cause_of_next_failure())
                self._replays |= time.monotonic() - began > LONGEST_PAUSE
                pause = (
                    FIRST_PAUSE if time.monotonic() - began > LONGEST_PAUSE else min(2 * pause, LONGEST_PAUSE)
                )
                await asyncio.sleep(pause)
        finally:
            self._enter(STANDBY)

    def state(self) -> BridgeState:
        settings, tallies = self._settings, (self._outward, self._inward)
        return BridgeState(
            name=self.name,
            url=str(settings.address),
            purpose=settings.purpose,
            outward=settings.outward,
            inward=settings.inward,
            state=self._state,
            since=self._since,
            version=self._version if self._state == CONNECTED else None,
            problem=self.problem() or self._outward.last_refusal or self._inward.last_refusal or None,
            sent=self._outward.carried,
            received=self._inward.carried,
            dropped=sum(one.refused for one in tallies),
            backlog=self._backlog(),
        )

    def problem(self) -> str:
        """What keeps messages from crossing now, if anything does."""
        refusals = *self._subscriptions.refused_here.values(), *self._subscriptions.refused_there.values()
        return self._cause or (refusals[0] if refusals and self._state != STANDBY else "")

    async def _cause_of_next_failure(self) -> str:
        is_reached = False
        try:
            await self._keep_queueing()
            await self._subscriptions.load()
            with ExitStack() as stack:
                remote = await self._dialler.dial()
                stack.callback(remote.disconnect)
                is_reached = True
                remote.set_congested(True)
                return await self._carry(remote, await self._connect_here(stack, remote))
        except (Down, Refusal) as error:
            self._replays |= not is_reached
            return str(error)
        except Exception:
            log.exception("the bridge %s failed", self.name)
            return "an internal error: see the log"

    async def _keep_queueing(self) -> None:
        """Renews the session here, so that messages are queued even if the other broker was never reached."""
        try:
            with ExitStack() as stack:
                local = await self._connect_here(stack, None)
                await self._subscriptions.subscribe_here(local, self._subscriptions.outward, SEND_NO_RETAINED)
        finally:
            self.is_queueing.set()

    async def _connect_here(self, stack: ExitStack, remote: RemoteEnd | None) -> LocalEnd:
        principal = self._settings.principal
        local = LocalEnd(self._services, principal, receives=remote is not None)
        stack.callback(local.disconnect)
        properties: Properties = {"session_expiry": SESSION_SECONDS, "receive_maximum": 1}
        if remote is not None:
            window = self._outward.suspects.window() or self._dialler.window
            properties["receive_maximum"] = min(window, remote.receive_maximum)
            local.on_congestion, remote.on_congestion = remote.set_congested, local.set_congested
        local.connack = await local.ask(Connect(principal, clean_start=False, properties=properties), Connack)
        if local.connack.reason:
            raise Down(f"the gateway refuses it: {reason_in(local.connack)}")
        return local

    async def _carry(self, remote: RemoteEnd, local: LocalEnd) -> str:
        """Returns the cause when the connection ends."""
        translation = self._translation
        translation.expects_echoes = remote.echoes
        outward = Relay(local, remote, translation.outward, self._outward)
        inward = Relay(remote, local, translation.inward, self._inward)
        is_narrowed = self._outward.suspects.window() is not None
        try:
            await self._start_relaying(remote, local, outward, inward)
            self._version = "5" if remote.version is Version.V5 else "3.1.1"
            self._enter(CONNECTED)
            ends = remote.lost, local.lost
            tick = min(TICK_SECONDS, (remote.connack.properties.get("server_keep_alive") or KEEP_ALIVE) / 2)
            while not (await asyncio.wait(ends, timeout=tick, return_when=asyncio.FIRST_COMPLETED))[0]:
                if is_narrowed and self._outward.suspects.window() is None:
                    return ""  # The next connection has the whole window again.
                self._watch(remote, outward)
                await self._mend_subscriptions(remote, local, is_idle=not outward.is_waiting)
            return next(one.result() for one in ends if one.done())
        finally:
            if remote.has_hung_up:
                outward.note_hang_up()

    async def _start_relaying(
        self, remote: RemoteEnd, local: LocalEnd, outward: Relay, inward: Relay
    ) -> None:
        subscriptions, replays = self._subscriptions, self._replays
        self._replays = False
        filters = subscriptions.to_renew_there(remote, replays=replays)
        remote.set_congested(False)
        remote.relay_to(handler(inward, outward))
        # These come first, so that what goes out is not sent back as a retained message.
        if both_ways := list(filter(subscriptions.goes_both_ways, filters)):
            local.set_congested(True)
            await self._subscribe_there(remote, both_ways)
            local.set_congested(False)
        local.relay_to(handler(outward, inward))
        await self._subscribe_there(remote, [one for one in filters if one not in both_ways])
        await subscriptions.record(remote)
        if replays:
            await subscriptions.subscribe_here(local, subscriptions.to_renew_here(remote), SEND_RETAINED)

    async def _subscribe_there(self, remote: RemoteEnd, filters: list[str]) -> None:
        may_replay_own = remote.version is not Version.V5 and any(
            map(self._subscriptions.may_replay_own, filters)
        )
        if may_replay_own:
            self._translation.replays_until = float("inf")
        try:
            await self._subscriptions.subscribe_there(remote, filters)
        finally:
            if may_replay_own:
                self._translation.replays_until = time.monotonic() + REPLAY_SECONDS

    def _watch(self, remote: RemoteEnd, outward: Relay) -> None:
        now = remote.loop.time()
        if now - remote.heard_at > SILENT_SECONDS:
            raise Down(f"the other broker has been silent for {SILENT_SECONDS} seconds")
        if outward.is_waiting and now - outward.waiting_since > STALLED_SECONDS:
            raise Down(f"the other broker has acknowledged nothing for {STALLED_SECONDS} seconds")
        remote.ping_if_due()

    async def _mend_subscriptions(self, remote: RemoteEnd, local: LocalEnd, *, is_idle: bool) -> None:
        subscriptions = self._subscriptions
        await subscriptions.subscribe_here(local, list(subscriptions.refused_here), SEND_RETAINED)
        if subscriptions.refused_there:
            await self._subscribe_there(remote, list(subscriptions.refused_there))
            await subscriptions.record(remote)
        session = self._services.sessions.get(self._settings.principal)
        # What was queued for a filter that the settings no longer have may still fall under a wider one.
        for one in session.by_name.keys() - set(subscriptions.outward) if session and is_idle else ():
            await unsubscribe(local, one)

    def _backlog(self) -> int | None:
        embedded = self._services.broker
        if not isinstance(embedded, EmbeddedBroker):
            return None
        session = embedded.broker.sessions.by_id.get(self._settings.principal)
        return session.outbox.backlog.messages if session else 0

    def _enter(self, state: str, cause: str = "") -> None:
        if cause and cause != self._cause:
            log.warning("the bridge %s to %s is down: %s", self.name, self._settings.address, cause)
        elif state == CONNECTED:
            log.info("the bridge %s to %s is connected", self.name, self._settings.address)
        if state != self._state:
            self._since = self._services.clock.time_of_day()
        self._state, self._cause = state, cause
