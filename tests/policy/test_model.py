"""The indexed, cached engine against the obvious model, through changes, reasons included."""

import time
from copy import deepcopy

from hypothesis import given, settings
from hypothesis import strategies as st
from hypothesis.stateful import RuleBasedStateMachine, initialize, invariant, precondition, rule

from tests.support.model import Model, filters, purpose_sets, purposes, topics, topics_of
from veilmq.errors import Refusal
from veilmq.mqtt.packets import Options
from veilmq.policy import changes
from veilmq.policy.access.directory import AnonymousAccess
from veilmq.policy.access.principals import Method, Principal
from veilmq.policy.access.rights import ANY_PURPOSE, Rights
from veilmq.policy.changes import Mode, PolicyState
from veilmq.policy.engine import Policy, Via
from veilmq.policy.purposes.reservations import Purposes, Reservation

ANYONE = Principal("anyone", Method.PASSWORD)
ANYONE.assume([Rights(subscribe=("#", "$s/#"), purposes=(ANY_PURPOSE,))])
reservations = st.builds(Reservation, filters, st.builds(Purposes, purpose_sets, purpose_sets))


class PolicyMachine(RuleBasedStateMachine):
    @initialize(
        prohibit_ancestors=st.booleans(), mode=st.sampled_from(Mode), first=st.lists(reservations, max_size=3)
    )
    def start(self, prohibit_ancestors, mode, first):
        self.policy = Policy(
            PolicyState(mode=mode, reservations=first),
            AnonymousAccess(),
            time.time,
            prohibit_ancestors=prohibit_ancestors,
        )
        self.model = Model({one.filter: one.purposes for one in first}, mode, True, prohibit_ancestors)
        self.snapshot, self.deliveries = None, []

    def change(self, change):
        self.policy.apply(change, self.policy.revision + 1)

    @rule(reservation=reservations)
    def reserve(self, reservation):
        self.change(changes.Reserve(reservation))
        self.model.reservations[reservation.filter] = reservation.purposes

    @precondition(lambda self: self.model.reservations)
    @rule(data=st.data(), again=st.none() | st.builds(Purposes, purpose_sets, purpose_sets))
    def remove_or_overwrite(self, data, again):
        topic_filter = data.draw(st.sampled_from(sorted(self.model.reservations)))
        if again is not None:
            self.reserve(Reservation(topic_filter, again))
        else:
            self.change(changes.Unreserve(topic_filter))
            del self.model.reservations[topic_filter]

    @rule(mode=st.sampled_from(Mode), allow=st.none() | st.booleans())
    def change_settings(self, mode, allow):
        self.change(changes.SetMode(mode))
        self.model.mode = mode
        if allow is not None:
            self.change(changes.SetAllowWithoutReservation(allow))
            self.model.allow_without_reservation = allow

    @rule(what=st.sampled_from(["persist", "reload", "clear"]))
    def change_everything(self, what):
        if what == "persist":
            self.change(changes.TakeSnapshot())
            self.snapshot = dict(self.model.reservations)
        elif what == "clear":
            self.change(changes.Clear())
            self.model.reservations = {}
        elif self.snapshot is not None:
            self.change(changes.RestoreSnapshot())
            self.model.reservations = dict(self.snapshot)

    @rule(data=st.data(), via=filters, narrowing=st.none() | st.frozensets(purposes, max_size=2))
    def publish(self, data, via, narrowing):
        for topic in data.draw(st.lists(st.sampled_from(sorted(topics_of(via))), min_size=1, max_size=3)):
            stamp = self.policy.stamp(ANYONE, topic, narrowing)
            self.deliveries.append((via, topic, stamp, deepcopy(self.model), narrowing))

    @invariant()
    def every_message_so_far_is_judged_alike(self):
        for via, topic, stamp, then, narrowing in self.deliveries:
            for purpose in (None, "m", "m/i", "m/i/x", "mi", "b"):
                verdict = self.policy.decide(ANYONE, Via(via, purpose, Options(1)), topic, stamp)[0]
                assert verdict.code == self.model.decide(via, purpose, topic, then, narrowing)
                assert verdict.allowed == (verdict.code in ("allowed", "open"))
                assert self.admits(via, purpose) == self.model.admits(via, purpose)

    def admits(self, via, purpose):
        try:
            self.policy.check_subscription(ANYONE, Via(via, purpose, Options(1)))
        except Refusal:
            return False
        return True


TestPolicy = PolicyMachine.TestCase
TestPolicy.settings = settings(max_examples=150, stateful_step_count=25)


def allows(some, topic, purpose):
    return (
        Policy(PolicyState(reservations=some), AnonymousAccess(), time.time)
        .decide(ANYONE, Via(topic, purpose, Options(1)), topic, None)[0]
        .allowed
    )


@given(st.lists(reservations, max_size=6, unique_by=lambda one: one.filter), topics, purposes, st.randoms())
def test_the_order_of_reservations_is_irrelevant(some, topic, purpose, random):
    assert allows(random.sample(some, len(some)), topic, purpose) == allows(some, topic, purpose)


@given(st.lists(reservations, min_size=1, max_size=6), purposes, topics, purposes)
def test_a_prohibition_never_opens_access(some, prohibited, topic, purpose):
    *others, last = some
    stricter = Reservation(
        last.filter, last.purposes._replace(prohibited=(*last.purposes.prohibited, prohibited))
    )
    assert allows([*others, stricter], topic, purpose) <= allows(some, topic, purpose)
