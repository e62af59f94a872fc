"""The heating company of the Bloom-filter policy paper (Duan, Zhang, Chen, Wang, Cheng and Chen, 2016)."""

from contextlib import ExitStack
from itertools import islice

from veilmq.blind import BlindAuthority, BlindPublisher, BlindSubscriber, Event, Key
from veilmq.client.blocking import PurposeClient
from veilmq.demo.stage import END, Checks, received, scratch_folder, throwaway_server
from veilmq.server.app import Server

TYPES: dict[str, tuple[str, dict[str, object]]] = {
    "heat/a/17": ('type = "individual" and consumer = 17', {"class": "individual", "consumer": 17}),
    "heat/a/18": ('type = "individual" and consumer = 18', {"class": "individual", "consumer": 18}),
    "heat/b/1": ('type = "company" and service = "datamining"', {"class": "statistics", "period": "monthly"}),
    "heat/b/2": ('type = "company" and service = "datamining"', {"class": "statistics", "period": "hourly"}),
}
MEMBERS: dict[str, tuple[dict[str, object], str]] = {
    "home 17": ({"type": "individual", "consumer": 17}, ""),
    "home 18": ({"type": "individual", "consumer": 18}, ""),
    "the data miner": ({"type": "company", "service": "datamining"}, 'period != "hourly"'),
    "an advertiser": ({"type": "company", "service": "advertising"}, ""),
}
READINGS = dict(zip(TYPES, ["41 kWh", "37 kWh", "9,120 MWh", "13 MWh"], strict=True))
SECRETS = "individual", "datamining", "advertising", "statistics", "monthly"


def run() -> None:
    checks = Checks()
    with ExitStack() as stack:
        folder = scratch_folder(stack)
        server = stack.enter_context(throwaway_server())
        url, scope = server.addresses.mqtt, folder / "jingfang.scope"
        authority = BlindAuthority.create(url, folder / "jingfang")
        print("1. JingFang heats homes. It says who may read each type of event.")
        for topic, (policy, attributes) in TYPES.items():
            authority.put_type(topic, policy=policy, attributes=attributes)
            print(f"   {topic:<10} {policy}")
        readers = {}
        for name, (attributes, accept) in MEMBERS.items():
            authority.grant((key := Key.new()).public, attributes, name=name, accept=accept)
            readers[name] = stack.enter_context(BlindSubscriber(url, scope, key))
            readers[name].subscribe("heat/#")
        stranger = stack.enter_context(PurposeClient(url))
        for topic_filter in ("heat/#", END):
            stranger.subscribe(topic_filter)
        publisher = stack.enter_context(BlindPublisher(url, scope, folder / "jingfang.key"))

        def expect(*readings: str | None) -> None:
            for topic, reading in READINGS.items():
                publisher.publish(topic, reading)
            for (name, reader), due in zip(readers.items(), readings, strict=True):
                got = [f"{one.topic} {one.text}" for one in _all_that_came(reader, expected=bool(due))]
                wanted = [f"{due} {READINGS[due]}"] if due else []
                checks.note(got == wanted and not reader.dropped, f"{name} got {', '.join(got) or 'nothing'}")

        print(f"\n2. It publishes one of each. The data miner accepts only {MEMBERS['the data miner'][1]}.")
        expect("heat/a/17", "heat/a/18", "heat/b/1", None)
        stranger.publish(END)
        checks.note(not received(stranger), "a client with no credential got nothing")

        print("\n3. Home 18 moves away and is revoked. Every alias changes, and so does its key.")
        authority.revoke("home 18")
        expect("heat/a/17", None, "heat/b/1", None)

        print("\n4. What the gateway holds: filters of 4,096 bits, here from their start.")
        _show_gateway(server)
        stored = b"".join(path.read_bytes() for path in server.folder.path.rglob("*") if path.is_file())
        checks.note(not any(word.encode() in stored for word in SECRETS), "no attribute is in its files")
    checks.conclude()


def _all_that_came(reader: BlindSubscriber, *, expected: bool) -> list[Event]:
    return [*islice(reader.messages(timeout=10), expected), *reader.messages(timeout=0.1)]


def _show_gateway(server: Server) -> None:
    [charter] = server.policy.matcher.scope_policies.values()
    for one in charter.types:
        print(f"   {one.filter:<14} needs {one.needs[0][:28].hex()}…")
    for holder, found in server.policy.matcher.holder_credentials[charter.scope].items():
        credentials = found[charter.epoch].credentials
        shown = f"{credentials[0].filters[0][:28].hex()}…" if credentials else "nothing"
        print(f"   key {holder[:4].hex()}…  has   {shown}")
