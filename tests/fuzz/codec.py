"""Damaged streams: the decoder gives packets or a `Violation`, the same however the bytes are split."""

from tests.fuzz import inputs
from veilmq.mqtt.codes import Version, Violation
from veilmq.mqtt.encode import encode
from veilmq.mqtt.packets import Connect
from veilmq.mqtt.stream import Decoder

LIMIT = 1 << 22


def generate(rng):
    version, as_server = rng.choice(list(Version)), inputs.chance(rng, 0.5)
    packets = [inputs.connect(rng, version)] if as_server else []
    packets += [inputs.packet(rng, version) for _ in range(rng.randint(1, 4))]
    stream = b"".join(inputs.frame(rng, packet, version, damage=0.3) for packet in packets)
    return None if as_server else version, inputs.split(rng, stream)


def check(case):
    version, chunks = case
    packets, spoken, fault = whole = read(version, [b"".join(chunks)])
    assert read(version, chunks) == whole, "the split changed the result"
    for packet in packets:
        again = encode(packet, packet.version if isinstance(packet, Connect) else spoken)
        assert read(spoken, [again]) == ([packet], spoken, None), "what was accepted does not read back"
    return {"packets": len(packets), "violations": bool(fault)}


def read(version, chunks):
    decoder, packets, fault = Decoder(LIMIT, version), [], None
    try:
        for chunk in chunks:
            for packet in decoder.feed(chunk):
                packets.append(packet)
    except Violation as violation:
        fault = violation.code, violation.text
    return packets, decoder.version, fault
