"""A large import is in force at once, and the loop does the work on it in bounded parts."""

import pytest

from tests.support.world import World
from veilmq.audit.chain import Chain
from veilmq.audit.entries import CONSENT
from veilmq.policy.consent.states import ConsentAction, ConsentEvent, apply_event
from veilmq.policy.consent.subject_changes import BeginErasure, Erasure, PutConsents
from veilmq.policy.consent.subjects import MERGED_IN_ONE_TURN

NAMES = [f"driver-{number}" for number in range(2 * MERGED_IN_ONE_TURN + 1)]


@pytest.fixture
def subjects():
    subjects = World().policy.subjects
    subjects.on_import = lambda: None
    return subjects


def record(subjects, names, deed, revision):
    acts = [ConsentEvent(name, "research", deed) for name in names]
    results = {name: dict(subjects.peek(name).consents) for name in names}
    for act in acts:
        apply_event(results[act.subject], act, 0)
    subjects.apply(PutConsents(acts, results), revision)


def passing(subjects):
    return {name for name in NAMES if not subjects.objection(subjects.get(name), "research", 100)}


def test_all_of_an_import_holds_before_during_and_after_its_merge(subjects):
    assert not passing(subjects)
    for revision, deed, expected in (
        (1, ConsentAction.GRANTED, set(NAMES)),
        (2, ConsentAction.WITHDRAWN, set()),
    ):
        record(subjects, NAMES, deed, revision)
        for is_more_left in True, True, False:
            assert passing(subjects) == expected
            assert sorted(subjects.known.names()) == sorted(NAMES)
            assert subjects.merge() is is_more_left
        assert passing(subjects) == expected
        assert subjects.consent_count == len(subjects.known) == len(NAMES)


def test_putting_an_import_in_force_does_no_work_for_each_subject(subjects):
    record(subjects, NAMES, ConsentAction.GRANTED, 1)
    assert len(subjects.known) == 0
    subjects.merge()
    assert len(subjects.known) == MERGED_IN_ONE_TURN


def test_the_merge_undoes_no_later_change(subjects):
    record(subjects, NAMES, ConsentAction.GRANTED, 1)
    record(subjects, NAMES[:1], ConsentAction.WITHDRAWN, 2)
    subjects.apply(BeginErasure(Erasure(NAMES[1], (), (), False, False), subjects.tag(NAMES[1]), False), 3)
    record(subjects, NAMES[MERGED_IN_ONE_TURN:], ConsentAction.WITHDRAWN, 4)
    assert passing(subjects) == set(NAMES[2:MERGED_IN_ONE_TURN])
    while subjects.merge():
        assert passing(subjects) == set(NAMES[2:MERGED_IN_ONE_TURN])
    assert NAMES[1] not in subjects.known
    assert subjects.consent_count == len(NAMES) - 1


def test_a_server_merges_an_import_and_lists_it_in_order(fleet):
    rows = "".join(f"{name},research\n" for name in NAMES)
    assert fleet.api("POST", "consents/import", {"csv": "subject,purpose\n" + rows})["granted"] == len(NAMES)
    assert fleet.server.server.policy.subjects.consent_count == len(NAMES)
    assert [one["subject"] for one in fleet.api("GET", "consents")] == sorted(NAMES)


def test_the_audit_takes_an_import_in_parts_with_one_entry_for_each_subject(fleet, monkeypatch):
    sizes, append = [], Chain.append

    def measured(chain, connection, drafts, now):
        sizes.append(sum(one.kind == CONSENT for one in drafts))
        return append(chain, connection, drafts, now)

    monkeypatch.setattr(Chain, "append", measured)
    names = [f"driver-{number}" for number in range(2500)]
    rows = "".join(f"{name},{purpose}\n" for purpose in ("research", "ads") for name in names)
    fleet.api("POST", "consents/import", {"csv": "subject,purpose\n" + rows, "new_purpose": True})
    assert max(sizes) < sum(sizes) == len(names)
    history = fleet.api("GET", "consents/history", subject=names[-1])
    assert [one["purpose"] for one in history] == ["research", "ads"]
    assert fleet.api("GET", "audit/verify")["intact"]
