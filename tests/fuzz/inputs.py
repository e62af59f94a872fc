"""Random input that is nearly right. Names and numbers are few, so that packets meet each other's state."""

from itertools import pairwise

from veilmq.mqtt import packets as p
from veilmq.mqtt.codes import REASONS, Version
from veilmq.mqtt.encode import encode
from veilmq.mqtt.wire import varint

CLIENT_IDS = ["one", "two", "three", ""]
TOPICS = ["a", "a", "a/b", "a/b", "a/b/c", "b", "/", "$SYS/x", "ü/{id}"]
FILTERS = [*TOPICS, "#", "#", "a/#", "a/+", "+/b", "+/#", "$share/g/a", "$share/g/#"]
PURPOSES = ["m", "m/x", "n"]
SETTINGS = ["allow_without_reservation", "filter_on_publish", "filter_hybrid", "filter_on_subscribe"]
TOKENS = [
    *"{}|,/#+$ \0\n\ufeff\U0001f697",
    "HASH",
    "PLUS",
    "$share/",
    "!AP/",
    "!AIP/",
    "!PBAC",
    "{}",
    "x" * 300,
]
PAYLOADS = [b"", b"x", b"true", b"true", b"false", b"\xff\0", b"y" * 200]
EDGE_BYTES = [0, 1, 2, 3, 0x23, 0x26, 0x2B, 0x7F, 0x80, 0xED, 0xFF]

USER = {"user_properties": [[("k", "v")], [("purpose", "m")], [("purposes", "m, n")], [("veilmq", "x")]]}
REPLY = {**USER, "reason_string": ["", "why"]}
MESSAGE = {
    **USER,
    "payload_format": [0, 1],
    "message_expiry": [0, 3, p.NEVER_EXPIRES],
    "content_type": ["text"],
    "response_topic": TOPICS,
    "correlation_data": PAYLOADS,
}
CONNECT = {
    "receive_maximum": [1, 2],
    "maximum_packet_size": [20, 60, 1000],
    "topic_alias_maximum": [0, 2],
    "request_problem_information": [0, 1],
    "user_properties": [[("veilmq-syntax", "1")]],
}
EXPIRIES = [0, 5, 300, p.NEVER_EXPIRES]


def chance(rng, probability):
    return rng.random() < probability


def some(rng, choices):
    return {name: rng.choice(values) for name, values in choices.items() if chance(rng, 0.2)}


def garbled(rng, text):
    for _ in range(rng.randint(1, 3)):
        at = rng.randint(0, len(text))
        text = text[:at] + rng.choice([*TOKENS, "", text[at:]]) + text[at + rng.choice([0, 0, 1, 4]) :]
    return text


def escaped(text):
    return text.replace("#", "HASH").replace("+", "PLUS")


def purposes(rng):
    return ",".join(rng.sample(PURPOSES, rng.randint(0, 2)))


def command(rng):
    name = escaped(rng.choice(FILTERS))
    return rng.choice(
        [
            f"!RESERVE/{name}{{{purposes(rng)}}}",
            f"!RESERVE/{name}{{{purposes(rng)}|{purposes(rng)}}}",
            f"!AIP/{rng.choice([name, *TOPICS[:3]])}{{{purposes(rng)}}}",
            f"!PBAC/PRESUB/{rng.choice(CLIENT_IDS)}/{name}{{{purposes(rng)}}}",
            f"!PBAC/{rng.choice(['CRES', 'ARES'])}/{name}",
            f"!PBAC/SET/{rng.choice(SETTINGS)}",
            f"!PBAC/{rng.choice(['CLEAR', 'RESET', 'PERSIST', 'RELOAD'])}",
        ]
    )


def interest(rng):
    name = rng.choice(FILTERS)
    if chance(rng, 0.3):
        name = f"{rng.choice(['', '', '$share/g/'])}!AP/{escaped(name)}{{{rng.choice(PURPOSES)}}}"
    return garbled(rng, name) if chance(rng, 0.03) else name


def publish(rng):
    topic = command(rng) if chance(rng, 0.2) else rng.choice(TOPICS)
    topic = garbled(rng, topic) if chance(rng, 0.03) else topic
    qos, properties = rng.randint(0, 2), some(rng, {**MESSAGE, "topic_alias": [1, 2]})
    if "topic_alias" in properties and chance(rng, 0.1):
        topic = ""
    dup, packet_id = (chance(rng, 0.2), rng.randint(1, 4)) if qos else (False, 0)
    return p.Publish(topic, rng.choice(PAYLOADS), qos, chance(rng, 0.2), dup, packet_id, properties)


def connect(rng, version):
    will = None
    if chance(rng, 0.4):
        topic = command(rng) if chance(rng, 0.1) else rng.choice(TOPICS)
        properties = some(rng, {**MESSAGE, "will_delay": EXPIRIES})
        will = p.Publish(topic, b"gone", rng.randint(0, 2), chance(rng, 0.3), properties=properties)
    username, password = rng.choice([(None, None), ("user", None), ("user", b"secret")])
    properties = {"session_expiry": rng.choice(EXPIRIES), **some(rng, CONNECT)}
    opening = rng.choice(CLIENT_IDS), version, chance(rng, 0.3), rng.choice([0, 0, 10])
    return p.Connect(*opening, username, password, will, properties, bridge=chance(rng, 0.1))


def subscribe(rng, version):
    def options():
        later = (chance(rng, 0.1), chance(rng, 0.3), rng.randint(0, 2)) if version is Version.V5 else ()
        return p.Options(rng.randint(0, 2), *later)

    requests = [(interest(rng), options()) for _ in range(rng.choice([1, 1, 1, 2, 3]))]
    return p.Subscribe(rng.randint(1, 4), requests, some(rng, {**USER, "subscription_identifiers": [[200]]}))


def reason(rng, kind):
    return rng.choice(sorted(REASONS[kind.__name__.upper()])) if chance(rng, 0.2) else 0


def packet(rng, version):
    """Mostly what a connected client sends, and now and then what it must not."""
    weights = {p.Publish: 40, p.Subscribe: 18, p.Ack: 30, p.Unsubscribe: 6, p.Disconnect: 2, None: 4}
    [kind] = rng.choices(list(weights), list(weights.values()))
    if kind is p.Publish:
        return publish(rng)
    if kind is p.Subscribe:
        return subscribe(rng, version)
    if kind is p.Ack:
        kind = rng.choice([p.Puback, p.Pubrec, p.Pubrel, p.Pubcomp])
        return kind(rng.randint(1, 4), reason(rng, kind), some(rng, REPLY))
    if kind is p.Unsubscribe:
        return kind(rng.randint(1, 4), [interest(rng) for _ in range(rng.randint(1, 3))], some(rng, USER))
    if kind is p.Disconnect:
        return kind(reason(rng, kind), some(rng, {**REPLY, "session_expiry": EXPIRIES}))
    if chance(rng, 0.6):
        return p.Pingreq()
    answers = [kind(1, [reason(rng, kind)], some(rng, REPLY)) for kind in (p.Suback, p.Unsuback)]
    connack = p.Connack(reason(rng, p.Connack), False, some(rng, REPLY))
    return rng.choice([*answers, connack, p.Pingresp(), p.Auth(0x18), connect(rng, version)])


def mutated(rng, data):
    for _ in range(rng.choice([1, 1, 2, 4])):
        at = rng.randint(0, len(data))
        flipped = bytes(byte ^ 1 << rng.randrange(8) for byte in data[at : at + 1])
        new, replaced = rng.choice(
            [
                (flipped, 1),
                (bytes([rng.choice(EDGE_BYTES)]), 1),
                (rng.randbytes(rng.randint(1, 4)), 0),
                (data[at : at + rng.randint(1, 8)], 0),
                (b"", rng.choice([1, 2, len(data)])),
            ]
        )
        data = data[:at] + new + data[at + replaced :]
    return data


def frame(rng, packet, version, damage):
    """With the probability `damage`, it is mutated."""
    data = encode(packet, version)
    if not chance(rng, damage):
        return data
    if chance(rng, 0.3):
        return mutated(rng, data)
    # With its length put right, the damage gets past the framing and reaches the fields.
    start = next(at for at in range(1, 5) if data[at] < 0x80) + 1
    body = mutated(rng, data[start:])
    return data[:1] + varint(len(body)) + body


def split(rng, data):
    cuts = sorted({0, len(data), *(rng.randint(0, len(data)) for _ in range(rng.choice([0, 1, 3, 12])))})
    return [data[start:end] for start, end in pairwise(cuts)]
