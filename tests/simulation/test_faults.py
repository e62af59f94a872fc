"""The simulation must find the faults that the core once had. Each patch here takes one fix out."""

from unittest.mock import patch

import pytest
from msgspec.structs import replace

from tests.simulation.plans import plan_of
from tests.simulation.simulation import Broken, run
from veilmq.admin import bindings as binding_admin
from veilmq.admin.restore.carry_over import CarryOver
from veilmq.gate.outbound.copies import Judge
from veilmq.gate.outbound.deliveries import Deliveries
from veilmq.gate.outbound.queue_filter import QueueFilter
from veilmq.gate.watchdog import Watchdog
from veilmq.policy import disclosure, rulebook, selection
from veilmq.policy.consent import attribution, bindings, subjects
from veilmq.policy.consent.unassigned import UnassignedTopics
from veilmq.policy.revisions import NEVER
from veilmq.policy.views.pseudonyms import Pseudonyms


def ended_binding_is_forgotten():
    real = attribution._overlaps
    return patch.object(attribution, "_overlaps", lambda one, *rest: one.ended == NEVER and real(one, *rest))


def removed_view_is_forgotten():
    real = attribution._attributed

    def attributed(history, *rest):
        return real(history._replace(views=[one for one in history.views if one.ended == NEVER]), *rest)

    return patch.object(attribution, "_attributed", attributed)


def revisions_count_up():
    return patch("veilmq.policy.revisions.next_revision", lambda previous, now: previous + 1)


def refusal_does_not_reach_upward():
    class Subject(subjects.Subject):
        def __init__(self, *arguments):
            super().__init__(*arguments)
            self.refusals = ()

    return patch.object(subjects, "Subject", Subject)


def erasure_drops_the_bindings():
    def after_erasure(binding, digests, revision, *, keep_closed):
        erased = bindings.after_erasure(binding, digests, revision, keep_closed=keep_closed)
        return replace(erased, retracted=revision)

    return patch.object(subjects, "after_erasure", after_erasure)


def restore_carries_no_restriction():
    return patch.object(CarryOver, "restrictions", lambda *_: [])


def restore_carries_no_erasure():
    return patch.object(CarryOver, "erasures", lambda *_: [])


def no_topic_is_unassigned():
    return patch.object(UnassignedTopics, "open_purposes", lambda *_: None)


def gate_settles_no_will():
    return patch("veilmq.gate.gate.settle_will", lambda *_: False)


def cached_topics_go_stale():
    return patch.object(rulebook.Rulebook, "_forget_topics", lambda *_: None)


def unrecorded_copy_is_dropped():
    return patch.object(Deliveries, "_must_wait", lambda *_: False)


def late_timer_blames_the_client():
    return patch.object(Watchdog, "_expire", lambda _, seconds, on_timeout: on_timeout())


def every_refusal_is_final():
    return patch.object(QueueFilter, "_is_final", lambda _, verdict, *rest: not verdict.allowed)


def ended_field_is_forgotten():
    real = attribution._attributed

    def attributed(history, *rest):
        return real(history._replace(fields=[one for one in history.fields if one.ended == NEVER]), *rest)

    return patch.object(attribution, "_attributed", attributed)


def erased_record_stays():
    return patch.object(selection, "_is_erased", lambda *_: False)


def one_refusal_withholds_every_record():
    return patch.object(disclosure, "is_nothing_left", lambda _, kept: not all(kept))


def successor_starts_late():
    real = binding_admin._successor

    def successor(old, subject, at, plan, moved):
        return real(old, subject, at or plan.now + 1, plan, moved)

    return patch.object(binding_admin, "_successor", successor)


def readers_share_pseudonyms():
    real = Pseudonyms.of
    return patch.object(Pseudonyms, "of", lambda own, _, subjects, **how: real(own, "", subjects, **how))


def subjects_share_pseudonyms():
    real = Pseudonyms.of
    return patch.object(Pseudonyms, "of", lambda own, reader, _, **how: real(own, reader, (), **how))


def erasure_leaves_the_key():
    return patch.object(Pseudonyms, "destroy", lambda *_: None)


def restore_carries_no_key():
    return patch.object(CarryOver, "_pseudonym_keys", lambda *_: [])


def pseudonym_may_miss_the_filter():
    return patch.object(Judge, "_would_give_away", lambda *_: False)


@pytest.mark.parametrize(
    ("fault", "law"),
    [
        (ended_binding_is_forgotten, "law 1"),
        (removed_view_is_forgotten, "law 1"),
        (revisions_count_up, "law"),
        (refusal_does_not_reach_upward, "law 1"),
        (erasure_drops_the_bindings, "law 2"),
        (restore_carries_no_restriction, "law 1"),
        pytest.param(restore_carries_no_erasure, "law 2", marks=pytest.mark.slow),
        (no_topic_is_unassigned, "law 1"),
        pytest.param(gate_settles_no_will, "law 3", marks=pytest.mark.slow),
        (cached_topics_go_stale, "law 1"),
        (unrecorded_copy_is_dropped, "law 3"),
        (late_timer_blames_the_client, "law 6"),
        (every_refusal_is_final, "law 3"),
        (ended_field_is_forgotten, "law 1"),
        (erased_record_stays, "law 2"),
        (one_refusal_withholds_every_record, "law 3"),
        (successor_starts_late, "law 7"),
        (readers_share_pseudonyms, "law 8"),
        (subjects_share_pseudonyms, "law 8"),
        (erasure_leaves_the_key, "law 8"),
        (restore_carries_no_key, "law 8"),
        (pseudonym_may_miss_the_filter, "law 9"),
    ],
)
def test_a_fault_is_found(fault, law):
    for seed in range(1, 3000):
        try:
            with fault():
                run(plan_of(seed))
        except Broken as broken:
            if broken.cause.startswith(law):
                print(f"{fault.__name__}, after {seed} histories: {broken.cause}")
                run(plan_of(seed))
                return
    pytest.fail("no history shows the fault")
