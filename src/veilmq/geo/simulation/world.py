"""One run: hands messages between sources, clients and the real backend, with no delay and no loss."""

from collections.abc import Sequence
from random import Random
from typing import NamedTuple

import numpy as np
from msgspec import json

from veilmq.errors import VeilmqError
from veilmq.geo import wire
from veilmq.geo.backend import Backend, Message
from veilmq.geo.simulation.client import Client, Lesson
from veilmq.geo.simulation.metrics import Oracle, Tally
from veilmq.geo.simulation.scenario import Person, Scenario, Scheme, Source, on_earth, populate
from veilmq.geo.state import Forgetful, Settings


class Outcome(NamedTuple):
    metrics: dict[str, float]
    lessons: list[Lesson]


def run(scenario: Scenario, seed: str) -> Outcome:
    sources, people = populate(scenario, seed)
    by_topic = [[one for one in sources if one.topic == topic] for topic in range(scenario.topics)]
    oracles, tally = [Oracle(scenario, some) for some in by_topic], Tally()
    if scenario.scheme is Scheme.PLAIN:
        return _broadcast(people, oracles, tally)
    clients = [
        Client(str(number), person, scenario, Random(f"{seed}/client/{number}"), tally)
        for number, person in enumerate(people)
    ]
    published = _exchange(scenario, by_topic, clients)
    for client in clients:
        oracle = oracles[client.person.topic]
        received, delivered = (
            np.array(notices, dtype=np.int64).reshape(-1, 3)
            for notices in (client.received, client.delivered)
        )
        oracle.mark(oracle.inside(client.person.track), received, delivered, tally)
    # Each message has one reader, so it passes the broker twice: in and out.
    counts = {"RN": sum(len(client.received) for client in clients), "broker_messages": 2 * published}
    return Outcome({**counts, **tally.means()}, [one for client in clients for one in client.lessons])


def _broadcast(people: Sequence[Person], oracles: Sequence[Oracle], tally: Tally) -> Outcome:
    for person in people:
        oracle = oracles[person.topic]
        oracle.mark(oracle.inside(person.track), oracle.published, oracle.published, tally)
    received = sum(len(oracles[person.topic].published) for person in people)
    published = sum(len(oracle.published) for oracle in oracles)
    return Outcome({"RN": received, "broker_messages": published + received, **tally.means()}, [])


def _exchange(scenario: Scenario, by_topic: Sequence[Sequence[Source]], clients: Sequence[Client]) -> int:
    """Gives how many messages were published."""
    backend, named = Backend(Settings(), Forgetful()), {client.name: client for client in clients}
    reporting: list[list[Client]] = [[] for _ in range(scenario.report_period)]
    for client in clients:
        reporting[client.person.phase].append(client)
    publishing: list[list[tuple[int, Source]]] = [[] for _ in range(scenario.content_period)]
    for sources in by_topic:
        for place, source in enumerate(sources):
            publishing[source.phase].append((place, source))

    def send(messages: list[Message], now: int) -> int:
        answers = backend.handle(messages, now) if messages else []
        for address, payload in answers:
            _, name, topic = address.split("/")
            if topic == wire.ERROR:
                raise VeilmqError(f"the backend refused a simulated message: {payload.decode()}")
            named[name].receive(topic, payload, now)
        return len(messages) + len(answers)

    published = send([client.interest() for client in clients], 0)
    for now in range(scenario.duration):
        content, phase = divmod(now, scenario.content_period)
        published += send([_fence(*one, scenario.radius, content) for one in publishing[phase]], now)
        published += send([client.report(now) for client in reporting[now % scenario.report_period]], now)
    return published


def _fence(place: int, source: Source, radius: float, content: int) -> Message:
    lat, lon = on_earth(source.place)
    region = {"type": "Point", "coordinates": [lon, lat], "radius": radius}
    body = {"id": place, "topic": str(source.topic), "content": content, "region": region}
    return f"{wire.FENCES}/{source.topic}-{place}", json.encode(body)
