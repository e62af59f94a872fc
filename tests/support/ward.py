"""An open server with beds for topics, and all the ways in which a broker keeps a message."""

import socket
import time
from contextlib import ExitStack, redirect_stdout
from datetime import UTC, datetime
from io import StringIO
from itertools import count

from tests.support.fleet import Fleet
from tests.support.gateway import Gateway
from tests.support.site import Site
from veilmq import AdminClient
from veilmq.cli import app
from veilmq.mqtt import packets as p

BED = "beds/7/#"
NOTHING = {"queued": [], "retained": []}


def in_seconds(seconds):
    return datetime.fromtimestamp(time.time() + seconds, UTC).isoformat()


def all_of(*texts):
    """What `Ward.kept` gives if the message and the will of each `Ward.leave` with these texts arrive."""
    both = sorted(one for text in texts for one in (text, f"{text}, will"))
    return {"queued": both, "retained": both}


class Ward(Fleet):
    """`care` rests on a contract, `stats` on legitimate interests, and any other purpose on consent."""

    def __init__(self, server):
        Site.__init__(self, server)
        self.admin = AdminClient.local(self.data)
        self._numbers = count()

    @classmethod
    def started(cls, cleanup, **settings):
        """One that `stop` can end before the test does."""
        return cls(Gateway(cleanup.enter_context(ExitStack()), **settings))

    def stop(self):
        self.cleanup.close()

    def with_purposes(self):
        self.purpose("care", "contract")
        self.purpose("stats", "legitimate-interests")
        return self

    def command(self, *words):
        """Gives what it prints. It runs in this process, as a new one takes longer than most tests."""
        with redirect_stdout(StringIO()) as printed:
            app([*map(str, words), "--data", str(self.data)], exit_on_error=False, print_error=False)
        return printed.getvalue()

    def template(self, template):
        self.api("PUT", "subjects/templates", {"template": template})

    def bind(self, subject, topic_filter=BED, **dates):
        return self.api("PUT", "subjects/bindings", {"subject": subject, "filter": topic_filter, **dates})

    def unbind(self, subject, topic_filter=BED, **options):
        self.api("DELETE", "subjects/bindings", subject=subject, filter=topic_filter, **options)

    def reader_for(self, purpose, **options):
        return self.reader(f"!AP/beds/HASH{{{purpose}}}" if purpose else "beds/#", **options)

    def queue_for(self, *purposes):
        for purpose in purposes:
            self.reader_for(purpose, client_id=f"away {purpose}", persistent=True).disconnect()

    def device(self, topic, will, qos=1, retain=False, **options):
        return self.client(will=p.Publish(topic, will.encode(), qos, retain), **options)

    def die(self, device):
        """The round trip gives a remote broker the time to read the connection to its end."""
        device.socket.shutdown(socket.SHUT_WR)
        device.closing_reason()
        self.publish("elsewhere", qos=2)

    def leave(self, place, text, will=None):
        """Leaves a message and a will below the place, both retained and queued."""
        number = next(self._numbers)
        self.die(self.device(f"{place}/state{number}", will or f"{text}, will", retain=True))
        self.publish(f"{place}/pulse{number}", text, retain=True)  # Its PUBACK means that both are on disk.

    def queued(self, purpose):
        returned = self.client(f"away {purpose}", persistent=True)
        assert returned.connack.session_present
        found = self.received(returned)
        returned.disconnect()
        return sorted(found)

    def retained(self, purpose):
        reader = self.reader_for(purpose)
        found = self.received(reader)
        reader.disconnect()
        return sorted(found)

    def kept(self, purpose):
        """It empties the purpose's queue."""
        return {"queued": self.queued(purpose), "retained": self.retained(purpose)}

    def received(self, *readers):
        """A marker of an earlier call may be in a queue, so each call has its own."""
        marker = str(next(self._numbers) + time.time_ns())
        self.publish("marker", marker, qos=2)
        found = [list(_texts_before(reader, marker)) for reader in readers]
        return found[0] if len(readers) == 1 else found

    def audited(self):
        return [entry["kind"] for entry in self.api("GET", "audit/log", limit=1000)]

    def is_intact(self):
        return self.api("GET", "audit/verify")["intact"]


class ClosedWard(Ward):
    """It has users. Its readers and devices log in as `staff`, whom the test has to add."""

    operator = Site.operator

    def client(self, client_id="", version=5, **options):
        return self.login("staff", client_id=client_id, version=version, **options)


def _texts_before(reader, marker):
    while (text := (message := reader.message()).payload.decode()) != marker:
        if message.topic != "marker":
            yield text
