"""The smart home of the oblivious-transfer paper (Hue, Sharma and Dricot), in the default mode."""

import random
from contextlib import ExitStack
from itertools import islice

from veilmq.client.batch.route import LoginOptions
from veilmq.client.blocking import PurposeClient
from veilmq.demo.stage import Checks, broker_login, scratch_folder
from veilmq.errors import Refused
from veilmq.sealed import Gap, Key, SealedAuthority, SealedPublisher, SealedSubscriber, Stream

ROOMS = "LivingRoom", "Kitchen", "Bedroom1", "Bedroom2"
TOPICS = [
    *(f"{room}/{sensor}" for room in ROOMS for sensor in ("Light", "Temperature")),
    *(f"{place}/MovementDetector" for place in ("Garden", "FrontDoor")),
]
INTERESTS = "Garden/MovementDetector", "Bedroom1/Light", "LivingRoom/Light"
MESSAGES = 24


def run(broker: str | None = None) -> None:
    checks, chance = Checks(), random.Random(1)
    sent = [_reading(chance.choice([*TOPICS, *INTERESTS * 3]), chance) for _ in range(MESSAGES)]
    with ExitStack() as stack:
        folder = scratch_folder(stack)
        url, username, password = broker_login(stack, broker)
        login: LoginOptions = {"username": username, "password": password}
        authority = SealedAuthority.create(url, folder / "home", TOPICS, **login)
        stream = Stream.load(folder / "home.stream")
        Key.new().save_pair(folder / "app")
        authority.grant(folder / "app.pub", *INTERESTS)
        onlooker = stack.enter_context(PurposeClient(url, username=username, password=password))
        onlooker.subscribe(stream.all_data)
        app = stack.enter_context(SealedSubscriber(url, stream, folder / "app.key", topics="#", **login))
        home = stack.enter_context(SealedPublisher(url, stream, folder / "home.key", **login))
        print(f"1. A home has {len(TOPICS)} topics. An app may read {', '.join(INTERESTS)}.")
        print("   The home greets it with one frame on each topic, and then sends its readings.\n")
        list(islice(onlooker.messages(timeout=10), len(TOPICS)))

        print(f"   {'THE HOME SENT':<37}{'THE APP GOT':<34}THE BROKER SAW")
        seen, got = [], []
        for topic, text in sent:
            home.publish(topic, text)
            [frame] = islice(onlooker.messages(timeout=10), 1)
            event = next(app.messages(timeout=10), None) if topic in INTERESTS else None
            seen.append(frame)
            if event and not isinstance(event, Gap):
                got.append((event.topic, event.text))
            read = " ".join(got[-1]) if event and got else "-"
            name, size = frame.topic.removeprefix(stream.prefix)[:15], len(frame.payload)
            print(f"   {f'{topic} {text}':<37}{read:<34}…{name}… {size} bytes {frame.payload[-6:].hex()}")

        print("\n2. What each of them learnt.")
        expected = [(topic, text) for topic, text in sent if topic in INTERESTS]
        checks.note(got == expected, f"the app got its {len(got)} readings, in order")
        checks.note(next(app.messages(timeout=0.2), None) is None, "it got none of the others")
        names = {one.topic for one in seen}
        checks.note(len(names) == MESSAGES, f"the broker saw {MESSAGES} names, and none twice")
        checks.note(len({len(one.payload) for one in seen}) == 1, "every frame had the same size")
        trace = b"".join(one.topic.encode() + one.payload for one in seen)
        leaked = any(word.encode() in trace for word in (*TOPICS, *ROOMS, "movement"))
        checks.note(not leaked, "no topic or reading was in them")

        print("\n3. The app is revoked.")
        authority.revoke("app")
        checks.note(authority.publisher_is_current(10), "the home seals with new keys")
        home.publish(INTERESTS[0], "movement")
        try:
            checks.note(False, f"the app got {list(app.messages(timeout=10))}")
        except Refused as refusal:
            checks.note(True, f"the app got nothing more, and was told: {refusal}")
    checks.conclude()


def _reading(topic: str, chance: random.Random) -> tuple[str, str]:
    if topic.endswith("Temperature"):
        return topic, f"{chance.uniform(17, 24):.1f}"
    return topic, chance.choice(["on", "off"] if topic.endswith("Light") else ["movement", "still"])
