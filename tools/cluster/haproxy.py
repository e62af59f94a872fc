"""HAProxy, with one front before the broker's nodes and one before the gateways."""

from pathlib import Path

from tools.cluster.processes import (
    HOST,
    ClusterError,
    Process,
    Server,
    find_program,
    free_port,
    is_free,
    listens,
)

# MQTT has its own keep-alive, so the proxy should not be the one to end a quiet connection.
_DEFAULTS = """\
global
    maxconn 4000
    nbthread 1
    noreuseport

defaults
    mode tcp
    balance roundrobin
    option redispatch 1
    retries 3
    timeout connect 1s
    timeout check 1s
    timeout client 24h
    timeout server 24h
    default-server inter 500ms fall 2 rise 1
"""


class HaProxy(Server):
    """`gateways` are pairs of an MQTT port and an HTTP port. Clients connect to `port`."""

    def __init__(self, folder, broker_ports, gateways, port=0):
        self._program = find_program("haproxy", ["/usr/sbin", "/usr/local/sbin"], "apt install haproxy")
        if port and not is_free(port):
            raise ClusterError(f"port {port} is in use: choose another, or 0 for any that is free")
        self.folder, self._broker_ports, self._gateways = Path(folder).absolute(), broker_ports, gateways
        self.port, self.broker_port = port or free_port(), free_port()
        self.process = None

    def start(self):
        self.folder.mkdir(parents=True, exist_ok=True)
        configuration = self.folder / "haproxy.cfg"
        configuration.write_text(self._configuration())
        command = [self._program, "-db", "-f", configuration]
        self.process = Process("HAProxy", command, self.folder / "haproxy.log")
        self.process.wait_until(lambda: listens(self.broker_port) and listens(self.port))

    def stop(self):
        if self.process:
            self.process.stop()

    def routes_to(self, gateway):
        """Whether the gateway of this number is in the rotation. All are at first, until a check fails."""
        output, name = self.process.output, f"Server gateways/gateway{gateway} is"
        return output.rfind(f"{name} UP") >= output.rfind(f"{name} DOWN")

    def _configuration(self):
        lines = [
            "listen brokers",
            f"    bind {HOST}:{self.broker_port}",
            # Not for the gateways: one that drains is marked down, and still has its clients to see off.
            "    default-server on-marked-down shutdown-sessions",
            *(f"    server rabbit{n} {HOST}:{port} check" for n, port in enumerate(self._broker_ports)),
            "",
            "listen gateways",
            f"    bind {HOST}:{self.port}",
            "    option httpchk",
            f"    http-check send meth GET uri /readyz ver HTTP/1.1 hdr Host {HOST}",
            *(
                f"    server gateway{n} {HOST}:{port} check port {http_port}"
                for n, (port, http_port) in enumerate(self._gateways)
            ),
        ]
        return "\n".join([_DEFAULTS, *lines, ""])
