"""A throwaway RabbitMQ cluster that speaks only MQTT."""

import json
import os
import secrets
from pathlib import Path

from tools.cluster.processes import HOST, Process, Server, find_program, free_port, listens, write_private

USER = "veilmq"
_ADVICE = "micromamba create -p build/rabbitmq -c conda-forge rabbitmq-server (or set RABBITMQ_PREFIX)"
_ERLANG_FLAGS = [
    "+S 2:2 +sbwt none +sbwtdcpu none +sbwtdio none",  # Idle schedulers sleep, and do not spin.
    "-start_epmd false",  # Its own would be a daemon that outlives us.
    "-kernel inet_dist_use_interface {127,0,0,1}",
]

POLICIES = {"^mqtt-subscription-": {"delivery-limit": -1}}
"""By pattern of queue names; the last that matches counts. Without this one, a 21st resend is dropped."""
SETTINGS = ("mqtt.max_session_expiry_interval_seconds = infinity", "mqtt.prefetch = 32")


class Node:
    def __init__(self, folder, number):
        self.name, self.folder = f"rabbit{number}@localhost", folder / f"node{number}"
        self.port, self.distribution_port = free_port(), free_port()
        self.process = None


class RabbitMq(Server):
    """Nodes are numbered from 0. `settings` are more lines for each one's rabbitmq.conf."""

    def __init__(self, folder, nodes=3, settings=SETTINGS, policies=POLICIES):
        prefix = Path(os.environ.get("RABBITMQ_PREFIX") or Path(__file__).parents[2] / "build/rabbitmq")
        self._program = find_program("rabbitmq-server", [prefix / "bin"], _ADVICE)
        self.folder, self._settings, self._policies = Path(folder).absolute(), settings, policies
        self.nodes = [Node(self.folder, number) for number in range(nodes)]
        self.username, self.password = USER, secrets.token_hex(16)
        self._epmd_port, self._epmd = free_port(), None

    @property
    def ports(self):
        return [node.port for node in self.nodes]

    def url(self, number=0):
        """With the service account's login."""
        return f"mqtt://{self.username}:{self.password}@{HOST}:{self.nodes[number].port}"

    def start(self):
        self.folder.mkdir(parents=True, exist_ok=True)
        if not (cookie := self.folder / ".erlang.cookie").exists():
            write_private(cookie, secrets.token_hex(16))
        write_private(self.folder / "definitions.json", json.dumps(self._definitions()))
        epmd = find_program("epmd", [self._program.parent], _ADVICE)
        command = [epmd, "-address", HOST, "-port", self._epmd_port]
        self._epmd = Process("epmd", command, self.folder / "epmd.log")
        self._epmd.wait_until(lambda: listens(self._epmd_port))
        for node in self.nodes:  # All at once, since a node that restarts waits for its peers.
            self._launch(node)
        for node in self.nodes:
            _wait_for(node)

    def start_node(self, number, wait=True):
        """A node is ready only when most are running, so start the first of several without waiting."""
        self._launch(self.nodes[number])
        if wait:
            _wait_for(self.nodes[number])

    def kill(self, number):
        self.nodes[number].process.kill()

    def stop(self):
        """By killing: the data is throwaway, and the last nodes of an orderly stop wait for a majority."""
        for process in filter(None, [*(node.process for node in self.nodes), self._epmd]):
            process.kill()

    def _launch(self, node):
        if node.process and node.process.running:
            return
        node.folder.mkdir(exist_ok=True)
        write_private(node.folder / "rabbitmq.conf", "\n".join([*self._configuration(node), ""]))
        (node.folder / "enabled_plugins").write_text("[rabbitmq_mqtt].\n")
        (node.folder / "advanced.config").write_text("[].\n")
        (node.folder / "rabbitmq-env.conf").touch()
        node.process = Process(
            node.name, [self._program], node.folder / "log", env=self._environment(node), cwd=node.folder
        )

    def _configuration(self, node):
        return [
            "listeners.tcp = none",
            f"mqtt.listeners.tcp.1 = {HOST}:{node.port}",
            "mqtt.allow_anonymous = false",
            "anonymous_login_user = none",
            "definitions.import_backend = local_filesystem",
            f"definitions.local.path = {self.folder / 'definitions.json'}",
            "mqtt.durable_queue_type = quorum",
            "cluster_formation.peer_discovery_backend = classic_config",
            *(f"cluster_formation.classic_config.nodes.{n} = {x.name}" for n, x in enumerate(self.nodes, 1)),
            *self._settings,
        ]

    def _definitions(self):
        """With these, RabbitMQ makes no `guest` account."""
        everything = {"configure": ".*", "write": ".*", "read": ".*"}
        return {
            "vhosts": [{"name": "/"}],
            "users": [{"name": self.username, "password": self.password, "tags": []}],
            "permissions": [{"user": self.username, "vhost": "/", **everything}],
            "policies": [
                {"vhost": "/", "name": f"mqtt{n}", "priority": n, "apply-to": "quorum_queues"}
                | {"pattern": pattern, "definition": definition}
                for n, (pattern, definition) in enumerate(self._policies.items())
            ],
        }

    def _environment(self, node):
        """Every file is named, so that none of an installed RabbitMQ is read or written."""
        return {
            "PATH": os.pathsep.join([str(self._program.parent), os.environ.get("PATH", "")]),
            "HOME": str(self.folder),
            "LANG": "C.UTF-8",
            "ERL_EPMD_ADDRESS": HOST,
            "ERL_EPMD_PORT": str(self._epmd_port),
            "ERL_CRASH_DUMP_SECONDS": "0",
            "RUNNING_UNDER_SYSTEMD": "true",  # The script then becomes the node, with no shell between.
            "RABBITMQ_NODENAME": node.name,
            "RABBITMQ_DIST_PORT": str(node.distribution_port),
            "RABBITMQ_CONFIG_FILE": str(node.folder / "rabbitmq.conf"),
            "RABBITMQ_CONFIG_FILES": str(node.folder / "conf.d"),
            "RABBITMQ_ADVANCED_CONFIG_FILE": str(node.folder / "advanced.config"),
            "RABBITMQ_CONF_ENV_FILE": str(node.folder / "rabbitmq-env.conf"),
            "RABBITMQ_ENABLED_PLUGINS_FILE": str(node.folder / "enabled_plugins"),
            "RABBITMQ_MNESIA_BASE": str(node.folder / "data"),
            "RABBITMQ_LOG_BASE": str(node.folder),
            "RABBITMQ_LOGS": "-",
            "RABBITMQ_SERVER_ADDITIONAL_ERL_ARGS": " ".join(_ERLANG_FLAGS),
        }


def _wait_for(node):
    node.process.wait_until(lambda: "Server startup complete" in node.process.output and listens(node.port))
