"""Sends one session's queue to its gate, and runs the QoS 1 and 2 exchanges."""

from collections import OrderedDict
from collections.abc import Callable
from functools import partial
from typing import Final

from veilmq.broker.backlog import Backlog, Queues
from veilmq.broker.budget import MAX_IN_FLIGHT_BYTES, SLICE_SECONDS
from veilmq.broker.journal import Progressed, Published, when_durable
from veilmq.broker.messages import QueuedCopy, StoredMessage, content_of
from veilmq.broker.retained import Replay
from veilmq.mqtt.codes import FAILURE, Reason
from veilmq.mqtt.packets import MAX_PACKET_ID, Packet, Pubrec, Pubrel, aged
from veilmq.mqtt.ports import Deliver

BURST: Final = 1000
"""The most messages that one reader takes before the others get a turn."""
MAX_SET_ASIDE: Final = MAX_PACKET_ID // 2


class Outbox:
    def __init__(self, client_id: str, queues: Queues, pass_on: Callable[[QueuedCopy], bool]) -> None:
        self._clock = queues.clock
        self._journal = queues.journal
        self._budget = queues.budget
        self._slicer = queues.slicer
        self._pass_on = pass_on
        """Returns a copy to its group if this reader has left the group, and says whether it did."""
        self.backlog = Backlog(client_id, queues)
        self.in_flight: dict[int, QueuedCopy] = {}
        self.direct: Deliver | None = None
        """Set while the reader is taking messages and none waits, so that one at QoS 0 need not be queued."""
        self._deliver: Deliver | None = None
        self._reply: Callable[[Packet], None] | None = None
        self._due: OrderedDict[int, QueuedCopy] = OrderedDict()
        """The copies that have a packet id, but have not been sent on this connection."""
        self._aside: dict[int, int] = {}
        """The sizes of the copies that the gate has set aside. They take no room in the window."""
        self._receive_maximum = self._window = self.last_packet_id = self._awaited_commits = 0
        self._in_flight_bytes = self._aside_bytes = 0
        self._paused = self._pumping = self._pump_is_due = self._is_in_line = False

    @property
    def connected(self) -> bool:
        return self._deliver is not None

    @property
    def ready(self) -> bool:
        return self.direct is not None and self._has_room()

    def attach(self, deliver: Deliver, reply: Callable[[Packet], None], window: int) -> None:
        self._deliver, self._reply = deliver, reply
        self._window = self._receive_maximum = window
        self._paused = False
        self._aside, self._aside_bytes = {}, 0
        self.backlog.on_ready = self.pump_soon
        self._due = OrderedDict(self.in_flight)  # [MQTT-4.4.0-1]
        if any(copy.qos == 2 and copy.journaled for copy in self._due.values()):
            self._await_commit()
        self.pump()

    def detach(self) -> None:
        self.direct = self._deliver = self._reply = None
        self.backlog.reader_left()

    def end(self, *, keep_pages: bool) -> None:
        self._count_in_flight(-self._in_flight_bytes)
        self.backlog.end(self.in_flight.values(), keep_pages=keep_pages)
        self.in_flight.clear()

    def pause(self) -> None:
        self.direct, self._paused = None, True

    def resume(self) -> None:
        self._paused = False
        self.pump()

    def set_aside(self, packet_id: int) -> bool:
        if packet_id in self._aside:
            return True
        is_full = len(self._aside) >= MAX_SET_ASIDE or self._aside_bytes >= MAX_IN_FLIGHT_BYTES
        if is_full or packet_id not in self.in_flight:
            return False
        self._aside[packet_id] = size = self.in_flight[packet_id].stored.size
        self._aside_bytes += size
        self._window = min(self._receive_maximum + len(self._aside), MAX_PACKET_ID)
        if self.direct is None:
            self.pump_soon()
        return True

    def add(self, copy: QueuedCopy) -> None:
        self.backlog.add(copy)
        self.direct = None

    def restore(self, copy: QueuedCopy) -> None:
        """Takes a copy from the journal."""
        if not copy.packet_id:
            self.backlog.restore(copy)
            return
        copy.journaled = True
        self.in_flight[copy.packet_id] = copy
        self.last_packet_id = copy.packet_id
        self.backlog.hold(copy)
        self._count_in_flight(copy.stored.size)

    def start_replay(self, name: str, replay: Replay) -> None:
        self.backlog.start_replay(name, replay)
        self.direct = None

    def add_and_send(self, copy: QueuedCopy) -> None:
        """Sends a copy that is not journaled without queueing it. The outbox must be `ready`."""
        assert self.direct
        self.backlog.hold(copy)
        self._give_packet_id(copy)
        self._send(copy, self.direct)

    def finish(self, packet_id: int, qos: int) -> None:
        """Handles the reader's PUBACK or PUBCOMP."""
        copy = self.in_flight.get(packet_id)
        if copy and copy.qos == qos and (qos == 1 or copy.received):
            self._complete(copy)

    def received(self, pubrec: Pubrec) -> None:
        copy = self.in_flight.get(pubrec.packet_id)
        if pubrec.reason >= FAILURE:
            if copy:
                self._complete(copy)
        elif copy and copy.qos == 2:
            if copy.received:
                return  # Its PUBREL has gone out, or will.
            copy.received = True
            if copy.journaled:
                # Once released, the reader forgets it, so after a crash it must not be sent again.
                self._journal.note(Progressed(copy.number, copy.packet_id, True))
                when_durable(self._journal, partial(self._release, copy, self._reply))
            else:
                self._release(copy, self._reply)
        elif self._reply:
            self._reply(Pubrel(pubrec.packet_id, Reason.PACKET_IDENTIFIER_NOT_FOUND))

    def purge(self, revised: dict[StoredMessage, StoredMessage | None], blank: StoredMessage) -> int:
        """Rewrites or drops copies. One in flight keeps its packet id, so it gets `blank` if it must go."""
        in_flight = [copy for copy in self.in_flight.values() if copy.stored in revised]
        for copy in in_flight:
            new = revised[copy.stored] or blank
            self._count_in_flight(new.size - copy.stored.size)
            if copy.packet_id in self._aside:
                self._aside_bytes += new.size - self._aside[copy.packet_id]
                self._aside[copy.packet_id] = new.size
            self.backlog.replace_content(copy, new)
            if copy.journaled:
                row = copy.record(self.backlog.client_id)
                row.packet_id, row.received = copy.packet_id, copy.received
                self._journal.note(Published(content_of(new.message), new.expires_at, False, [row]), new.size)
        rewritten = {old: left for old, left in revised.items() if left is not None}
        changed = self.backlog.replace_waiting(rewritten) if rewritten else 0
        dropped = self.backlog.take_back(lambda copy: copy.stored in revised)
        self.pump_soon()
        return len(in_flight) + changed + len(dropped)

    def pump_soon(self) -> None:
        if not self._pump_is_due:
            self._pump_is_due = True
            self._slicer.defer(self._pump_in_turn)

    def pump(self) -> None:
        """Sends what the reader can take. A gate that withholds a message re-enters this from `deliver`."""
        if self._pumping or self._is_in_line or self._deliver is None:
            return
        if self._slicer.has_time:
            self._pump_one_slice()
        else:
            self.pump_soon()

    def _pump_in_turn(self) -> None:
        self._pump_is_due = self._is_in_line = False
        self._pump_one_slice()

    def _pump_one_slice(self) -> None:
        self._pumping = True
        started = now = self._clock.now()
        sent = 0
        try:
            while not (self._paused or self._awaited_commits) and self._deliver and self._step(self._deliver):
                sent, now = sent + 1, self._clock.now()
                if sent == BURST or now > started + SLICE_SECONDS:
                    self._is_in_line = True
                    self.pump_soon()
                    break
        finally:
            self._pumping = False
        self._slicer.charge(now - started)
        self.direct = self._deliver if self.backlog.is_empty and not (self._paused or self._due) else None

    def _step(self, deliver: Deliver) -> bool:
        if self._due:
            window_is_full = len(self.in_flight) - len(self._due) >= self._window
            if window_is_full and not next(iter(self._due.values())).received:
                return False
            self._send(self._due.popitem(last=False)[1], deliver)
            return True
        copy = self._take_next()
        if copy is None:
            return False
        if copy.qos == 2 and copy.journaled:
            # After a crash, only its packet id tells the reader that a resend is not a new message.
            self._due[copy.packet_id] = copy
            while len(self._due) < BURST and (copy := self._take_next(lowest_qos=1)):
                self._due[copy.packet_id] = copy
            self._await_commit()
        else:
            self._send(copy, deliver)
        return True

    def _take_next(self, lowest_qos: int = 0) -> QueuedCopy | None:
        backlog = self.backlog
        for _ in range(BURST):
            copy = backlog.first()
            if copy is None:
                return None
            stored = copy.stored
            if stored.blocked is not None:
                stored.blocked.add(self.pump)
                return None
            is_dead = (stored.void or stored.expires_at) and stored.is_dead(self._clock.now())
            if is_dead or (copy.share is not None and self._pass_on(copy)):
                backlog.pop(copy)
                backlog.discard(copy)
                continue
            if copy.qos < lowest_qos or (copy.qos and not self._has_room()):
                return None
            backlog.pop(copy)
            if copy.qos:
                self._give_packet_id(copy)
            else:
                backlog.discard(copy)
            return copy
        self.pump_soon()
        return None

    def _has_room(self) -> bool:
        awaited_bytes = self._in_flight_bytes - self._aside_bytes
        return len(self.in_flight) < self._window and self._budget.allows_in_flight(awaited_bytes)

    def _count_in_flight(self, size: int) -> None:
        self._in_flight_bytes += size
        self._budget.in_flight += size

    def _give_packet_id(self, copy: QueuedCopy) -> None:
        packet_id = self.last_packet_id % MAX_PACKET_ID + 1
        while packet_id in self.in_flight:
            packet_id = packet_id % MAX_PACKET_ID + 1
        self.last_packet_id = copy.packet_id = packet_id
        self.in_flight[packet_id] = copy
        self._count_in_flight(copy.stored.size)
        if copy.journaled:
            self._journal.note(Progressed(copy.number, packet_id, False))

    def _await_commit(self) -> None:
        def committed() -> None:
            self._awaited_commits -= 1
            self.pump()

        self._awaited_commits += 1
        when_durable(self._journal, committed)

    def _send(self, copy: QueuedCopy, deliver: Deliver) -> None:
        if copy.received:
            self._release(copy, self._reply)
            return
        stored, dup = copy.stored, copy.sent
        copy.sent = True
        message = stored.message
        if stored.expires_at is not None:
            message = aged(message, stored.expires_at, self._clock.now())
        deliver(message, copy.qos, copy.retain, dup, copy.packet_id, copy.identifiers)

    def _release(self, copy: QueuedCopy, reply: Callable[[Packet], None] | None) -> None:
        if reply and reply is self._reply and self.in_flight.get(copy.packet_id) is copy:
            reply(Pubrel(copy.packet_id))

    def _complete(self, copy: QueuedCopy) -> None:
        del self.in_flight[copy.packet_id]
        self._count_in_flight(-copy.stored.size)
        if self._aside:
            self._aside_bytes -= self._aside.pop(copy.packet_id, 0)
            self._window = min(self._receive_maximum + len(self._aside), MAX_PACKET_ID)
        self.backlog.discard(copy)
        if self.direct is None:
            self._due.pop(copy.packet_id, None)
            self.pump()
