"""A privacy officer's questions: did anything follow the withdrawal, who had the data, and is it gone?"""

import json
from contextlib import ExitStack
from typing import Any

from veilmq.client.api import AdminClient, Api
from veilmq.client.blocking import PurposeClient
from veilmq.demo.stage import END, Checks, received, throwaway_server

DRIVER = "annika"
TOPIC = f"fleet/{DRIVER}/position"
PASSWORD = "only for this demo"
READERS = {"accounts": "billing", "university": "research", "adverts": "marketing", "ambulance": "rescue"}
POLICY = """
version = 1
templates = ["fleet/{subject}/#"]
purposes = [{ path = "billing", basis = "contract" }, { path = "rescue", basis = "vital-interests" },
            { path = "research" }, { path = "marketing" }]

[[views]]
filter = "fleet/+/position"
purpose = "billing"
keep = ["km"]

[[views]]
filter = "fleet/+/position"
purpose = "research"
drop = ["km"]
round = { lat = 2, lon = 2 }
every = 60
"""


def run() -> None:
    checks = Checks()
    with throwaway_server() as server, ExitStack() as stack:
        api = Api(server.addresses.http, server.folder.token(), print)
        officer = AdminClient.local(server.folder.path)
        api.call("POST", "policy/import", {"toml": POLICY})

        def log_in(name: str, **rights: list[str]) -> PurposeClient:
            api.call("PUT", "users", {"name": name, "password": PASSWORD, **rights})
            return stack.enter_context(PurposeClient(server.addresses.mqtt, username=name, password=PASSWORD))

        car = log_in("car", publish=["#"])
        readers = {
            name: log_in(name, subscribe=["#"], purposes=[purpose]) for name, purpose in READERS.items()
        }
        for name, reader in readers.items():
            for topic_filter in ("fleet/#", END, f"veilmq/notices/{name}"):
                reader.subscribe(topic_filter)

        def drive(position: dict[str, float], **expected: Any) -> None:
            print(f"   The car publishes {json.dumps(position)}")
            car.publish(TOPIC, json.dumps(position), retain=True)
            car.publish(END)
            for name, reader in readers.items():
                got = received(reader)
                held = list(map(json.loads, got)) == ([expected[name]] if name in expected else [])
                checks.note(held, f"{f'{name} ({READERS[name]})':<23}got {', '.join(got) or 'nothing'}")

        print(f"1. {DRIVER} consents to research and marketing. Billing and rescue need no consent.")
        officer.grant(DRIVER, "research")
        officer.grant(DRIVER, "marketing")
        first = {"lat": 52.52437, "lon": 13.41053, "km": 12}
        second = {"lat": 52.53118, "lon": 13.38492, "km": 14}
        rounded = {"lat": 52.52, "lon": 13.41}
        drive(first, accounts={"km": 12}, university=rounded, adverts=first, ambulance=first)
        print("\n2. She withdraws from marketing. Research has had its one message for this minute.")
        officer.withdraw(DRIVER, "marketing")
        drive(second, accounts={"km": 14}, ambulance=second)
        _answer_questions(checks, officer)

        print('\n5. "Erase it."')
        receipt = officer.erase(DRIVER)
        checks.note(receipt["messages"] == 1, f"retained messages removed: {receipt['messages']}")
        car.publish(END)
        told = [name for name, reader in readers.items() if DRIVER in "".join(received(reader))]
        checks.note(told == list(READERS), f"readers who got a notice: {', '.join(told)}")
        personal = DRIVER.encode(), str(second["lat"]).encode()
        files = [path for path in server.folder.path.rglob("*") if path.is_file()]
        traces = [path for path in files if any(word in path.read_bytes() for word in personal)]
        checks.note(
            not traces, f"of {len(files)} files in the data folder, {len(traces)} hold her id or position"
        )
        checks.note(api.call("GET", "audit/verify")["intact"], "the audit still verifies")
    checks.conclude()


def _answer_questions(checks: Checks, officer: AdminClient) -> None:
    print('\n3. "Did anything reach marketing after that?"')
    [line] = officer.report(subject=DRIVER, purpose="marketing", since="withdrawal")
    delivered, withheld = line["delivered"], line["withheld"]
    text = f"the audit says: delivered {delivered}, withheld {withheld}"
    checks.note(delivered == 0 and withheld == 1, text)
    print('\n4. "Who has had her data?"')
    expected = {"accounts": 2, "university": 1, "adverts": 1, "ambulance": 2}
    for line in officer.report(subject=DRIVER):
        text = f"{line['reader']:<11}for {line['purpose']:<10}messages: {line['delivered']}"
        checks.note(line["delivered"] == expected[line["reader"]], text)
