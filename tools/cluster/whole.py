"""clients → HAProxy → gateways → HAProxy → RabbitMQ nodes, with the gateways' rules in PostgreSQL."""

from contextlib import ExitStack
from pathlib import Path

from tools.cluster.gateway import Gateway
from tools.cluster.haproxy import HaProxy
from tools.cluster.postgres import Postgres
from tools.cluster.processes import HOST, Server
from tools.cluster.rabbitmq import RabbitMq


class Cluster(Server):
    """Its parts exist before it starts, so a test can first change a gateway's command or environment."""

    def __init__(self, folder, port=0, gateways=2, nodes=3):
        self.folder = folder = Path(folder).absolute()
        self.postgres = Postgres(folder / "postgres")
        self.rabbitmq = RabbitMq(folder / "rabbitmq", nodes)
        self.gateways = [Gateway(folder, f"gateway{number}") for number in range(gateways)]
        pairs = [(gateway.port, gateway.http_port) for gateway in self.gateways]
        self.haproxy = HaProxy(folder / "haproxy", self.rabbitmq.ports, pairs, port)
        self.port, self.url = self.haproxy.port, f"mqtt://{HOST}:{self.haproxy.port}"
        self.store_url = self.postgres.url
        for gateway in self.gateways:
            gateway.flags += ["--upstream", f"mqtt://{HOST}:{self.haproxy.broker_port}"]
            gateway.environment |= {
                "VEILMQ_STORE": self.store_url,
                "VEILMQ_PUBLIC_URLS": self.url,
                "VEILMQ_UPSTREAM_USERNAME": self.rabbitmq.username,
                "VEILMQ_UPSTREAM_PASSWORD": self.rabbitmq.password,
            }
        self._started = ExitStack()

    def start(self):
        for part in (self.postgres, self.rabbitmq, self.haproxy, *self.gateways):
            self._started.enter_context(part)
        for number in range(len(self.gateways)):
            self.wait_until_routed(number)

    def stop(self):
        self._started.close()

    def wait_until_routed(self, gateway):
        self.haproxy.process.wait_until(lambda: self.haproxy.routes_to(gateway))
