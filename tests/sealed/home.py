"""A stream with real clients, and its files in one folder."""

from itertools import islice

from tests.support.waiting import DEADLINE
from veilmq.sealed import Gap, Key, SealedAuthority, SealedPublisher, SealedSubscriber, Stream

TOPICS = ["kitchen/light", "kitchen/heat", "door", "garden/1", "garden/2", "garden/3"]


class Home:
    def __init__(self, url, folder, cleanup, mode="fast", login=None, **settings):
        self.url, self.folder, self._cleanup, self._login = url, folder, cleanup, login or {}
        settings = {"beacon": 0.2, "tick": 0.01 if mode == "paced" else None, **settings}
        self.authority = SealedAuthority.create(
            url, folder / "home", TOPICS, mode=mode, settings=settings, accept_weak=True, **self._login
        )
        self.stream = Stream.load(folder / "home.stream")

    def grant(self, name, *filters, **options):
        if not (self.folder / f"{name}.key").exists():
            Key.new().save_pair(self.folder / name)
        return self.authority.grant(self.folder / f"{name}.pub", *filters, **options)

    def publisher(self, **options):
        return SealedPublisher(self.url, self.stream, self.folder / "home.key", **{**self._login, **options})

    def subscriber(self, name, topics="#", **options):
        key = self.folder / f"{name}.key"
        return SealedSubscriber(self.url, self.stream, key, topics=topics, **{**self._login, **options})

    def running(self, client):
        return self._cleanup.enter_context(client)


def taken(subscriber, count):
    events = islice(subscriber.messages(timeout=DEADLINE), count)
    return [(one.topic, "gap" if isinstance(one, Gap) else one.payload) for one in events]
