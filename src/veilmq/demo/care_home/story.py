"""The demo's steps: an import, a handover, a withdrawal and an erasure, each followed by its checks."""

import json
import re
from collections.abc import Iterable
from contextlib import ExitStack

from veilmq.client.api import AdminClient, Api
from veilmq.client.blocking import PurposeClient
from veilmq.client.inbox import Message
from veilmq.demo.care_home import devices
from veilmq.demo.care_home.devices import HIDDEN, Reading, Room
from veilmq.demo.care_home.policy import POLICY
from veilmq.demo.stage import END, Checks, messages_until_end, throwaway_server
from veilmq.server.app import Server

PASSWORD = "only for this demo"
PSEUDONYM = re.compile(r"p-[0-9a-f]{16}")
BLE = "gw/+/status"


class Home:
    def __init__(self, server: Server, stack: ExitStack) -> None:
        self.checks = Checks()
        self.manager = AdminClient.local(server.folder.path)
        self.rooms = [Room(101, "annika", 61), Room(102, "bruno", 88), Room(103, "clara", 74)]
        self.consenting: set[str] = set()
        self.staff_got: list[Message] = []
        self.university_got: list[Message] = []
        self._server, self._stack = server, stack
        self._api = Api(server.addresses.http, server.folder.token(), print)
        self._api.call("POST", "policy/import", {"toml": POLICY})
        self._devices = self._log_in("devices", publish=["#"])
        self.staff = self._log_in("staff", subscribe=["#"], purposes=["care"])
        self.university = self._log_in("university", subscribe=["#"], purposes=["research"])
        for reader in self.staff, self.university:
            reader.subscribe("#")

    def _log_in(self, name: str, **rights: list[str]) -> PurposeClient:
        self._api.call("PUT", "users", {"name": name, "password": PASSWORD, **rights})
        client = PurposeClient(self._server.addresses.mqtt, username=name, password=PASSWORD)
        return self._stack.enter_context(client)

    def grant(self, resident: str) -> None:
        self.manager.grant(resident, "research")
        self.consenting.add(resident)

    def withdraw(self, resident: str) -> None:
        self.manager.withdraw(resident, "research")
        self.consenting.remove(resident)

    def pseudonyms_of(self, resident: str) -> set[str]:
        """The pseudonyms of a resident that the university has been given."""
        listed = self.manager.pseudonyms(resident, reader="university")
        return {one["pseudonym"] for one in listed if one["first_given"]}

    def collect(self) -> tuple[list[Message], list[Message]]:
        """Returns what staff and the university have got since the last call."""
        self._devices.publish(END)
        staff, university = messages_until_end(self.staff), messages_until_end(self.university)
        self.staff_got += staff
        self.university_got += university
        return staff, university

    def report(self) -> list[Message]:
        """Has every device report, and checks what both readers get. Returns the university's share."""
        samples = list(devices.traffic(self.rooms, self.consenting))
        for topic, payload in (one.sent for one in samples):
            self._devices.publish(topic, payload, retain=topic.startswith("gw/"))
        staff, university = self.collect()
        self.checks.note(
            [(one.topic, one.text) for one in staff] == [one.sent for one in samples],
            f"staff got {len(staff)} of {len(samples)} messages, unchanged",
        )
        names = " and ".join(sorted(self.consenting))
        self.checks.note(
            list(map(_masked, university)) == [one.coarse for one in samples if one.coarse],
            f"the university got {len(university)}, with only the coarse readings of {names}",
        )
        return university


def run() -> None:
    with throwaway_server() as server, ExitStack() as stack:
        home = Home(server, stack)
        first = _open_the_study(home)
        private = [name for room in home.rooms for name in room.identifiers()]
        _hand_over(home, first)
        _withdraw(home)
        _erase(home)
        _search(home, [*private, *(room.resident for room in home.rooms)])
    home.checks.conclude()


def _open_the_study(home: Home) -> list[Message]:
    print(
        "1. A spreadsheet says whose devices they are. annika and clara consent to research, bruno does not."
    )
    home.manager.import_bindings(devices.spreadsheet(home.rooms))
    bound, listed = len(home.manager.bindings()), sum(len(list(room.rows())) for room in home.rooms)
    home.checks.note(bound == listed, f"{bound} topics and devices are bound")
    home.grant("annika")
    home.grant("clara")
    got = home.report()
    print("   Of annika, the university got:")
    hers = home.pseudonyms_of("annika")
    for message in got:
        if hers & _pseudonyms_in([message]):
            print(f"     {message.topic} {message.text}")
    return got


def _hand_over(home: Home, before: list[Message]) -> None:
    print("\n2. clara moves out. doris gets her room and her devices, and consents.")
    home.manager.handover("clara", to="doris")
    home.rooms[-1] = Room(103, "doris", 97)
    home.consenting.remove("clara")
    home.grant("doris")
    earlier, later = _pseudonyms_in(before), _pseudonyms_in(home.report())
    annika, clara, doris = map(home.pseudonyms_of, ("annika", "clara", "doris"))
    home.checks.note(bool(annika) and annika <= earlier & later, f"annika keeps her {len(annika)} pseudonyms")
    home.checks.note(
        bool(doris) and (earlier - later, later - earlier) == (clara, doris),
        f"the same devices have {len(doris)} new pseudonyms for doris",
    )


def _withdraw(home: Home) -> None:
    print("\n3. annika withdraws. Her wristband still reports through the BLE gateway, with everyone else's.")
    home.withdraw("annika")
    home.university.subscribe(BLE)
    _, retained = home.collect()
    for kind, got in ("retained", retained), ("next", home.report()):
        pulses = _pulses_in(got)
        home.checks.note(pulses == [100], f"the {kind} array carries only doris's rounded pulse: {pulses}")
    [line] = home.manager.report(subject="annika", purpose="research", since="withdrawal")
    text = f"the audit says of annika since then: delivered {line['delivered']}, withheld {line['withheld']}"
    home.checks.note(line["delivered"] == 0 < line["withheld"], text)


def _erase(home: Home) -> None:
    print("\n4. annika asks to be erased.")
    hers = home.pseudonyms_of("annika")
    home.manager.erase("annika")
    staff, university = ([json.loads(one.text) for one in got] for got in home.collect())
    home.checks.note(
        [("topics" in one, "subject" in one) for one in staff] == [(True, False)],
        "the notice to staff has her topics, and not her id",
    )
    told = [
        (one.keys() & {"subject", "topics", "devices"}, set(one.get("pseudonyms", ()))) for one in university
    ]
    home.checks.note(
        told == [(set(), hers)], f"the notice to the university has only her {len(hers)} pseudonyms"
    )
    home.staff.subscribe(BLE)
    pulses = _pulses_in(home.collect()[0])
    home.checks.note(pulses == [88, 97, 112], f"staff still get the others' retained pulses: {pulses}")


def _search(home: Home, identifiers: list[str]) -> None:
    print("\n5. Search all that was delivered for names, rooms, hardware ids, places and exact times.")
    shared = devices.GATEWAY, devices.VISITOR, devices.LORA_GATEWAY, str(devices.LATITUDE)
    private = {word.lower() for word in (*identifiers, *shared, *devices.EXACT_TIMES)}
    for_staff, for_university = _found(private, home.staff_got), _found(private, home.university_got)
    home.checks.note(for_staff == private, f"staff got {len(for_staff)} of these {len(private)}")
    home.checks.note(not for_university, f"the university got {', '.join(sorted(for_university)) or 'none'}")


def _masked(message: Message) -> Reading:
    return Reading(PSEUDONYM.sub(HIDDEN, message.topic), PSEUDONYM.sub(HIDDEN, message.text))


def _text_of(messages: Iterable[Message]) -> str:
    return "\n".join(f"{one.topic} {one.text} {one.user_properties}" for one in messages)


def _pseudonyms_in(messages: Iterable[Message]) -> set[str]:
    return set(PSEUDONYM.findall(_text_of(messages)))


def _found(words: set[str], messages: Iterable[Message]) -> set[str]:
    text = _text_of(messages).lower()
    return {word for word in words if word in text}


def _pulses_in(messages: Iterable[Message]) -> list[int]:
    arrays = (json.loads(one.text) for one in messages if one.topic.startswith("gw/"))
    return [record["pulse"] for array in arrays for record in array if "pulse" in record]
