"""Draws a history from a seed, and cuts a failing one down to the steps that matter."""

from random import Random

from tests.simulation.clocks import ERRORS
from tests.simulation.commands import LEVEL, ROOM
from tests.simulation.history import contains
from tests.simulation.records import EACH, NO_DEVICE, WHOLE
from tests.simulation.simulation import BY_NAME, FIELDS, READERS, Broken, Plan, run

SQLITE_SHARE = 40
"""One seed in so many runs on SQLite, which takes about as long as five others."""
PAYLOAD_SHARE = 3
"""One seed in so many has devices, records, handovers and pseudonyms too."""

TOPICS = "home/ann/km", "home/bob/ann", "ward/7/km", "ward/8/km"
FILTERS = "#", "home/#", "home/ann/#", "home/bob/#", "+/+/km", "ward/#", "ward/7/#", "ward/7/km", "ward/8/#"
DEVICES = "$d1", "$d2"
TEMPLATES = "home/{subject}/#", "home/{subject}", "home/+/{subject}"
BASES = "contract", "contract", "legitimate-interests", "consent", None
WEIGHTS = {
    "publish": 8,
    "publish_at_broker": 2,
    "connect_sensor": 3,
    "lose_sensor": 3,
    "wait": 3,
    "look": 2,
    "reader": 5,
    "template": 4,
    "binding": 12,
    "view": 3,
    "reservation": 4,
    "basis": 4,
    "consent": 10,
    "erase": 3,
    "user": 2,
    "restart": 1,
    "backup": 3,
}


def plan_of(seed):
    draw = (Draw if seed % PAYLOAD_SHARE else PayloadDraw)(Random(seed))
    plan = Plan(draw.steps(), draw.readers, seed % SQLITE_SHARE == 0, draw.chance(0.7))
    return plan._replace(
        steps=draw.with_faults(draw.with_jumps(plan.steps)), queues_are_long=draw.chance(0.5)
    )


def shrunk(plan):
    """Leaves out each step and reader without which the history still fails under the same law."""

    def cause(candidate):
        try:
            run(candidate)
        except Broken as broken:
            return broken.cause[:5]
        return None

    wanted, earlier = cause(plan), None
    while plan != earlier:
        earlier = plan
        for part in "steps", "readers":
            for place in reversed(range(len(getattr(plan, part)))):
                items = getattr(plan, part)
                shorter = plan._replace(**{part: items[:place] + items[place + 1 :]})
                if cause(shorter) == wanted:
                    plan = shorter
    return plan


class Draw:
    """Each history dwells on a few topics, purposes and kinds of step, so that its steps meet."""

    weights = WEIGHTS
    opening = "template", "binding", "basis", "basis", "consent", "backup", "connect_sensor"

    def __init__(self, random):
        self._random, self._pick, self._steps = random, lambda *several: random.choice(several), []
        self.readers = tuple(random.sample(list(READERS), 2))
        self._topics = random.sample(TOPICS, self._pick(1, 1, 2, 3))
        near = [one for one in FILTERS if any(contains(one, topic) for topic in self._topics)]
        self._filters = [*random.choices(near, k=3), random.choice(FILTERS)]
        declared = [READERS[name][0] or "billing" for name in self.readers]
        self._purposes = [*declared, *declared, "research", "research/ai"]
        self._weights = [weight * self._pick(0, 0, 1, 1, 4) for weight in self.weights.values()]
        self._weights[0] = WEIGHTS["publish"]

    def chance(self, probability):
        return self._random.random() < probability

    def steps(self):
        """It starts with something to lose."""
        self._steps += [
            ("consent", subject, "granted", "research") for subject in ("ann", "bob") if self.chance(0.4)
        ]
        kinds = [kind for kind in self.opening if self.chance(0.5)]
        kinds += self._random.choices(list(self.weights), self._weights, k=self._random.randint(10, 30))
        for kind in kinds:
            self._steps.append(getattr(self, f"_{kind}")())
        if ("back_up",) in self._steps and self.chance(0.3):
            self._steps.append(("restore",))
        return self._steps

    def with_jumps(self, steps):
        """In some histories the clock is set wrongly, and perhaps corrected, between the other steps."""
        steps = list(steps)
        for _ in range(self._pick(0, 0, 0, 1, 2, 3)):
            jump = "set_clock", self._pick(*ERRORS, "500 days ahead"), self.chance(0.3)
            steps.insert(self._random.randint(0, len(steps)), jump)
        return steps

    def with_faults(self, steps):
        """In some histories the process is paused, or the disk is full for some traffic."""
        for _ in range(self._pick(0, 0, 1, 2)):
            traffic = (
                self._publish,
                self._publish,
                self._publish_at_broker,
                self._reader,
                self._wait,
                self._look,
            )
            outage = [("fill_disk",), *(self._pick(*traffic)() for _ in range(self._random.randint(1, 5)))]
            place = self._random.randint(0, len(steps))
            steps[place:place] = [("pause", 32)] if self.chance(0.3) else outage
        return steps

    def _earlier(self, name, probability):
        """The arguments of an earlier step of this name, for one that undoes it."""
        found = [step[1:] for step in self._steps if step[0] == name]
        return self._pick(*found[-2:]) if found and self.chance(probability) else None

    def _topic(self):
        return self._pick(*self._topics)

    def _purpose(self):
        return self._pick(*self._purposes)

    def _part(self):
        return self._pick("research/ai", "research/ai/faces")

    def _subject(self):
        return self._pick("ann", "ann", "bob")

    def _narrowing(self):
        return self._purpose() if self.chance(0.1) else None

    def _publish(self):
        qos, publisher = self._pick(0, 1, 1, 2), self._pick("car", "car", "van")
        return "publish", self._topic(), qos, self.chance(0.7), publisher, self._narrowing()

    def _publish_at_broker(self):
        kind = self._pick("unstamped", "unstamped", "foreign", "forged")
        return "publish_at_broker", self._topic(), kind, self.chance(0.7), self._narrowing()

    def _connect_sensor(self):
        return "connect_sensor", self._topic(), self._pick(0, 1, 2), self.chance(0.8), self.chance(0.2)

    def _lose_sensor(self):
        return ("lose_sensor",) if self._earlier("connect_sensor", 1) else self._connect_sensor()

    def _wait(self):
        return "wait", self._pick(0.5, 1, 3, 8)

    def _look(self):
        return ("look",)

    def _reader(self):
        name = self._pick(*self.readers)
        return self._pick(
            ("come", name, self.chance(0.3)), ("go", name), ("go", name), ("stop_acknowledging", name)
        )

    def _template(self):
        if earlier := self._earlier("add_template", 0.5):
            return "remove_template", *earlier, self.chance(0.3)
        return "add_template", self._pick(*TEMPLATES)

    def _binding(self):
        if earlier := self._earlier("bind", 0.45):
            return "unbind", *earlier[:2], self.chance(0.25)
        starts = self._pick(-60, -3, -0.5, 1.5, 4) if self.chance(0.35) else None
        ends = (starts or 0) + self._pick(1, 2.5, 6) if self.chance(0.3) else None
        return "bind", self._subject(), self._bound(), starts, ends

    def _bound(self):
        return self._pick(*self._filters)

    def _view(self):
        if earlier := self._earlier("add_view", 0.5):
            return "remove_view", *earlier[:2], self.chance(0.3)
        return "add_view", self._pick(*self._filters), self._purpose(), self._hidden()

    def _hidden(self):
        return self._pick(*FIELDS)

    def _reservation(self):
        if earlier := self._earlier("reserve", 0.3):
            return "unreserve", earlier[0]
        allowed = ("research", "billing") if self.chance(0.7) else (self._purpose(),)
        return "reserve", self._pick(*self._filters), allowed, (self._part(),) if self.chance(0.35) else ()

    def _basis(self):
        if earlier := self._earlier("list_purpose", 0.15):
            return "unlist_purpose", earlier[0]
        return "list_purpose", self._purpose(), self._pick(*BASES)

    def _consent(self):
        deed = self._pick(*["granted"] * 6, "withdrawn", "withdrawn", "objected", "expired")
        until = self._pick(1, 2.5, 6) if deed in ("granted", "expired") and self.chance(0.25) else None
        purpose = self._part() if deed != "granted" and self.chance(0.3) else self._purpose()
        return "consent", self._subject(), deed, purpose, until

    def _erase(self):
        return "erase", self._subject(), self.chance(0.3), self.chance(0.3)

    def _user(self):
        if earlier := self._earlier("set_status", 0.5):
            return "set_status", earlier[0], "revoked" if earlier[0] == "van" else "active"
        if self.chance(0.3):
            name = self._pick(*self.readers, "van")
            return "set_status", name, "revoked" if name == "van" else "suspended"
        name = "plain" if "plain" in self.readers else self._pick(*self.readers)
        purposes = self._pick(("research", "billing"), (self._purpose(),), ("research/ai", "billing"), ())
        default = self._purpose() if self.chance(0.3) else None
        return "set_user", name, purposes, default, ("+/+/km",) if self.chance(0.2) else ()

    def _restart(self):
        return self._pick(("restart", False), ("restart", True), ("compare_restart",))

    def _backup(self):
        if self._earlier("back_up", 0.6) is not None:
            return "restore", self.chance(0.7), self.chance(0.3)
        return ("back_up",)


class PayloadDraw(Draw):
    weights = WEIGHTS | {"field": 5, "handover": 7, "view": 4, "template": 2}
    opening = "field", "field", "view", "view", *Draw.opening

    def __init__(self, random):
        super().__init__(random)
        if "ward/7/km" in self._topics and self.chance(0.3):
            self.readers = self.readers[0], BY_NAME
        self._share_of_devices = self._pick(0.3, 0.9, 1)

    def steps(self):
        owners = ("ann", DEVICES[0]), ("bob", DEVICES[1])
        self._steps += [("bind", *one, None, None) for one in owners if self.chance(0.7)]
        self._steps += [("consent", one, "granted", "research") for one, _ in owners if self.chance(0.5)]
        return super().steps()

    def _devices(self):
        devices = [*DEVICES * 3, "$d9", NO_DEVICE]
        return tuple(self._random.choices(devices, k=self._pick(1, 2, 3, 3, 3, 4, 4)))

    def _publish(self):
        return *super()._publish(), self._devices()

    def _publish_at_broker(self):
        return *super()._publish_at_broker(), self._devices()

    def _connect_sensor(self):
        return *super()._connect_sensor(), self._devices()

    def _bound(self):
        return self._pick(*DEVICES) if self.chance(self._share_of_devices) else super()._bound()

    def _hidden(self):
        return self._pick(ROOM, ROOM, LEVEL, FIELDS[0])

    def _erase(self):
        """Often the subject has had messages just before, and returns."""
        if self.chance(0.5):
            return super()._erase()
        subject, device = self._pick(("ann", DEVICES[0]), ("bob", DEVICES[1]))
        again = ("bind", subject, device, None, None), ("consent", subject, "granted", "research")
        self._steps += [publish := self._publish(), ("erase", subject), *again]
        return publish

    def _field(self):
        if earlier := self._earlier("add_field", 0.3):
            return "remove_field", earlier[0], self.chance(0.4)
        return "add_field", self._pick(*self._filters), self._pick(EACH, EACH, EACH, WHOLE)

    def _handover(self):
        subject, other = self._pick(("ann", "bob"), ("bob", "ann"))
        earlier = self._earlier("bind", 0.4)
        at = self._pick(-3, 1, 2, 4) if self.chance(0.35) else None
        return "hand_over", subject, other if self.chance(0.8) else None, earlier[1:2] if earlier else (), at
