"""The whole cluster under traffic and flipping consent, while one part after another fails."""

from collections import Counter
from contextlib import closing
from pathlib import Path

import pytest

from tests.cluster.nodes import Node, launcher, readiness
from tests.cluster.relay import Relay
from tests.cluster.traffic import Traffic
from tests.support.waiting import absent
from tools.cluster.processes import Missing
from tools.cluster.whole import Cluster

pytestmark = [pytest.mark.cluster, pytest.mark.xdist_group("rabbitmq"), pytest.mark.timeout(600)]

WITH_A_LEASE_THAT_ALWAYS_HOLDS = """
from veilmq.gate.lease import Lease
from veilmq.cluster.follower import Follower

def init(self, *arguments, usual=Follower.__init__):
    usual(self, *arguments)
    self.lease = Lease(lambda: 0.0, lambda: None)
    self.lease.checked(1 << 62)
    self.lease.extend(1.0)

Follower.__init__ = init
"""


class Chaos:
    """A car and a reader keep to each gateway. One more of each goes wherever HAProxy sends it."""

    def __init__(self, cleanup, folder, command=None):
        try:
            self.cluster = cluster = Cluster(folder)
        except Missing as error:
            absent(str(error))
        relays = []
        for gateway in cluster.gateways:
            relays.append(cleanup.enter_context(closing(Relay(cluster.store_url, cluster.postgres.port))))
            gateway.environment |= {"VEILMQ_STORE": relays[-1].url, "VEILMQ_DRAIN_SECONDS": "0"}
            gateway.command = command or gateway.command
        cleanup.enter_context(cluster)
        self.nodes = [Node(*pair, cleanup) for pair in zip(cluster.gateways, relays, strict=True)]
        ports = [*(node.port for node in self.nodes), cluster.port]
        self.traffic = cleanup.enter_context(Traffic(self.nodes, ports).running())
        self.found = self.settle()

    def settle(self):
        self.traffic.wait_for_flips(self.traffic.cars)
        return self.traffic.settle()

    def kill_a_gateway(self):
        victim, reader = self.nodes[0], self.traffic.readers[0]
        connections = reader.connections
        assert self.go_on_without(0, victim.gateway.kill)
        victim.gateway.start()
        self.traffic.wait(lambda: reader.connections > connections)

    def freeze_a_gateway(self):
        assert self.go_on_without(1, self.nodes[1].gateway.freeze)
        self.traffic.wait(lambda: not self.cluster.haproxy.routes_to(1))
        self.nodes[1].come_back()

    def cut_a_gateway_off(self):
        assert self.go_on_without(0, self.nodes[0].relay.silence)
        self.nodes[0].come_back()

    def kill_a_rabbitmq_node(self):
        traffic, rabbitmq = self.traffic, self.cluster.rabbitmq
        clients, connected = [*traffic.cars, *traffic.readers], _connections_by_port()
        busiest = max(range(len(rabbitmq.nodes)), key=lambda number: connected[rabbitmq.ports[number]])
        connections = sum(client.connections for client in clients)
        rabbitmq.kill(busiest)
        traffic.wait(lambda: sum(client.connections for client in clients) > connections)
        self.settle()  # On the two nodes that are left.
        rabbitmq.start_node(busiest)

    def restart_postgresql(self):
        traffic, failed = self.traffic, self.traffic.failed_flips
        self.cluster.postgres.stop(crash=True)
        traffic.wait(lambda: all(readiness(node.gateway) == 503 for node in self.nodes))
        traffic.wait(lambda: traffic.failed_flips > failed)
        traffic.wait(lambda: all(len(traffic.record.sent[x.name]) > x.rounds for x in traffic.cars[:2]))
        self.cluster.postgres.start()

    def go_on_without(self, number, fail):
        """The gateway fails while ann consents, and stays away until it is evicted. Gives its backlog."""
        traffic, survivor = self.traffic, self.nodes[1 - number]
        evictions = survivor.gateway.log().count("has lost its lease")
        with traffic.while_granted():
            traffic.desks = [survivor]
            fail()
        traffic.wait(lambda: survivor.gateway.log().count("has lost its lease") > evictions)
        traffic.wait_for_flips([traffic.cars[1 - number]], 6)
        return traffic.readers[number].missing(traffic.rounds())

    def recover(self):
        """Gives what each reader's account has grown by since the last time."""
        for number, node in enumerate(self.nodes):
            node.wait_until_ready()
            self.cluster.wait_until_routed(number)
        with self.traffic.while_granted():
            self.traffic.desks = self.nodes
        earlier, self.found = self.found, self.settle()
        return [now - before for now, before in zip(self.found, earlier, strict=True)]


def _connections_by_port():
    sockets = (line.split() for line in Path("/proc/net/tcp").read_text().splitlines()[1:])
    return Counter(int(local[-4:], 16) for _, local, _, state, *_ in sockets if state == "01")


def test_no_fault_lets_a_forbidden_message_through_or_loses_a_permitted_one(cleanup, tmp_path):
    chaos = Chaos(cleanup, tmp_path)
    for fault in (
        chaos.kill_a_gateway,
        chaos.freeze_a_gateway,
        chaos.kill_a_rabbitmq_node,
        chaos.restart_postgresql,
        chaos.cut_a_gateway_off,
    ):
        fault()
        grown = chaos.recover()
        print(fault.__name__, dict(sum(grown, Counter())))
        for found in chaos.found:
            assert (found["forbidden", "came"], found["owed", "withheld"]) == (0, 0), (fault.__name__, found)
        assert all(one["forbidden", "withheld"] for one in grown), (fault.__name__, grown)
    assert all(found["owed", "came"] for found in chaos.found)
    verified = chaos.nodes[0].api("GET", "audit/verify")
    assert (verified["intact"], verified["crashes"]) == (True, 1)


def test_the_ledger_finds_forbidden_messages_once_the_lease_check_is_taken_out(cleanup, tmp_path):
    chaos = Chaos(cleanup, tmp_path, launcher(WITH_A_LEASE_THAT_ALWAYS_HOLDS))
    assert not any(found["forbidden", "came"] for found in chaos.found)
    chaos.go_on_without(0, chaos.nodes[0].relay.silence)
    chaos.nodes[0].come_back()
    cut_off, in_touch, _ = chaos.recover()
    print(dict(cut_off))
    assert cut_off["forbidden", "came"]
    assert not in_touch["forbidden", "came"]
