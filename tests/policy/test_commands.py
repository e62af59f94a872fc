import pytest

from veilmq.errors import Refusal
from veilmq.limits import Limits
from veilmq.policy import changes
from veilmq.policy.purposes.reservations import Purposes, Reservation
from veilmq.policy.wire.commands import AskAffected, NoChange, ParsedFilter, Parser
from veilmq.policy.wire.syntax import Syntax

parser = Parser(Syntax(), Limits(purposes_per_command=4))


def reserve(topic_filter, allowed=(), prohibited=()):
    return changes.Reserve(Reservation(topic_filter, Purposes(tuple(allowed), tuple(prohibited))))


@pytest.mark.parametrize(
    ("topic", "command"),
    [
        ("!RESERVE/x/HASH{a,b|c,d}", reserve("x/#", "ab", "cd")),
        ("!RESERVE/PLUS/SURPLUS/HASHED{a}", reserve("+/SURPLUS/HASHED", "a")),
        ("!RESERVE/x{a|}", reserve("x", "a")),
        ("!RESERVE/x{|c}", reserve("x", "", "c")),
        ("!RESERVE/x{|}", reserve("x")),
        ("!RESERVE/x{a, b| c}", reserve("x", "ab", "c")),
        ("!RESERVE/x{a,b,|c,}", reserve("x", "ab", "c")),
        ("!RESERVE/x/{id}/y{a}", reserve("x/{id}/y", "a")),
        ("!RESERVE/x/{id}{a}", reserve("x/{id}", "a")),
        ("!RESERVE/x{}", changes.Unreserve("x")),
        ("!PBAC/PRESUB/lamp/x/HASH{a}", changes.Presubscribe("lamp", "x/#", "a")),
        ("!PBAC/PRESUB/lamp/x{}", changes.Presubscribe("lamp", "x", None)),
        ("!PBAC/ARES/x/PLUS", AskAffected("x/+")),
        ("!PBAC/SET/filter_hybrid", changes.SetMode("hybrid")),
        ("!PBAC/SET/auto_persist", NoChange()),
    ],
)
def test_commands(topic, command):
    assert parser.command(topic, b"true") == command


@pytest.mark.parametrize(
    ("topic", "cause"),
    [
        ("!RESERVE", "must end in purposes"),
        ("!RESERVE{a}", "lacks a topic filter"),
        ("!RESERVE/x", "must end in purposes"),
        ("!RESERVE/x{a}y", "must end in purposes"),
        ("!RESERVE/{a}", "is empty"),
        ("!RESERVE/x{a}{b}", "stray bracket"),
        ("!RESERVE/x{{a}", "stray bracket"),
        ("!RESERVE/x{a}}", "not a purpose"),
        ("!RESERVE/x{a|b|c}", "more than one"),
        ("!RESERVE/x{a,,b}", "not a purpose"),
        ("!RESERVE/x{a|b/}", "a level is empty"),
        ("!RESERVE/x{a|b\u200b}", "invisible"),
        ("!RESERVE/x{" + "a" * 257 + "}", "longer than"),
        ("!RESERVE/x{a,b,c|d,e}", "purposes_per_command"),
        ("!RESERVE/HASH/x{a}", "last level"),
        ("!RESERVE/$share/g/x{a}", "without \\$share"),
        ("!RESERVE/" + "x/" * 256 + "x{a}", "topic_depth"),
        ("!AP/x{a}", "is for SUBSCRIBE"),
        ("!PBAC/PRESUB/lamp", "needs a client id and a filter"),
        ("!PBAC/PRESUB/lamp/x{a,b}", "one purpose"),
        ("!PBAC/SET/filter_hybird", "is not a setting"),
        ("!PBAC/SET/filter_hybrid", "true or false"),
        ("!PBAC/CLEAR/x", "is not a command"),
    ],
)
def test_malformed_commands(topic, cause):
    with pytest.raises(Refusal, match=cause):
        parser.command(topic, b"yes")


@pytest.mark.parametrize(
    ("text", "properties", "interest"),
    [
        ("x/HASH", [], ParsedFilter(None, "x/HASH", None)),
        ("!APPLE/x{a}", [], ParsedFilter(None, "!APPLE/x{a}", None)),
        ("!AP/x/HASH{a/b}", [], ParsedFilter(None, "x/#", "a/b")),
        ("!AP/+/#{a}", ["a"], ParsedFilter(None, "+/#", "a")),
        ("$share/g/!AP/x/#{a}", [], ParsedFilter("g", "x/#", "a")),
        ("!AP/$share/g/x/#{a}", [], ParsedFilter("g", "x/#", "a")),
        ("x/#", ["a"], ParsedFilter(None, "x/#", "a")),
    ],
)
def test_subscriptions(text, properties, interest):
    assert parser.interest(text, properties) == interest


@pytest.mark.parametrize(
    ("text", "properties"),
    [
        ("!AP/x", []),
        ("!AP/x{}", []),
        ("!AP{a}/x{b}", []),
        ("!AP/x{a,b}", []),
        ("!AP/x{a|b}", []),
        ("!AP/x{a}", ["b"]),
        ("x", ["a", "b"]),
        ("!AP/!AP/x{a}/y{b}", []),
        ("$share/g/!AP/$share/h/x{a}", []),
    ],
)
def test_malformed_subscriptions(text, properties):
    with pytest.raises(Refusal):
        parser.interest(text, properties)


def test_a_message_narrowed_twice_keeps_what_both_allow():
    assert parser.message("!AIP/x{m,b}", ["m/i, r"]) == ("x", {"m/i"})


@pytest.mark.parametrize(
    "topic", ["!AIP/x", "!AIP{a}/x{b}", "!AIP/x{}", "!AIP/x{a|b}", "!AIP/HASH{a}", "!AIP/!PBAC/CLEAR{a}"]
)
def test_malformed_narrowing(topic):
    with pytest.raises(Refusal):
        parser.message(topic, [])
