"""One session's queue, and the QoS 1 and 2 exchanges that empty it."""

from collections import deque
from collections.abc import Callable

from veilmq.broker.parcels import Copy
from veilmq.mqtt.codes import FAILURE, Reason
from veilmq.mqtt.limits import Limits
from veilmq.mqtt.packets import MAX_PACKET_ID, Packet, Pubrec, Pubrel
from veilmq.mqtt.ports import Clock, Deliver

BURST = 1000
"""Messages sent to one reader before the others get a turn."""


class Outbox:
    def __init__(self, limits: Limits, clock: Clock) -> None:
        self._limits = limits
        self._clock = clock
        self.queue: deque[Copy] = deque()
        self.in_flight: dict[int, Copy] = {}
        self.direct: Deliver | None = None
        """Set while the reader is taking messages and none waits, so that one at QoS 0 need not be queued."""
        self._deliver: Deliver | None = None
        self._reply: Callable[[Packet], None] | None = None
        self._to_resend: dict[int, Copy] = {}
        self._window = 0
        self._paused = self._pumping = self._pump_is_due = False
        self._last_packet_id = 0
        self._bytes = self._replayed = 0
        self._purged_at = 0.0

    @property
    def connected(self) -> bool:
        return self._deliver is not None

    @property
    def ready(self) -> bool:
        return self.direct is not None and len(self.in_flight) < self._window

    def attach(self, deliver: Deliver, reply: Callable[[Packet], None], window: int) -> None:
        self._deliver, self._reply, self._window, self._paused = deliver, reply, window, False
        self._to_resend = dict(reversed(self.in_flight.items()))  # [MQTT-4.4.0-1]
        self.pump()

    def detach(self) -> None:
        self.direct = self._deliver = self._reply = None

    def pause(self) -> None:
        self.direct, self._paused = None, True

    def resume(self) -> None:
        self._paused = False
        self.pump()

    def has_room(self, size: int) -> bool:
        limits = self._limits
        held = len(self.queue) + len(self.in_flight) - self._replayed
        if held < limits.queue_messages and (self._bytes + size <= limits.queue_bytes or not held):
            return True
        return self._purge_expired() and self.has_room(size)

    def can_replay(self) -> bool:
        return self._replayed < self._limits.retained_messages

    def add(self, copy: Copy) -> None:
        self.queue.append(copy)
        self.direct = None
        if copy.replayed:
            self._replayed += 1
        else:
            self._bytes += copy.parcel.size

    def take_back(self, wanted: Callable[[Copy], bool]) -> list[Copy]:
        """Removes copies that have not been sent."""
        taken, kept = [], deque[Copy]()
        for copy in self.queue:
            if wanted(copy):
                taken.append(copy)
                self._discard(copy)
            else:
                kept.append(copy)
        self.queue = kept
        return taken

    def finish(self, packet_id: int, qos: int) -> None:
        """PUBACK or PUBCOMP."""
        copy = self.in_flight.get(packet_id)
        if copy and copy.qos == qos and (qos == 1 or copy.received):
            self._land(copy)

    def received(self, pubrec: Pubrec) -> None:
        copy = self.in_flight.get(pubrec.packet_id)
        if pubrec.reason >= FAILURE:
            if copy:
                self._land(copy)
        elif copy and copy.qos == 2:
            copy.received = True
            self._release(copy.packet_id, Reason.SUCCESS)
        else:
            self._release(pubrec.packet_id, Reason.PACKET_IDENTIFIER_NOT_FOUND)

    def pump_soon(self) -> None:
        if not self._pump_is_due:
            self._pump_is_due = True
            self._clock.call_later(0, self._pump_now)

    def pump(self) -> None:
        """Sends what the reader can take. A gate that withholds comes back here from inside `deliver`."""
        if self._pumping:
            return
        self._pumping = True
        try:
            for _ in range(BURST):
                if self._paused or self._deliver is None or not self._send_next(self._deliver):
                    break
            else:
                self.pump_soon()
        finally:
            self._pumping = False
        self.direct = None if self._paused or self.queue or self._to_resend else self._deliver

    def _pump_now(self) -> None:
        self._pump_is_due = False
        self.pump()

    def _send_next(self, deliver: Deliver) -> bool:
        window_is_open = len(self.in_flight) - len(self._to_resend) < self._window
        if self._to_resend:
            if window_is_open:
                self._resend(self._to_resend.popitem()[1], deliver)
            return window_is_open
        if not self.queue or (self.queue[0].qos and not window_is_open):
            return False
        copy = self.queue.popleft()
        if copy.parcel.expires_at is not None and copy.parcel.expired(self._clock.now()):
            self._discard(copy)
            return True
        if copy.qos:
            copy.packet_id = self._free_packet_id()
            self.in_flight[copy.packet_id] = copy
        else:
            self._discard(copy)
        self._send(copy, deliver, dup=False)
        return True

    def _resend(self, copy: Copy, deliver: Deliver) -> None:
        if copy.received:
            self._release(copy.packet_id, Reason.SUCCESS)
        else:
            self._send(copy, deliver, dup=True)

    def _send(self, copy: Copy, deliver: Deliver, *, dup: bool) -> None:
        parcel = copy.parcel
        message = parcel.message if parcel.expires_at is None else parcel.aged(self._clock.now())
        deliver(message, copy.qos, copy.retain, dup, copy.packet_id, copy.identifiers)

    def _release(self, packet_id: int, reason: int) -> None:
        if self._reply:
            self._reply(Pubrel(packet_id, reason))

    def _land(self, copy: Copy) -> None:
        del self.in_flight[copy.packet_id]
        self._to_resend.pop(copy.packet_id, None)
        self._discard(copy)
        if self.direct is None:
            self.pump()

    def _discard(self, copy: Copy) -> None:
        if copy.replayed:
            self._replayed -= 1
        else:
            self._bytes -= copy.parcel.size

    def _free_packet_id(self) -> int:
        while True:
            self._last_packet_id = self._last_packet_id % MAX_PACKET_ID + 1
            if self._last_packet_id not in self.in_flight:
                return self._last_packet_id

    def _purge_expired(self) -> bool:
        """At most once a second, since it walks the whole queue."""
        now = self._clock.now()
        if now < self._purged_at + 1:
            return False
        self._purged_at = now
        return bool(self.take_back(lambda copy: copy.parcel.expired(now)))
