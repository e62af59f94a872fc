from itertools import islice

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from tests.support.model import filters, topics, topics_of
from veilmq.errors import Refusal
from veilmq.mqtt.cache import TopicCache
from veilmq.mqtt.topics import check_filter, contains, intersection
from veilmq.mqtt.tree import FilterTree, index_of


@settings(max_examples=2000)
@given(filters, filters)
def test_filters_behave_as_sets_of_topics(first, second):
    assert contains(first, second) == (topics_of(first) >= topics_of(second))
    common = intersection(first, second)
    assert (topics_of(common) if common else set()) == topics_of(first) & topics_of(second)
    assert common is None or topics_of(common)


@settings(max_examples=500)
@given(st.sets(filters, max_size=12), st.sets(filters, max_size=4), filters)
def test_the_tree_finds_what_a_scan_finds(added, removed, query):
    tree = FilterTree()
    for name in added | removed:
        tree.put(name, name)
    for name in removed:
        tree.remove(name)
    kept, wanted = added - removed, topics_of(query)

    assert sorted(tree.containing(query)) == sorted(name for name in kept if topics_of(name) >= wanted)
    overlapping = [name for name in tree.overlapping(query) if intersection(name, query)]
    assert sorted(overlapping) == sorted(name for name in kept if topics_of(name) & wanted)


@given(st.sets(topics, max_size=60), filters)
def test_a_cache_forgets_every_topic_of_a_filter(cached, changed):
    cache = TopicCache()
    for topic in cached:
        cache.put(topic, True)
    cache.forget(changed)
    assert not any(cache.get(topic) for topic in topics_of(changed))


def test_a_cache_keeps_the_other_branches_and_stays_bounded():
    cache = TopicCache(capacity=100)
    for topic in ("fleet/1", "fleet/1/speed", "fleet/10/speed", "fleet/1-b", "fleet"):
        cache.put(topic, True)
    cache.forget("fleet/1/#")
    assert all(map(cache.get, ["fleet/10/speed", "fleet/1-b", "fleet"]))

    many = [f"t/{number}" for number in range(1000)]
    for topic in many:
        cache.put(topic, True)
    assert 0 < sum(bool(cache.get(topic)) for topic in many) <= 101


@pytest.mark.parametrize("text", ["", "a/#/b", "a#", "a/b+", "+a", "##", "a\0", "\ud800"])
def test_what_is_not_a_filter(text):
    with pytest.raises(Refusal, match="is not a topic filter"):
        check_filter(text)


@pytest.mark.parametrize("width", [10, 3000])
def test_a_walk_meets_each_topic_that_stays_once_while_others_come_and_go(width):
    tree = index_of([*(f"a/{number}" for number in range(width)), "$a/0"])
    steps, found = tree.walk("+/+"), []
    found += islice(steps, 4)
    for number in range(width):
        if number % 3:
            tree.remove(f"a/{number}")
        tree.put(f"a/new{number}", "new")
    found += steps
    assert [one for one in found if one] == ["a/0", "a/1", *(f"a/{n}" for n in range(3, width, 3))]
    assert sum(one is not None for one in tree.walk("#")) == len(tree) - 1
