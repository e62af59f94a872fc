from contextlib import closing
from functools import cached_property

from tests.support.raw import MARKER, Raw, texts
from veilmq.config.settings import Settings
from veilmq.server.app import running

PLAIN_TOPICS = {"publish": ["#"], "subscribe": ["#"]}
"""Anonymous rights under which a `$` topic is an easy way to be refused."""


class Reachable:
    """What tests do with a server, wherever it runs. It needs `url` and `cleanup`."""

    @property
    def port(self):
        return int(self.url.rpartition(":")[2])

    def socket(self, version=5):
        return self.cleanup.enter_context(closing(Raw(self.port, version)))

    def client(self, client_id="", version=5, **options):
        client = self.socket(version).connect(client_id, **options)
        assert client.connack.reason == 0, client.connack
        return client

    def reader(self, *filters, client_id="", version=5, qos=1, **options):
        client = self.client(client_id, version, **options)
        assert all(code < 0x80 for code in client.subscribe(*filters, MARKER, qos=qos)), client.suback
        return client

    @cached_property
    def operator(self):
        return self.client()

    def publish(self, topic, payload="", **options):
        answer = self.operator.publish(topic, payload, **options)
        assert answer is None or answer.reason < 0x80, answer

    def reserve(self, topic_filter, purposes):
        self.publish(f"!RESERVE/{topic_filter.replace('#', 'HASH').replace('+', 'PLUS')}{{{purposes}}}")

    def messages(self, *readers):
        """All that each reader has been sent so far."""
        self.publish(MARKER, qos=2)
        received = [reader.until_marker() for reader in readers]
        return received[0] if len(readers) == 1 else received

    def received(self, *readers):
        messages = self.messages(*readers)
        return texts(messages) if len(readers) == 1 else [texts(each) for each in messages]


class Gateway(Reachable):
    def __init__(self, cleanup, anonymous=PLAIN_TOPICS, **settings):
        self.cleanup = cleanup
        self.server = cleanup.enter_context(
            running(Settings(**{"port": 0, "http_port": 0, **settings, "anonymous": anonymous}))
        )
        self.url = self.server.addresses.mqtt
        self.data = self.server.folder.path
