"""Valid packets of every kind, with every property that each may carry."""

from functools import cache

from hypothesis import strategies as st

from veilmq.mqtt import packets as p
from veilmq.mqtt.codes import OLD_CONNACK_CODES, REASONS, Version

text = st.text(st.characters(codec="utf-8", exclude_characters="\0"), max_size=8)
name = st.text(st.characters(codec="utf-8", exclude_categories=["Cc", "Cn"]), max_size=8)
topic = st.text("ab/$ü€", min_size=1, max_size=8)
binary = st.binary(max_size=8) | st.sampled_from([b"x" * 130, b"y" * 16400])
flag, uint16, uint32 = st.integers(0, 1), st.integers(0, 0xFFFF), st.integers(0, 0xFFFF_FFFF)
packet_id, identifier, qos = st.integers(1, 0xFFFF), st.integers(1, 268_435_455), st.integers(0, 2)

USER = {"user_properties": st.lists(st.tuples(text, text), min_size=1, max_size=3)}
REPLY = {**USER, "reason_string": text}
MESSAGE = {
    **USER,
    "payload_format": flag,
    "message_expiry": uint32,
    "content_type": text,
    "response_topic": topic,
    "correlation_data": st.binary(max_size=8),
}
OPENING = {
    "session_expiry": uint32,
    "receive_maximum": packet_id,
    "topic_alias_maximum": uint16,
    "maximum_packet_size": uint32.filter(bool),
}
AUTHENTICATION = {"authentication_method": text, "authentication_data": st.binary(max_size=8)}
CONNECT = {
    **USER,
    **OPENING,
    **AUTHENTICATION,
    "request_problem_information": flag,
    "request_response_information": flag,
}
CONNACK = {
    **REPLY,
    **OPENING,
    **AUTHENTICATION,
    **dict.fromkeys(["assigned_client_id", "response_information", "server_reference"], text),
    **dict.fromkeys(["maximum_qos", "retain_available", "wildcards_available"], flag),
    **dict.fromkeys(["subscription_identifiers_available", "shared_subscriptions_available"], flag),
    "server_keep_alive": uint16,
}


def properties(version, choices):
    found = st.fixed_dictionaries({}, optional=choices if version is Version.V5 else {})
    return found.filter(lambda some: "authentication_data" not in some or "authentication_method" in some)


@st.composite
def publishes(draw, version):
    level = draw(qos)
    hop = {"topic_alias": packet_id, "subscription_identifiers": st.lists(identifier, min_size=1, max_size=2)}
    dup, number = (draw(st.booleans()), draw(packet_id)) if level else (False, 0)
    found = draw(properties(version, {**MESSAGE, **hop}))
    return p.Publish(draw(topic), draw(binary), level, draw(st.booleans()), dup, number, found)


@st.composite
def connects(draw, version):
    will_properties = properties(version, {**MESSAGE, "will_delay": uint32})
    will = st.builds(p.Publish, topic, binary, qos, st.booleans(), properties=will_properties)
    username = draw(st.none() | name)
    password = draw(st.none() | binary) if username is not None or version is Version.V5 else None
    opening = draw(name), version, draw(st.booleans()), draw(uint16), username, password
    return p.Connect(*opening, draw(st.none() | will), draw(properties(version, CONNECT)))


@cache
def packets(version):
    v5 = version is Version.V5

    def reasons(name, older=(0,)):
        return st.sampled_from(sorted(REASONS[name]) if v5 else list(older))

    def some(choices):
        return properties(version, choices)

    older_options = qos.map(p.Options)
    options = st.builds(p.Options, qos, st.booleans(), st.booleans(), qos) if v5 else older_options
    one_identifier = {"subscription_identifiers": st.lists(identifier, min_size=1, max_size=1)}
    acks = [p.Puback, p.Pubrec, p.Pubrel, p.Pubcomp]
    return st.one_of(
        publishes(version),
        connects(version),
        st.builds(p.Connack, reasons("CONNACK", OLD_CONNACK_CODES), st.just(False), some(CONNACK)),
        *(st.builds(kind, packet_id, reasons(kind.__name__.upper()), some(REPLY)) for kind in acks),
        st.builds(
            p.Subscribe,
            packet_id,
            st.lists(st.tuples(topic, options), min_size=1),
            some(USER | one_identifier),
        ),
        st.builds(p.Suback, packet_id, st.lists(reasons("SUBACK", [0, 1, 2, 0x80]), min_size=1), some(REPLY)),
        st.builds(p.Unsubscribe, packet_id, st.lists(topic, min_size=1), some(USER)),
        st.builds(
            p.Unsuback, packet_id, st.lists(reasons("UNSUBACK"), min_size=v5, max_size=3 * v5), some(REPLY)
        ),
        st.builds(p.Pingreq),
        st.builds(p.Pingresp),
        st.builds(
            p.Disconnect,
            reasons("DISCONNECT"),
            some({**REPLY, "session_expiry": uint32, "server_reference": text}),
        ),
        st.builds(p.Auth, reasons("AUTH"), some(REPLY | AUTHENTICATION)) if v5 else st.nothing(),
    )


versions = st.sampled_from(Version)
