"""A gateway that still has its lease may be one change behind the gateway that stamped a message."""

from contextlib import closing
from urllib.parse import urlsplit

import pytest

from tests.support.raw import Raw
from tests.support.waiting import eventually
from tests.support.ward import Ward

pytestmark = pytest.mark.cluster


@pytest.mark.parametrize("kind", ["message", "will"])
def test_a_stamp_from_a_gateway_that_is_ahead_waits_for_the_change(start, upstream, meanwhile, kind):
    nodes = start(2)
    ahead, behind = Ward(nodes[0]).with_purposes(), Ward(nodes[1])
    ahead.bind("ann")
    ahead.admin.grant("bob", "research")
    sensor = ahead.device("beds/7/state", "alarm")
    ahead.unbind("ann")
    reader, witness = (one.reader_for("care" if kind == "will" else "research") for one in (behind, ahead))
    with closing(Raw(urlsplit(upstream()).port)) as outsider:  # Version 1 proves no revision.
        stamp = f'{{"v":1,"by":"","rev":{1 << 61},"open":false}}'
        outsider.connect().publish("beds/8", user_properties=[("veilmq", stamp)])
    assert ahead.received(reader, witness) == [[], []]

    nodes[1].leave("silence")
    binding = meanwhile(ahead.bind, "bob")
    eventually(lambda: ahead.api("GET", "subjects/bindings"))
    if kind == "will":
        ahead.die(sensor)
    else:
        ahead.publish("beds/7/pulse", "alarm")
    assert ahead.received(witness) == ["alarm"]
    reader.ping()
    assert not reader.set_aside
    nodes[1].come_back()
    binding.result()
    assert ahead.received(reader) == ["alarm"]
