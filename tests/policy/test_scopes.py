"""Rights against the sets of topics that their filters stand for."""

from hypothesis import given
from hypothesis import strategies as st

from tests.support.model import UNIVERSE, filters, topics_of
from veilmq.policy.access.rights import Rights

some_filters = st.lists(filters, max_size=3).map(tuple)


def union(several):
    return frozenset().union(*map(topics_of, several))


@given(some_filters, some_filters, filters)
def test_a_scope_is_what_is_granted_less_what_is_denied(granted, denied, asked):
    scope, _, _ = Rights(publish=granted, deny=denied).scopes("ann", "car")
    permitted = union(granted) - union(denied)
    assert {topic for topic in UNIVERSE if scope.allows(topic)} == permitted
    assert scope.touches(asked) >= bool(permitted & topics_of(asked))
    assert scope.touches(asked) <= bool(union(granted) & topics_of(asked))
    assert scope.includes(asked) <= (topics_of(asked) <= permitted)
