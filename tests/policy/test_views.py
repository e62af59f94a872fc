import json
from unittest.mock import patch

import pytest
from hypothesis import given
from hypothesis import strategies as st

from veilmq.policy.views import downsampling, transformation
from veilmq.policy.views.downsampling import MICROSECONDS, Downsampler
from veilmq.policy.views.minimiser import Minimiser
from veilmq.policy.views.transformation import Transformation
from veilmq.policy.views.view import MAX_PAYLOAD, CompiledView, View


def compiled_view(*views):
    return CompiledView(tuple(View("#", "p", **fields) for fields in views))


def in_turns(compiled_view, payload):
    work = Transformation(compiled_view, payload)
    work.is_small = len(payload) > MAX_PAYLOAD
    while not work.done:
        work.advance()
    return work.result


@pytest.mark.parametrize(
    ("views", "payload", "expected"),
    [
        ([{"keep": ("a.b",)}], '{"a":[{"b":1,"c":2},3],"d":4}', '{"a":[{"b":1}]}'),
        ([{"keep": ("a", "a.b")}], '[{"a":{"c":1},"d":2}]', '[{"a":{"c":1}}]'),
        ([{"keep": ("a", "b")}, {"keep": ("b", "c")}], '{"a":1,"b":2,"c":3}', '{"b":2}'),
        ([{"keep": ("a",)}], '\ufeff{"a":0.10000000000000000001}', '{"a":0.10000000000000000001}'),
        ([{"drop": ("a.b",)}], '{"a.b":1,"a":{"b":2,"c":3},"x":null}', '{"a":{"c":3},"x":null}'),
        ([{"drop": ("a",)}], '{"a":1,"\\u0061":2,"a.x":3}', "{}"),
        ([{"round": (("a", 2),)}], '{"a":[1.23456,[-0.001],7]}', '{"a":[1.23,[0.00],7]}'),
        ([{"round": (("a", 3),)}, {"round": (("a", -2),)}], '{"a":1250.4}', '{"a":1300}'),
        ([{"round": (("a", 2),)}], '{"b":1.234}', '{"b":1.234}'),
        *(
            ([{"round": (("a", 2),)}], f'{{"a":{bad}}}', None)
            for bad in ('"1.234"', "true", "null", "{}", "1e99")
        ),
        ([{"drop": ("a.b",)}], '{"a":"{\\"b\\":1}"}', None),
        *(([{"drop": ("a",)}], bad, None) for bad in ("42", "a=1", '{"b":NaN}', '{"b":1} {"a":2}')),
        pytest.param([{"drop": ("a",)}], "[" * 100_000 + "]" * 100_000, None, id="deep"),
        pytest.param([{"drop": ("a",)}], "{}" + " " * MAX_PAYLOAD, None, id="large"),
    ],
)
def test_what_a_view_makes_of_a_payload(views, payload, expected):
    assert in_turns(compiled_view(*views), payload.encode()) == (expected and expected.encode())
    assert compiled_view(*views).apply(payload.encode()) == (expected and expected.encode())


keys = st.sampled_from("abc")
documents = st.dictionaries(
    keys,
    st.recursive(st.integers(), lambda inner: st.lists(inner, max_size=3) | st.dictionaries(keys, inner)),
)
paths = st.lists(keys, min_size=1, max_size=3).map(".".join)


def leaves(value, path=""):
    if isinstance(value, dict):
        return [leaf for key, item in value.items() for leaf in leaves(item, f"{path}{key}.")]
    return (
        [leaf for item in value for leaf in leaves(item, path)]
        if isinstance(value, list)
        else [(path, value)]
    )


@given(documents, st.lists(paths, min_size=1, max_size=3).map(tuple))
def test_keeping_and_dropping_part_the_leaves(document, fields):
    inside = [leaf for leaf in leaves(document) if leaf[0].startswith(tuple(f"{one}." for one in fields))]
    kept, dropped = (
        compiled_view({kind: fields}).apply(json.dumps(document).encode()) for kind in ("keep", "drop")
    )
    assert leaves(json.loads(kept)) == inside
    assert dropped is None or leaves(json.loads(dropped)) == [
        one for one in leaves(document) if one not in inside
    ]


scalars = st.none() | st.integers() | st.floats(-1e6, 1e6) | st.text('a"\\,[}é', max_size=50)
odd_keys = st.sampled_from(["a", "b", "c", "A", "a.b", '"]'])
wide_documents = st.recursive(scalars, lambda inner: st.lists(inner) | st.dictionaries(odd_keys, inner))
some_paths = st.lists(paths, max_size=2).map(tuple)


@pytest.mark.slow
@given(wide_documents, some_paths, some_paths, paths, st.sampled_from([None, 1]), st.integers(0, 300))
def test_slices_give_what_the_whole_gives(document, keep, drop, rounded, indent, damaged):
    one = compiled_view({"keep": keep, "drop": drop, "round": ((rounded, 1),)})
    text = json.dumps(document, indent=indent, ensure_ascii=False).encode()
    with patch.object(transformation, "SLICE", 8):
        for payload in (text, text[:damaged] + text[damaged + 1 :], text[:damaged] + b"," + text[damaged:]):
            whole, sliced = one.apply(payload), in_turns(one, payload)
            assert (whole and json.loads(whole)) == (sliced and json.loads(sliced))


def test_a_payload_is_transformed_once_for_all_who_share_a_view():
    minimiser, shared = Minimiser(), compiled_view({"keep": ("a",)})
    first = minimiser.transformation(shared, b'{"a":1}')
    assert minimiser.transformation(shared, bytes(bytearray(b'{"a":1}'))) is first


def test_thinning_goes_by_publication_and_lets_the_same_message_pass_again():
    thin = Downsampler()
    times = 100, 100, 130, 159, 160, 100, 221, 50, 40
    passed = [at for at in times if thin.claim("k", at * MICROSECONDS, 60, 0) is None]
    assert passed == [100, 100, 160, 100, 221, 40]


def test_the_slots_of_an_absence_cannot_be_spent_on_one_minute():
    thin, now = Downsampler(), 86_400 * MICROSECONDS
    passed = [at for at in range(1, 60) if thin.claim("k", at * MICROSECONDS, 60, now, is_last=True) is None]
    assert passed == [1, 2, 3]


def test_a_full_table_holds_a_message_back_until_some_period_is_over(monkeypatch):
    monkeypatch.setattr(downsampling, "MAX_PAIRS", 16)
    thin = Downsampler()
    assert [thin.claim(key, 1, 60, 1) for key in range(17)] == [None] * 16 + [1 + MICROSECONDS]
    assert thin.claim(16, 1, 60, 61 * MICROSECONDS) is None


def test_reconnecting_or_a_second_connection_gains_a_thinned_reader_nothing(fleet):
    fleet.user("car", publish=["#"])
    fleet.user("lab", subscribe=["news/#"], purposes=["research"])
    fleet.operator = fleet.login("car")
    fleet.view("research", "news/#", every=3600)
    first, second = (fleet.login("lab", reading=["news/#"]) for _ in range(2))
    fleet.publish("news/a", "1")
    assert fleet.received(first, second) == [["1"], ["1"]]
    fleet.publish("news/a", "2", retain=True)
    fleet.publish("news/b", "other topic", retain=True)
    assert sorted(fleet.received(fleet.login("lab", reading=["news/#"]))) == ["1", "other topic"]


def test_what_a_view_cannot_read_is_withheld_and_a_clearing_passes(fleet):
    fleet.view("research", "news/#", keep=["a"])
    reader = fleet.reader("!AP/news/HASH{research/traffic}")
    fleet.publish("news/a", "not JSON")
    fleet.publish("news/a", "", retain=True)
    assert fleet.received(reader) == [""]
    for fields in ({}, {"drop": ["a[0]"]}, {"keep": ["a..b"]}, {"round": {"a": 99}}, {"every": -1}):
        assert fleet.refusal("PUT", "views", {"filter": "a", "purpose": "p", **fields})


def test_a_backlog_from_before_a_view_is_thinned_alike_each_time(fleet):
    fleet.admin.grant("ann", "ads")
    fleet.publish("fleet/ann/km", "1", retain=True)
    fleet.view("ads", every=3600)
    assert [fleet.received(fleet.reader_for("ads")) for _ in range(2)] == [["1"], ["1"]]
