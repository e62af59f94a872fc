"""A scope with a running publisher."""

from itertools import islice

from tests.support.raw import MARKER
from tests.support.waiting import DEADLINE
from veilmq.blind import BlindAuthority, BlindPublisher, BlindSubscriber, Key
from veilmq.blind.commands import proof
from veilmq.policy.wire.syntax import CHALLENGE

OPERATORS = 'role = "operator"'
TELEMETRY = {"class": "telemetry"}


class Plant:
    def __init__(self, server, folder, url=None, topics="heat/#", **login):
        self.server, self.url, self.folder, self.keys = server, url or server.url, folder, {}
        self.authority = BlindAuthority.create(self.url, folder / "plant", **login)
        self.authority.put_type(topics, policy=OPERATORS, attributes=TELEMETRY)
        self._login = login
        self.start_publisher()

    def start_publisher(self):
        publisher = BlindPublisher(
            self.url, self.folder / "plant.scope", self.folder / "plant.key", **self._login
        )
        self.publish = self.server.cleanup.enter_context(publisher).publish

    def grant(self, name, *, lifetime=None, accept=None, **attributes):
        key = self.keys.setdefault(name, Key.new())
        self.authority.grant(key.public, attributes, name=name, lifetime=lifetime, accept=accept)

    def subscriber(self, name, **options):
        return BlindSubscriber(self.url, self.folder / "plant.scope", self.keys[name], **options)

    def reading(self, name, topics="heat/#", **options):
        reader = self.server.cleanup.enter_context(self.subscriber(name, **options))
        reader.subscribe(topics)
        return reader

    def raw(self, name, topics="heat/#", **options):
        """It shows what the gateway lets through, whatever the keys would open."""
        client = self.server.client(name, **options)
        client.publish(CHALLENGE, "", qos=0)
        assert client.publish(CHALLENGE, proof(self.keys[name], client.message().payload)).reason == 0
        client.subscribe(topics, MARKER)
        return client

    def passed(self, *clients):
        counts = self.server.messages(*clients)
        return len(counts) if len(clients) == 1 else [len(one) for one in counts]


def texts(reader, count):
    return [event.text for event in islice(reader.messages(timeout=DEADLINE), count)]
