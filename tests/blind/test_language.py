"""What a policy's text means, from the words to the matcher's verdict and the key."""

import json
import operator
import re
from unittest.mock import patch

import pytest
from hypothesis import example, given, settings
from hypothesis import strategies as st

from tests.blind.observers import Stage
from veilmq.blind import language
from veilmq.blind.attributes import Attribute, checked_values
from veilmq.blind.bloom import READING, Encoder, matched_indices
from veilmq.blind.language import compile_policy
from veilmq.errors import SettingsError
from veilmq.policy.verdicts import NO_MATCH, NOT_ACCEPTED

NUMBERS, TEXTS, BOOLEANS = (0, 1, 1.0, 1.5, 2, -1), ("1", "x", "true"), (True, False)
SIGNS = {
    "=": operator.eq,
    "==": operator.eq,
    "!=": operator.ne,
    "<": operator.lt,
    "<=": operator.le,
    ">": operator.gt,
    ">=": operator.ge,
}
FALSE, UNKNOWN, TRUE = -1, 0, 1


def plainly_meets(text, values):
    """Kleene's logic, read straight from the text, sharing nothing with the product."""
    words = re.findall(r'"[^"]*"|-?\d+(?:\.\d+)?|\.\.|[=!<>]+|\w+|\S', text)

    def skips(word):
        return words[:1] == [word] and words.pop(0)

    def literal():
        return json.loads(words.pop(0))

    def either():
        first = both()
        return max(first, either()) if skips("or") else first

    def both():
        first = factor()
        return min(first, both()) if skips("and") else first

    def factor():
        if skips("not"):
            return -factor()
        if skips("("):
            inner = either()
            assert skips(")")
            return inner
        value = values.get(words.pop(0))
        return -single(value) if skips("not") else single(value)

    def single(value):
        if not skips("in"):
            compare, other = SIGNS[words.pop(0)], literal()
            return judged(value, other, lambda: compare(value, other))
        if skips("["):
            listed = [literal()]
            while words.pop(0) == ",":
                listed.append(literal())
            return judged(value, listed[0], lambda: value in listed)
        low, _, high = literal(), skips(".."), literal()
        return judged(value, low, lambda: low <= value <= high)

    def judged(value, other, holds):
        if type(value) is not type(other) and {type(value), type(other)} != {int, float}:
            return UNKNOWN
        return TRUE if holds() else FALSE

    verdict = either()
    assert not words
    return verdict == TRUE


def comparisons_of(name, values):
    equalities = [f"{name} {sign} {json.dumps(one)}" for sign in ("=", "==", "!=") for one in values]
    choices = [json.dumps(values[start : start + size]) for start in range(len(values)) for size in (1, 2, 3)]
    orders = []
    if values is NUMBERS:
        choices += [f"{low}..{high}" for low in values for high in values if low <= high]
        orders = [f"{name} {sign} {one}" for sign in ("<", "<=", ">", ">=") for one in values]
    memberships = [f"{name} {word} {choice}" for word in ("in", "not in") for choice in choices]
    return [one for one in (equalities, orders, memberships) if one]


USUAL = {"floor": NUMBERS, "index": NUMBERS, "order": TEXTS, "notified": BOOLEANS}
policies = st.recursive(
    st.one_of(
        st.sampled_from(some) for name, values in USUAL.items() for some in comparisons_of(name, values)
    ),
    lambda inner: st.one_of(
        st.builds(str.format, st.sampled_from(["not {}", "not ({})", "({})"]), inner),
        st.builds(
            str.format,
            st.sampled_from(["{} and {}", "{} or {}", "({}) and ({})", "not ({} and {})", "not ({} or {})"]),
            inner,
            inner,
        ),
    ),
    max_leaves=6,
)
# Mostly of the kind that is tested, or nearly every verdict would be a refusal.
attribute_sets = st.fixed_dictionaries(
    {name: st.sampled_from([*values * 3, None, None, 1, "1", True]) for name, values in USUAL.items()}
).map(lambda values: {"always": 0} | {name: one for name, one in values.items() if one is not None})


@settings(max_examples=100)
@given(policies, st.lists(attribute_sets, min_size=1, max_size=2), policies, attribute_sets)
@example("floor = 1 and index = 1", [{"floor": 1}, {"index": 1}], "floor = 1", {"floor": 1})
@example("not (floor = 1 and index = 1)", [{"floor": 2}], "not floor = 1", {"index": 1})
@example("floor = 1.0", [{"floor": 1}], "floor = 1", {"floor": True})
@example("floor in 1..2 and not floor < 2", [{"floor": 2}], "not floor > 1 and floor in 1..2", {"floor": 1})
def test_the_blinded_verdict_and_the_key_follow_the_text(policy, sets, accept, of_event):
    stage = Stage(policy, of_event)
    reads = any(plainly_meets(policy, one) for one in sets)
    member = stage.grant(*map(checked_values, sets), accept=accept)
    stage.announce()
    expected = NO_MATCH if not reads else None if plainly_meets(accept, of_event) else NOT_ACCEPTED
    assert stage.objection(member.public.signing) == expected
    assert stage.opens(stage.keyring(member)) == reads


def test_each_comparison_and_its_negation_is_right_at_every_boundary():
    singles = [
        one for kind in (NUMBERS, TEXTS, BOOLEANS) for some in comparisons_of("a", kind) for one in some
    ]
    for text in (*singles, *(f"not {one}" for one in singles)):
        for values in ({"b": 1}, *({"a": one} for one in (*NUMBERS, *TEXTS, *BOOLEANS))):
            assert bool(compile_policy(text).met_by(values)) == plainly_meets(text, values), (text, values)


def is_admitted(policy, values):
    stage = Stage(policy)
    member = stage.grant(checked_values(values))
    stage.announce()
    admitted = stage.objection(member.public.signing) is None
    assert stage.opens(stage.keyring(member)) == admitted
    return admitted


@pytest.mark.parametrize(
    ("policy", "place", "pointed_at", "advice"),
    [
        ("role = operator", "column 8", "operator", "straight quotes"),
        ("a = 1 and", "column 10", "", "a name"),
        ("(a = 1 or b = 2", "column 16", "", "')'"),
        ("a = 1 && b = 2", "column 7", "&& b = 2", "'and'"),
        ('a >= "x"', "column 6", '"x"', "only a number"),
        ('a in [1, "x"]', "column 10", '"x"]', "one kind"),
        ("a in 5..3", "column 6", "5..3", "lower number"),
        ("a = 1 and\n  b = ?", "line 2, column 7", "?", "a value"),
        ("a = 9007199254740993", "column 5", "9007199254740993", "2^53"),
    ],
)
def test_an_error_points_at_its_column(policy, place, pointed_at, advice):
    with pytest.raises(SettingsError) as caught:
        compile_policy(policy)
    message, shown, caret = str(caught.value).split("\n")
    assert f"at {place}:" in message
    assert advice in message
    assert shown[caret.index("^") :] == pointed_at


def joined(word, pattern, count):
    return f" {word} ".join(pattern.format(n) for n in range(count))


@pytest.mark.parametrize(
    "policy",
    [joined("and", "(a{0} = 1 or b{0} = 1)", 30), f"not ({joined('or', 'a{0} = 1 and b{0} = 1', 30)})"],
    ids=["plain", "negated"],
)
def test_a_policy_over_the_limit_is_refused_before_it_is_expanded(policy):
    with (
        patch.object(language, "product", side_effect=AssertionError("it was expanded")),
        pytest.raises(SettingsError, match=f"{2**30} conjunctions"),
    ):
        compile_policy(policy)


@pytest.mark.parametrize(
    ("policy_of", "limit"),
    [
        (lambda size: joined("or", "a = {}", size), 64),
        (lambda size: joined("and", "a{} = 1", size), 30),
        (lambda size: "not " * size + "a = 1", 32),
        (lambda size: "a = 1".ljust(size), 32_000),
        (lambda size: f'a = "{"x" * size}"', 256),
    ],
    ids=["conjunctions", "tests", "nesting", "characters", "value"],
)
def test_a_limit_can_be_reached_but_not_passed(policy_of, limit):
    assert compile_policy(policy_of(limit)).conjunctions
    with pytest.raises(SettingsError, match=str(limit)):
        compile_policy(policy_of(limit + 1))


def test_composed_and_decomposed_letters_are_alike():
    composed, decomposed = "caf\u00e9", "cafe\u0301"
    assert is_admitted(f'{composed} = "{decomposed}"', {decomposed: composed})
    assert is_admitted(f'{decomposed} = "{composed}"', {composed: decomposed})
    assert not is_admitted(f'{composed} = "{composed}"', {composed: "cafe"})


def test_a_member_may_need_more_derived_attributes_than_one_filter_holds():
    stage = Stage(joined("or", "a > -{0} and a < 10{0}", 40))
    member = stage.grant({"a": 5})
    stage.announce()
    filters = [int.from_bytes(one) for one in stage.filters(member)]
    met = [need for need in map(int.from_bytes, stage.needs()) if any(need & one == need for one in filters)]
    assert len(met) == 40


def test_the_widest_rule_is_met_by_the_largest_set_and_by_no_less():
    policy, values = joined("and", "a{} >= 1", 30), {f"a{n}": 1 for n in range(30)}
    assert is_admitted(policy, values)
    assert not is_admitted(policy, values | {"a29": 0})


@pytest.mark.parametrize(
    ("held", "used", "expected"),
    [
        (5, [1, 3], [1, 3]),
        (3, range(3), [0, 1, 2]),
        (32, range(32), list(range(32))),
        (5, [1, 5], None),
    ],
    ids=["some", "exact", "exact with no filler", "one missing"],
)
def test_matched_indices_name_the_attributes_that_a_rule_used(held, used, expected):
    encoder, known = Encoder(bytes(32), READING), [Attribute.equal("a", n) for n in range(32)]
    rule = encoder.rule(frozenset(known[n] for n in used))
    assert matched_indices(encoder.indexed(known[:held]), rule) == expected
