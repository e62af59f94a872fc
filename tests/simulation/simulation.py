"""Takes each step of a history, and holds every copy that reaches a gate against the laws."""

import json
from collections import Counter
from contextlib import ExitStack
from functools import partial
from math import inf
from typing import NamedTuple

from tests.simulation.clocks import ERRORS
from tests.simulation.commands import LEVEL, ROOM, Commands
from tests.simulation.deployment import Deployment
from tests.simulation.history import REFUSALS, History, contains
from tests.simulation.laws import Message
from tests.simulation.pseudonyms import Ledger
from tests.simulation.reader import KEEP_ALIVE, Reader
from tests.simulation.records import Parts
from tests.simulation.stores import MemoryStore, SqliteStore
from veilmq.errors import Refusal
from veilmq.mqtt.packets import Publish
from veilmq.policy.outcomes import UNNAMED, for_each_subject
from veilmq.policy.purposes.reservations import OPEN_TERMS
from veilmq.policy.wire.stamp_signing import Stamper
from veilmq.policy.wire.stamps import PLAIN_TOPIC, Stamp

TICK = 1 / 64
START = 1_800_000_000 + TICK / 2
"""Each step takes a tick, and none falls on a date, so times alone put the history in order."""
FIELDS = "a", "b", "c"
WILL_DELAY = 2
RECOVERY_SECONDS = 0.5
NEED_NO_DISK = {
    *("publish", "publish_at_broker", "connect_sensor", "lose_sensor", "wait", "pause", "look", "come", "go"),
    *("stop_acknowledging", "restart", "set_clock", "fill_disk", "free_disk", "recover"),
}
"""Before any other step, the operator makes room."""
READERS = {
    "lab": ("research", 5, 2),
    "ai": ("research/ai", 5, 1),
    "faces": ("research/ai/faces", 5, 1),
    "maps": ("research/maps", 5, 2),
    "accounts": ("billing", 4, 1),
    "plain": (None, 5, 1),
}
"""Each with the purpose that it declares, its version of MQTT and its QoS."""
BY_NAME = "bedside"
EVERY_READER = READERS | {BY_NAME: ("research", 5, 1, "ward/7/km")}
"""One more subscribes to a real name, at the level that a view may replace."""
PUBLISHERS = {"car": 5, "van": 4}


class Plan(NamedTuple):
    steps: list
    """Each is the name of a method of `Simulation`, and its arguments."""
    readers: tuple = tuple(READERS)
    on_sqlite: bool = False
    stamps_as_text: bool = True
    queues_are_long: bool = False


class Due(NamedTuple):
    arrives: bool | None
    """None if the server may do either."""
    law: str


class Backup(NamedTuple):
    archive: object
    time: float
    moments: list


class Broken(AssertionError):
    """A history in which the server did wrong."""

    def __init__(self, cause, log):
        super().__init__("\n".join([*log, f"FAILED: {cause}"]))
        self.cause = cause


def run(plan, log=None):
    """Gives how often each law applied, or raises `Broken`."""
    log = [] if log is None else log
    with ExitStack() as cleanup:
        open_store = partial(SqliteStore, cleanup=cleanup) if plan.on_sqlite else MemoryStore
        deployment = Deployment(START, open_store, plan.stamps_as_text, plan.queues_are_long)
        cleanup.enter_context(deployment.telling_records_apart())
        simulation = Simulation(deployment, plan.readers, log)
        try:
            for name, *arguments in [*plan.steps, ("look",)]:
                simulation.take(name, arguments)
            if simulation.deployment.machine.error:
                simulation.take("set_clock", ["right"])
                simulation.take("look", [])
            if simulation.may_hold_back:
                simulation.take("recover", [])
        except Exception as error:
            raise Broken(str(error) if type(error) is AssertionError else repr(error), log) from error
    return simulation.counts


class Simulation(Commands):
    def __init__(self, deployment, readers, log):
        super().__init__(deployment, History(deployment.clock.now))
        self.counts, self._log = Counter(), log
        self._messages, self._retained, self._backups = [], {}, []
        self._publishers, self._sensors, self._wills_due = {}, [], []
        self._clock_has_been, self._room_since, self._corrected_at = set(), -inf, -inf
        self._readers = {name: Reader(deployment, name, *EVERY_READER[name]) for name in readers}
        self._ledger = Ledger(self.history, self.now, self.counts)
        for name in (*PUBLISHERS, *readers):
            self.set_user(name, ("research", "billing"))
        for name in readers:
            self.come(name)

    def take(self, name, arguments):
        if self._is_ahead and self._needs_the_date(name, arguments):
            self.take("set_clock", ["right"])
        if self.deployment.disk_is_full and name not in NEED_NO_DISK:
            self.take("free_disk", [])
        if self.may_hold_back and name == "compare_restart":
            self.take("recover", [])
        self.wait(TICK)
        if self.may_hold_back:
            self._check()
        self._log.append(f"{self.now() - START // 1:7.3f}  {name}({', '.join(map(repr, arguments))})")
        try:
            getattr(self, name)(*arguments)
        except Refusal as refusal:
            self._log.append(f"           refused: {refusal.text}")
        else:
            self.counts[f"step: {name}"] += 1
        self._check()

    def set_clock(self, how, at_start=False):
        """The system's clock steps while the server runs, or between a crash and the next start."""
        machine = self.deployment.machine
        if self._is_ahead and ERRORS[how] < 0:
            self.set_clock("right")
        if at_start:
            self._stop(crash=True)
        if self._is_ahead:
            self._corrected_at = self.now()
        machine.error = ERRORS[how]
        if at_start:
            self.deployment.start()
        machine.look()
        self._clock_has_been.add(how)
        assert abs(machine.now() - self.now()) < TICK / 4, "law 5: a jump has moved the steady time"

    def fill_disk(self):
        """The audit cannot be written, and the broker refuses what it would have to store."""
        self.deployment.set_disk(is_full=True)
        self._room_since = inf

    def free_disk(self):
        self.deployment.set_disk(is_full=False)
        self._room_since = min(self._room_since, self.now())

    def recover(self):
        self.free_disk()
        if self._is_ahead:
            self.set_clock("right")
        self.wait(RECOVERY_SECONDS + TICK)

    @property
    def may_hold_back(self):
        return self._is_ahead or self.now() < max(self._room_since, self._corrected_at) + RECOVERY_SECONDS

    def pause(self, seconds):
        """The process stands still. Then its overdue timers fire, before any socket is read."""
        self.deployment.clock.time += seconds
        self.history.pass_dates()
        self._wills_due = [due for due in self._wills_due if due > self.now()]
        self.deployment.clock.advance()

    def wait(self, seconds):
        end = self.now() + seconds
        while end - self.now() > KEEP_ALIVE:
            self.wait(KEEP_ALIVE)
            self._check()
        while (
            self.may_hold_back and self.now() + TICK < end and self._room_since < inf and not self._is_ahead
        ):
            self.wait(TICK)  # Each copy is to be held against the laws of the moment when it goes.
            self._check()
        while self._wills_due and self._wills_due[0] <= end:
            self._advance_to(self._wills_due.pop(0))
            self._check()
        self._advance_to(end)

    def publish(self, topic, qos=1, retain=True, publisher="car", only=None, devices=()):
        if self.history.now.users[publisher].status == "active":
            if publisher not in self._publishers or self._publishers[publisher].closed:
                self._publishers[publisher] = self.deployment.login(
                    publisher, publisher, PUBLISHERS[publisher]
                )
            qos = min(qos, 1) if self.deployment.disk_is_full else qos
            _, payload = self._write(topic, qos, retain, "stamped", publisher, only, devices)
            peer, topic = self._publishers[publisher], f"!AIP/{topic}{{{only}}}" if only else topic
            if self.deployment.disk_is_full:
                self._publish_on_full_disk(peer, Publish(topic, payload, qos, retain, packet_id=1))
            else:
                peer.publish(topic, payload, qos, retain)

    def _publish_on_full_disk(self, peer, packet):
        peer.send(packet)
        is_acknowledged = any(not answer.reason for answer in peer.take())
        is_taken = packet.payload in self.deployment.routed
        assert is_taken or not is_acknowledged, "law 6: a message was acknowledged, and not stored"
        self.counts["law 6: a publish is refused"] += not is_taken

    def publish_at_broker(self, topic, kind, retain=True, only=None, devices=()):
        """A foreign stamp is another deployment's. A forged one is a copy of what this one would write."""
        only = None if kind == "unstamped" else only
        message, payload = self._write(topic, 1, retain, kind, None, only, devices)
        message.seen_by_gate, packet, policy = (
            False,
            Publish(topic, payload, 1, retain),
            self.deployment.policy,
        )
        if kind != "unstamped":
            state = policy.rules_for(topic).state if kind == "forged" else PLAIN_TOPIC
            narrowing = frozenset([only]) if only else None
            packet.stamp = Stamp("other", OPEN_TERMS, narrowing, policy.revision, int(self.now()), state)
            packet.properties, packet.stamp = Stamper(b"another key").properties_of(packet), None
        self.deployment.broker.dispatcher.announce(packet)

    def connect_sensor(self, topic, qos=1, retain=True, delayed=False, devices=()):
        message, payload = self._write(topic, qos, retain, "will", "car", None, devices)
        will = Publish(topic, payload, qos, retain, properties={"will_delay": WILL_DELAY} if delayed else {})
        peer = self.deployment.login("car", f"sensor{message.number}", will=will, persistent=delayed)
        self._sensors.append((peer, message, delayed))

    def lose_sensor(self):
        if not self._sensors:
            return
        peer, message, delayed = self._sensors.pop(0)
        peer.drop()
        self._check()
        if message.sent is None and delayed:
            message.seen_by_gate = False
            self._wills_due.append(self.now() + WILL_DELAY)
        elif message.sent is None:
            message.sent = self.now()
            cases = Parts(self.history, message, self.now()).all
            subjects = [name for one in cases for name in one.possible_subjects(message.written, self.now())]
            is_erased = any(self.history.now.erased_at(one) > message.written for one in subjects)
            assert is_erased, f"law 3: the will #{message.number} was dropped"

    def come(self, name, afresh=False):
        reader, user = self._readers[name], self.history.now.users[name]
        if user.status != "active":
            return
        if afresh or not reader.peer:
            reader.drop()
            reader.connect(afresh=afresh)
            self._check()
        is_granted = reader.subscribe([self._retained[topic] for topic in self.deployment.retained_topics()])
        is_entitled = not reader.declared or user.may_declare(reader.declared)
        is_entitled &= not any(contains(one, reader.filter) for one in user.deny)
        may_be_masked = name == BY_NAME and any(LEVEL in one.fields for one in self.history.now.views)
        assert is_granted == is_entitled or (may_be_masked and not is_granted), "a wrong SUBACK"

    def go(self, name):
        self._readers[name].drop()

    def stop_acknowledging(self, name):
        """What it gets from now on is sent again, and judged again, when it comes back."""
        self._readers[name].acknowledges = False

    def look(self):
        """Every reader fetches its queue and the retained messages. Gives what came of the latter."""
        seen = []
        for name in self._readers:
            self.come(name)
            seen += self._check()
        return seen

    def set_status(self, name, status):
        super().set_status(name, status)
        if status != "active" and (reader := self._readers.get(name)) and reader.peer:
            assert reader.peer.closed, f"{name} is {status}, and still connected"
            reader.drop()

    def restart(self, crash=False):
        self._stop(crash)
        self.deployment.start()

    def compare_restart(self):
        """What the server has in memory and in its caches must say the same as its store."""
        while self._sensors:
            self.lose_sensor()
        before = self.look()
        self.restart()
        after = self.look()
        assert before == after, f"a restart changed what readers get: {before} became {after}"
        self.counts["restart: copies compared"] += len(before)

    def back_up(self):
        self._backups.append(
            Backup(self.deployment.rule_store.back_up(), self.now(), self.history.moments[:])
        )

    def restore(self, over_folder=True, oldest=False):
        if not self._backups:
            return
        backup = self._backups[0 if oldest else -1]
        # An empty folder knows nothing of the revisions that a jump has made.
        over_folder |= "500 days ahead" in self._clock_has_been
        self._stop(crash=False)
        self.wait(TICK)
        self.deployment.rule_store.restore(backup.archive, over_folder=over_folder)
        self.deployment.start()
        if over_folder:
            self.history.restore_over_folder(backup)
            self.note_restored_rules(backup)
        else:
            self.history.restore_into_empty_folder(backup)
            self._ledger.lose_since(backup.time)
            self._backups = [one for one in self._backups if one.time <= backup.time]

    @property
    def _is_ahead(self):
        return self.deployment.machine.error > 0

    def _needs_the_date(self, name, arguments):
        """Whether a step means something else on another date. The operator corrects the clock first."""
        has_dates = any(one.starts or one.ends < inf for one in self.history.now.bindings)
        if name == "consent":
            is_dated = any(one.until < inf for one in self.history.now.acts)
            return arguments[1] not in REFUSALS and (is_dated or any(arguments[3:]))
        if name == "bind":
            return has_dates or any(arguments[2:])
        if name == "hand_over":
            return has_dates or any(arguments[3:])
        return name == "restore" or (
            has_dates and name in ("unbind", "erase", "reserve", "add_field", "connect_sensor", "lose_sensor")
        )

    def _stop(self, crash):
        for peer in (*self._readers.values(), *self._publishers.values()):
            peer.drop()
        self._publishers.clear()
        if crash:
            for _, message, delayed in self._sensors:
                message.seen_by_gate = False
                if delayed:
                    self._wills_due.append(self.now() + WILL_DELAY)
            self._sensors.clear()
            self.deployment.crash()
        while self._sensors:
            self.lose_sensor()
        self._check()

    def _advance_to(self, time):
        self.deployment.clock.advance(time - self.now())
        self.history.pass_dates()

    def _write(self, topic, qos, retain, kind, publisher, only, devices):
        """The first of the devices is that of the whole message, and each of the others has a record."""
        number = len(self._messages)
        message = Message(number, topic, qos, retain, kind, self.now(), self.history.now, publisher, only)
        message.misdated = self._is_ahead
        self._messages.append(message)
        self._log.append(f"           message #{number}")
        payload = {"n": number, **dict.fromkeys(FIELDS, 1)}
        if devices:
            message.device, message.records = devices[0], devices[1:]
            first, *rest = ({"mac": one[1:].upper(), ROOM: topic.split("/")[1]} for one in devices)
            payload |= {**first, "tags": [{"place": place, **one} for place, one in enumerate(rest)]}
        return message, json.dumps(payload).encode()

    def _check(self):
        """Judges all that the broker has offered since the last check. Gives what became of each copy."""
        deployment, seen, cases, expected = self.deployment, [], {}, Counter()
        deployment.clock.advance()
        screened = Counter(name for name, _ in deployment.screened)
        while deployment.routed:
            message = self._messages[json.loads(payload := deployment.routed.pop(0))["n"]]
            assert message.sent is None, f"#{message.number} was published twice"
            message.sent, message.when_sent = self.now(), self.history.now
            message.misdated |= self._is_ahead
            if message.retain:
                self._retained[message.topic] = message
            for name, reader in self._readers.items():
                reader.offer(message, self.history.now if (name, payload) in deployment.screened else None)
        deployment.screened.clear()
        for reader in self._readers.values():
            reader.ping()
        arrived = {name: reader.receive() for name, reader in self._readers.items()}
        totals, judged = deployment.services.tally.take(), Counter()
        uncopied, deployment.left_out = screened + deployment.left_out, Counter()
        for (_, name, *_), total in totals.items():
            judged[name] += total
        for name, reader in self._readers.items():
            for (message, live, screened_in), fields in reader.settle(
                arrived[name], judged[name] - uncopied[name]
            ):
                purpose = reader.declared or self.history.now.users[name].default
                parts = cases.get(message) or cases.setdefault(
                    message, Parts(self.history, message, self.now())
                )
                if not (screened_in and self._may_have_been_released(screened_in, reader)):
                    self._judge(parts, message, name, purpose, live, fields)
                if screened_in:
                    self.counts["a copy takes no room"] += 1
                    continue
                seen.append((name, message.number, fields))
                expected[(name, purpose) if fields else name] += 1
                if fields:
                    expected.update((name, purpose, one) for one in self._read_about(parts, purpose, fields))
            assert self.may_hold_back or not reader.offered, f"law 3: {name} never got {reader.offered}"
            self.counts["law 6: a copy waits"] += len(reader.offered)
        self._check_tally(totals, expected + uncopied)
        faults = [one for one in deployment.incidents if one[0] not in EXPECTED_INCIDENTS]
        assert not faults, f"the server reported {faults}"
        return seen

    def _may_have_been_released(self, then, reader):
        """Whether something has happened since that a long queue does not keep a withheld copy for."""
        now, name = self.history.now, reader.name
        is_retracted = self.deployment.services.limits.queue_messages < 10 and then.retracted != now.retracted
        return is_retracted or (not reader.declared and then.users[name] != now.users[name])

    def _judge(self, parts, message, reader, purpose, live, fields):
        copy = f"#{message.number} on {message.topic}, for {reader} ({purpose})"
        arrived = {one["place"]: one for one in fields.get("tags", ())} if fields else {}
        shown = [*(one for one in FIELDS if one in fields), *map(str, arrived)] if fields else ["withheld"]
        self._log.append(f"           {copy}: {' '.join(shown)}")
        due = partial(self._due, message, reader, purpose, live)
        whole = [due(one) for one in (parts.topic, parts.whole, parts.lack) if one]
        records = [due(one) for one in parts.records]
        if records:  # It goes with its last record.
            whole.append(max(records, key=lambda one: (False, None, True).index(one.arrives)))
        outcome = min(whole, key=lambda one: (False, None, True).index(one.arrives))
        is_masked = reader == BY_NAME and LEVEL in parts.topic.fields_that_may_be_hidden(purpose, live)
        if is_masked and outcome.arrives:
            outcome = Due(None, "law 9: a pseudonym misses the filter")
        self._hold(outcome, bool(fields), copy)
        if fields:
            for place, one in enumerate(records):
                self._hold(one, place in arrived, f"record {place} of {copy}", "a record, ")
            self.counts["law 3: a record outlasts another"] += 0 < len(arrived) < len(records)
            self._judge_views(parts, message, reader, purpose, live, fields, copy)

    def _due(self, message, reader, purpose, live, case):
        """What the laws say of one part of a message."""
        is_kept = message.kind == "stamped" and not (message.misdated or message.retain)
        if self._is_ahead and case.has_dated_binding:
            return Due(None, "law 5: the date is unknown")
        if reason := case.prohibition(reader, purpose):
            self.counts["law 4: an end holds"] += self.deployment.machine.error < 0 and case.has_dated_consent
            return Due(False, reason)
        if (self._is_ahead and case.has_dated_consent and not (is_kept and message.qos)) or (
            message.misdated and case.had_dated_binding
        ):
            return Due(None, "law 5: it may be withheld")
        if not case.is_owed(reader, purpose, live):
            return Due(None, "no law applies")
        if "500 days ahead" in self._clock_has_been and not self._is_ahead:
            self.counts["law 5: it stands again"] += case.has_dated_consent
        if case.is_near_handover:
            return Due(True, "law 7: a handover")
        return Due(True, f"law 3: {message.kind}, with{'' if case.subjects(purpose) else ' no'} subject")

    def _hold(self, due, has_arrived, copy, prefix=""):
        assert due.arrives is not False or not has_arrived, f"{due.law}, but it arrived: {copy}"
        assert has_arrived or not due.arrives, f"{due.law[:5]}: permitted all along, but withheld: {copy}"
        self.counts[prefix + due.law] += 1

    def _judge_views(self, parts, message, reader, purpose, live, fields, copy):
        sent, shown = message.topic.split("/"), fields["topic"].split("/")
        assert [shown[0], *shown[2:]] == [sent[0], *sent[2:]], f"it came on {fields['topic']}: {copy}"
        values = [(LEVEL, None, sent[1], shown[1])]
        if message.device:
            values.append((ROOM, parts.whole, sent[1], fields[ROOM]))
            values += [(ROOM, parts.records[one["place"]], sent[1], one[ROOM]) for one in fields["tags"]]
        missing = set(FIELDS) - set(fields)
        bare = (set(FIELDS) - missing) | {name for name, _, value, got in values if got == value}
        hidden = parts.topic.hidden_fields(purpose)
        assert not hidden & bare, f"law 1: a view hides {sorted(hidden & bare)}: {copy}"
        self.counts["law 1: a view"] += bool(hidden)
        for name, record, value, got in values:
            if got != value:
                missing.add(name)
                is_dated = self._is_ahead and any(one.has_dated_binding for one in parts.all)
                self._ledger.note(reader, None if is_dated else parts.owners(live, record), value, got)
        allowed = parts.topic.fields_that_may_be_hidden(purpose, live) if missing else missing
        assert missing <= allowed, f"law 3: no view hides {sorted(missing - allowed)}: {copy}"

    def _read_about(self, parts, purpose, fields):
        """The subjects of what has arrived, whom the audit must show."""
        records = [parts.whole, *(parts.records[one["place"]] for one in fields.get("tags", ()))]
        cases = [parts.topic, *(one for one in records if one and one.is_judged)]
        certain = (one for one in cases if not (self._is_ahead and one.has_dated_binding))
        return {name for one in certain for name in one.subjects(purpose)}

    def _check_tally(self, totals, expected):
        """Withheld copies are compared by reader, and delivered ones by purpose and by subject too."""
        counted = Counter()
        if not totals and not expected:
            return
        for (verdict, reader, purpose, *_), total in totals.items():
            counted[(reader, purpose) if verdict.allowed else reader] += total
        by_subject = Counter(
            {key: expected.pop(key) for key in list(expected) if type(key) is tuple and len(key) == 3}
        )
        assert counted == expected, f"the audit counted {dict(counted)}, and not {dict(expected)}"
        for (verdict, reader, purpose, subject, *_), total in for_each_subject(totals).items():
            if verdict.allowed:
                by_subject[reader, purpose, subject] -= total
        for (reader, purpose, subject), lacking in by_subject.items():
            is_unnamed = (reader, purpose, UNNAMED) in by_subject and self.history.now.erased_at(subject) > 0
            assert lacking <= 0 or is_unnamed, f"the audit does not show that {reader} read about {subject}"
        self.counts["audit: copies counted"] += counted.total()


EXPECTED_INCIDENTS = "unknown purpose", "subscription refused", "connection closed", "publish refused"
