from veilmq.policy.outcomes import UNNAMED, Tally, for_each_subject
from veilmq.policy.verdicts import ALLOWED, WITHDRAWN

DELIVERED = ALLOWED, "insurer", "pricing", "anna", 3, "cars/#", ()
WITHHELD = WITHDRAWN, "insurer", "pricing", "anna", 4, "cars/#", ()


def test_a_readers_last_count_serves_only_the_same_outcome():
    tally, last = Tally(), None
    for outcome in DELIVERED, DELIVERED, WITHHELD, DELIVERED:
        last = tally.add(outcome, last)
    assert tally.take() == {DELIVERED: 3, WITHHELD: 1}


def test_what_follows_a_taking_is_counted_afresh():
    tally = Tally()
    last = tally.add(DELIVERED, None)
    taken = tally.take()
    tally.add(DELIVERED, last)
    assert taken == tally.take() == {DELIVERED: 1}


def test_an_erasure_unnames_what_was_counted_before_it():
    tally = Tally()
    last = tally.add(DELIVERED, None)
    tally.add(WITHHELD, None)
    tally.remove_subject("anna", before=4)
    tally.add(DELIVERED, last)
    assert tally.take() == {
        (ALLOWED, "insurer", "pricing", UNNAMED, 0, "cars/#", ()): 1,
        WITHHELD: 1,
        DELIVERED: 1,
    }


def test_a_copy_about_two_subjects_is_counted_for_each():
    shared = (*DELIVERED[:-1], (("bob", 7),))
    bob = (ALLOWED, "insurer", "pricing", "bob", 7, "cars/#", ())
    assert for_each_subject({shared: 2, DELIVERED: 1}) == {DELIVERED: 3, bob: 2}
