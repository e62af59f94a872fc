"""The QoS 1 and 2 exchanges with a reader, and the order in which they are acknowledged to the broker."""

from collections import OrderedDict
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field

from veilmq.gate.client import Client
from veilmq.gate.outbound.delivery import Delivery
from veilmq.mqtt.codes import FAILURE
from veilmq.mqtt.packets import MAX_PACKET_ID, Ack, Puback, Pubcomp, Pubrec, Pubrel
from veilmq.mqtt.ports import Upstream
from veilmq.steps import ignore


class Acks:
    """Orders the answers to one kind of packet: PUBLISH [MQTT-4.6.0-2, MQTT-4.6.0-3], or PUBREL.

    Mosquitto 2.0 refills its window by the position of the message that is acknowledged. An answer from far
    back frees room and refills nothing, so the next new message overtakes all that are queued.
    """

    def __init__(self, upstream: Upstream) -> None:
        self._upstream = upstream
        self._due: OrderedDict[int, None] = OrderedDict()
        self._own: dict[int, Ack | None] = {}
        """The answers that wait for their turn. None is one that the gate has yet to give."""

    def expect(self, packet_id: int) -> None:
        """Reserves the packet's position in the order. Otherwise its answer is sent at once."""
        self._due[packet_id] = None

    def take_over(self, packet_id: int) -> None:
        """The gate will answer this packet, perhaps after the client has answered later ones."""
        if packet_id in self._due:
            self._own[packet_id] = None

    def skip(self, packet_id: int) -> None:
        """Removes the packet from the order, so that later answers do not wait for it."""
        self._due.pop(packet_id, None)
        self._send_ready()

    def relay(self, ack: Ack) -> None:
        """Forwards the client's answer. It waits only for earlier answers that the gate has to give."""
        if self._own and ack.packet_id in self._due and next(iter(self._due)) in self._own:
            self.answer(ack)
            return
        if self._due:
            self._due.pop(ack.packet_id, None)
        if self._own:
            self._own.pop(ack.packet_id, None)
        self._upstream.send(ack)
        if self._own:
            self._send_ready()

    def answer(self, ack: Ack) -> None:
        """Sends the gate's own answer, once all earlier packets have theirs."""
        if ack.packet_id in self._due:
            self._own[ack.packet_id] = ack
            self._send_ready()
        else:
            self._upstream.send(ack)

    def _send_ready(self) -> None:
        while self._own and self._due and (ack := self._own.get(next(iter(self._due)))) is not None:
            del self._own[ack.packet_id], self._due[ack.packet_id]
            self._upstream.send(ack)


@dataclass(slots=True, eq=False)
class Split:
    """A message whose copies have the gate's packet ids. The broker keeps its content."""

    packet_id: int
    qos: int
    served: set[int] = field(default_factory=set)
    """The subscriptions whose copy was acknowledged, or has gone out on this connection."""
    open_ids: set[int] = field(default_factory=set)
    sending: bool = True
    """Whether more copies may follow on this connection."""


@dataclass(slots=True, eq=False)
class Exchange:
    """One copy under a packet id of the gate's own."""

    split: Split | None
    qos: int
    identifiers: Sequence[int]
    released: bool = False
    on_ack: Callable[[], None] | None = None
    """Set for a topic's last state, which stands for no open packet of the broker."""


@dataclass(slots=True, eq=False)
class Unacknowledged:
    """The open exchanges that a session keeps in memory from one connection to the next."""

    ids: set[int] = field(default_factory=set)
    """The packet ids that are open on the latest connection, the broker's and the gate's."""
    earlier_ids: set[int] = field(default_factory=set)
    """The ids that earlier connections left open, until the broker's resends are over."""
    unsent: set[int] = field(default_factory=set)
    """The broker's packets that were still waiting at the gate, so that their resend is a first delivery."""
    splits: dict[int, Split] = field(default_factory=dict)
    """By the broker's packet id."""
    exchanges: dict[int, Exchange] = field(default_factory=dict)
    """By the gate's packet id."""
    complete: bool = False
    """False while the client may hold ids that another process gave it."""


class InFlight:
    """A single copy goes under the broker's packet id, and its acknowledgements pass through.

    Otherwise the message is split: each copy gets an id and a whole exchange from the gate, and the broker
    is answered after the last.
    """

    def __init__(self, state: Unacknowledged, client: Client, acks: Acks, window: int) -> None:
        self._state = state
        self._client = client
        self._acks = acks
        self._window = window
        self._splits = state.splits
        self._exchanges = state.exchanges
        self._resuming = True
        self._last_spare_id = 0
        state.earlier_ids |= state.ids
        state.ids.clear()
        self.ids = state.ids
        for split in self._splits.values():
            split.sending = True
        for packet_id, exchange in list(self._exchanges.items()):  # [MQTT-4.4.0-1]
            if exchange.on_ack:
                del self._exchanges[packet_id]  # The state is still held, and is judged and sent anew.
            elif exchange.released:
                self._release(packet_id, exchange)
            elif exchange.split:
                exchange.split.served.difference_update(exchange.identifiers)

    @property
    def passes_through(self) -> bool:
        """Whether single copies can use the broker's packet ids and rely on the broker's flow control."""
        return not (self._resuming or self._splits or self._exchanges)

    def unserved(self, delivery: Delivery) -> Sequence[int]:
        """The subscriptions that still need a copy. Deliveries must come here in the broker's order."""
        if not delivery.qos:
            return delivery.identifiers
        if self._resuming and not delivery.dup:
            self._end_resends()
        split = self._splits.get(delivery.packet_id)
        return [one for one in delivery.identifiers if split is None or one not in split.served]

    def assign(
        self, delivery: Delivery, identifiers: Sequence[int], max_qos: int, alone: bool
    ) -> tuple[int, int] | None:
        """The QoS and packet id of the copy for these subscriptions, or None if it has to wait."""
        broker_id = delivery.packet_id
        split = self._splits.get(broker_id)
        if split is None:
            if alone and broker_id not in self._exchanges:
                return (delivery.qos, broker_id) if self.has_room() else None
            if alone and delivery.qos == 2 and broker_id in self.ids:
                return None  # Under another id, it could not be released after a restart.
            split = self._split(delivery)
        self._acks.take_over(broker_id)
        qos = min(delivery.qos, max_qos)
        if not qos:
            return 0, 0
        packet_id = self._choose_id(delivery, split, identifiers[0], qos) if self.has_room() else None
        return (qos, packet_id) if packet_id else None

    def record(self, delivery: Delivery, identifiers: Sequence[int], qos: int, packet_id: int) -> None:
        """Notes a copy that has gone out."""
        if split := self._splits.get(delivery.packet_id):
            split.served.update(identifiers)
            if qos:
                split.open_ids.add(packet_id)
                self._exchanges[packet_id] = Exchange(split, qos, identifiers)

    def spare_id(self) -> int | None:
        """A packet id for a topic's last state, or None if the client has no room."""
        return self._unused_id(self._last_spare_id or MAX_PACKET_ID // 2) if self.has_room() else None

    def record_last_state(self, packet_id: int, on_ack: Callable[[], None]) -> None:
        self._last_spare_id = packet_id % MAX_PACKET_ID + 1
        self._exchanges[packet_id] = Exchange(None, 1, (), on_ack=on_ack)

    def forget_callbacks(self) -> None:
        """Drops the callbacks, which would keep the connection alive in a cycle with its session."""
        for exchange in self._exchanges.values():
            if exchange.on_ack:
                exchange.on_ack = ignore

    def finish(self, delivery: Delivery) -> bool:
        """Ends the message's copies. Returns True if it was split, and so is acknowledged from here."""
        split = self._splits.get(delivery.packet_id)
        if delivery.qos == 2 and not self._state.complete and len(delivery.identifiers) > 1:
            for position in range(len(delivery.identifiers)):
                self._release_if_idle(_derived_id(delivery, position), split)
        if split is None:
            return False
        self._withdraw_unsent(split)
        split.sending = False
        self._settle(split)
        return True

    def take_ack(self, ack: Ack) -> bool:
        """Handles the client's answer to a copy of a split message. False if it is for the broker."""
        packet_id = ack.packet_id
        exchange = self._exchanges.get(packet_id)
        if exchange is None:
            return packet_id in self._splits
        last_step = Pubcomp if exchange.released else Pubrec
        if type(ack) is not (Puback if exchange.qos == 1 else last_step):
            return True
        if exchange.split:
            exchange.split.served.update(exchange.identifiers)
        if type(ack) is Pubrec and ack.reason < FAILURE:
            self._release(packet_id, exchange)
        else:
            self._forget(packet_id)
            if exchange.split:
                self._settle(exchange.split)
            elif exchange.on_ack:
                exchange.on_ack()
        return True

    def take_pubrel(self, packet_id: int) -> bool:
        """True if the broker's PUBREL means nothing to the client, or would release another message."""
        return self._splits.pop(packet_id, None) is not None or packet_id in self._exchanges

    def has_room(self) -> bool:
        return len(self.ids) < self._window  # [MQTT-3.3.4-9]

    def _split(self, delivery: Delivery) -> Split:
        packet_id, state = delivery.packet_id, self._state
        self._splits[packet_id] = split = Split(packet_id, delivery.qos)
        if delivery.qos == 2 and (packet_id in state.earlier_ids or not state.complete):
            self._release_if_idle(packet_id, split)  # It may have gone out as a single copy before.
        state.earlier_ids.discard(packet_id)
        return split

    def _choose_id(self, delivery: Delivery, split: Split, identifier: int, qos: int) -> int | None:
        for packet_id in split.open_ids:
            earlier = self._exchanges[packet_id]
            if packet_id not in self.ids and earlier.qos == qos and identifier in earlier.identifiers:
                return packet_id
        packet_id = _derived_id(delivery, delivery.identifiers.index(identifier))
        if qos == 2 and packet_id in self.ids:
            return None  # Under another id, it could not be released after a restart.
        return self._unused_id(packet_id)

    def _unused_id(self, packet_id: int) -> int | None:
        for _ in range(MAX_PACKET_ID + 1):
            if not (self._is_open(packet_id) or packet_id in self._state.earlier_ids):
                return packet_id
            packet_id = self._last_spare_id = self._last_spare_id % MAX_PACKET_ID + 1
        return None

    def _is_open(self, packet_id: int) -> bool:
        return packet_id in self.ids or packet_id in self._exchanges

    def _end_resends(self) -> None:
        """Drops the splits that were not resent. A broker resends before it sends anything new."""
        self._resuming, self._state.complete = False, True
        self._state.earlier_ids.clear()
        self._state.unsent.clear()
        for split in [one for one in self._splits.values() if one.sending]:
            self._withdraw_unsent(split)
            del self._splits[split.packet_id]

    def _withdraw_unsent(self, split: Split) -> None:
        """Ends the exchanges of an earlier connection whose copies are not sent again."""
        for packet_id in sorted(split.open_ids - self.ids):
            exchange = self._exchanges[packet_id]
            if exchange.qos == 2:
                self._release(packet_id, exchange)
            else:
                self._forget(packet_id)

    def _release_if_idle(self, packet_id: int, split: Split | None) -> None:
        """Sends PUBREL for an id that the client may still hold, so its next use is not a duplicate."""
        if not self._is_open(packet_id):
            self._exchanges[packet_id] = exchange = Exchange(split, 2, ())
            if split:
                split.open_ids.add(packet_id)
            self._release(packet_id, exchange)

    def _release(self, packet_id: int, exchange: Exchange) -> None:
        exchange.released = True
        self.ids.add(packet_id)
        self._client.send(Pubrel(packet_id))

    def _forget(self, packet_id: int) -> None:
        self.ids.discard(packet_id)
        if split := self._exchanges.pop(packet_id).split:
            split.open_ids.remove(packet_id)

    def _settle(self, split: Split) -> None:
        """Acknowledges a split message to the broker once all its copies' exchanges are complete."""
        if split.sending or split.open_ids:
            return
        if split.qos == 1:
            del self._splits[split.packet_id]
            self._acks.answer(Puback(split.packet_id))
        else:
            self._acks.answer(Pubrec(split.packet_id))


def _derived_id(delivery: Delivery, position: int) -> int:
    """The id for a subscription's copy. It is far from the broker's, and the same again after a restart."""
    offset = (position + 1) * MAX_PACKET_ID // (len(delivery.identifiers) + 1)
    return (delivery.packet_id + offset - 1) % MAX_PACKET_ID + 1
