"""Garbled commands: the parser gives something usable, or a `Refusal` that can go in a packet."""

from collections import Counter

from tests.fuzz import inputs
from veilmq.errors import Refusal
from veilmq.limits import Limits
from veilmq.mqtt.codes import FAILURE
from veilmq.mqtt.topics import check_filter, check_topic, has_wildcard
from veilmq.mqtt.wire import MAX_STRING
from veilmq.policy.wire.commands import Parser
from veilmq.policy.wire.syntax import Syntax

PARSER = Parser(Syntax(), Limits(topic_length=200, topic_depth=8, purposes_per_command=3))


def generate(rng):
    def text(sound):
        # The codec lets no null character through.
        return (inputs.garbled(rng, sound) if inputs.chance(rng, 0.7) else sound).replace("\0", "")

    topic = text(rng.choice([inputs.command, inputs.interest])(rng)) or "a"
    return (
        topic,
        [text(inputs.purposes(rng)) for _ in range(rng.choice([0, 0, 1, 2]))],
        rng.choice(inputs.PAYLOADS),
    )


def check(case):
    topic, values, payload = case
    counts = Counter()

    def attempt(parse, argument):
        try:
            parsed = parse(topic, argument)
        except Refusal as refusal:
            code, text = refusal.code, refusal.text.encode()
        else:
            counts["accepted"] += 1
            return parsed
        assert code >= FAILURE
        assert 0 < len(text) <= MAX_STRING
        assert b"\0" not in text
        counts["refused"] += 1
        return None

    attempt(PARSER.command, payload)
    if interest := attempt(PARSER.interest, values):
        check_filter(interest.filter)
    if not has_wildcard(topic) and (message := attempt(PARSER.message, values)):
        check_topic(message[0])
        assert not PARSER.syntax.keyword_of(message[0]), "a command would be published as a message"
    return counts
