"""Which rules apply to a topic."""

import time

import pytest

from veilmq.policy.access.directory import AnonymousAccess
from veilmq.policy.changes import PolicyState
from veilmq.policy.consent.subject_changes import PutBinding, SubjectsState
from veilmq.policy.engine import Policy
from veilmq.policy.history import Binding, TemplateRule
from veilmq.policy.revisions import MIGRATED


@pytest.mark.parametrize(
    ("bound", "unassigned"),
    [("beds/7/#", ["beds/8"]), ("owntracks/ann/#", ["owntracks/bob"]), ("$SYS/ann", ["$SYS/load"])],
)
def test_a_binding_leaves_the_other_unreserved_areas_open(bound, unassigned):
    policy = Policy(PolicyState(), AnonymousAccess(), time.time)
    policy.apply(PutBinding(Binding("ann", bound)), 1)
    topics = ["beds/8", "owntracks/bob", "$SYS/load", "GPS_DATA/bob", "veilmq-blind/0f/keys"]
    assert [topic for topic in topics if policy.rules_for(topic).unassigned] == unassigned


def test_nested_templates_from_before_the_upgrade_keep_their_topics():
    texts = "beds/{subject}", "beds/east/{subject}/#"
    templates = [TemplateRule(text, id=-number, added=MIGRATED) for number, text in enumerate(texts, 2)]
    policy = Policy(PolicyState(subjects=SubjectsState(templates=templates)), AnonymousAccess(), time.time)
    found = [policy.rules_for(topic).present.subjects for topic in ("beds/east/ann/pulse", "beds/bob/pulse")]
    assert found == [[("ann", 0)], [("bob", 0)]]
