"""Writes the `[[bridges]]` that replace Mosquitto's `connection` blocks. It never reads out a password."""

import json
import re
from collections.abc import Iterator
from itertools import combinations, count, product, takewhile
from typing import NamedTuple

from veilmq.address import Address
from veilmq.doctor.mosquitto_conf import Block, Line, MosquittoConf
from veilmq.errors import Refusal
from veilmq.mqtt.topics import check_filter, has_wildcard, intersection

MAX_NAME = 56
"""A bridge's name has up to 64 characters, and this leaves room for a number."""

_FILES = {"bridge_cafile": "ca_file", "bridge_certfile": "cert_file", "bridge_keyfile": "key_file"}
_VERSIONS = {"mqttv311": "3.1.1", "mqttv50": "5"}
_CARRIED_OVER = "connection", "address", "topic", "remote_clientid", "remote_username", *_FILES
_ADVICE = {
    "bridge_capath": "join its certificates into one file for ca_file, unless the system trusts them",
    "bridge_insecure": "the remote broker's certificate must name its host",
    "bridge_protocol_version": "the gateway tries MQTT 5, then 3.1.1",
    "bridge_psk": "use a password or a certificate",
    "notification_topic": "veilmq status shows the bridge's state",
    "notifications": "veilmq status shows the bridge's state",
}


class _Route(NamedTuple):
    """One `topic` line. The filter is the local one, with its prefix."""

    filter: str
    direction: str
    qos: int
    local_prefix: str
    remote_prefix: str


class BridgeWriter:
    """It remembers the names that it has given, so that all its tables can go into one file."""

    def __init__(self, conf: MosquittoConf) -> None:
        self._conf = conf
        self._names: set[str] = set()

    def replace(self, bridge: Block) -> str:
        lines = [f"# This replaces the connection at {bridge[0]}."]
        groups: dict[tuple[str, str], list[_Route]] = {}
        for line in bridge.named("topic"):
            if route := _route(line):
                groups.setdefault((route.local_prefix, route.remote_prefix), []).append(route)
            else:
                lines.append(f"# The topic at {line} is not valid, and is left out.")
        lines += _without_equivalent(bridge)
        if not groups or not (url := _url(bridge)):
            lines.append("# It has no valid address or no topic, so there is nothing to carry over.")
            return "\n".join(map(_escaped, lines)) + "\n"
        if len(groups) > 1:
            lines.append("# Each pair of prefixes is a bridge of its own, with its own client id.")
        if _overlap(list(groups.values())):
            lines.append("# Their filters overlap, so some messages go out once for each: narrow them.")
        for number, routes in enumerate(groups.values(), 1):
            name = self._new_name(bridge[0].word)
            lines += ["[[bridges]]", _setting("name", name), _setting("url", url)]
            lines += [*self._login(bridge, number), *_routing(name, routes), ""]
        return "\n".join(map(_escaped, lines))

    def _new_name(self, wanted: str) -> str:
        stem = re.sub(r"[^A-Za-z0-9_.-]+", "-", wanted).strip("-._")[:MAX_NAME] or "bridge"
        names = (stem if number == 1 else f"{stem}-{number}" for number in count(1))
        name = next(one for one in names if one.lower() not in self._names)
        self._names.add(name.lower())
        return name

    def _login(self, bridge: Block, number: int) -> Iterator[str]:
        if line := bridge.last("remote_clientid"):
            yield _setting("client_id", line.value if number == 1 else f"{line.value}-{number}")
        else:
            yield "# Mosquitto's client id was HOSTNAME.NAME. Set client_id if the remote broker checks it."
        if line := bridge.last("remote_username"):
            yield _setting("username", line.value)
        if line := bridge.last("remote_password"):
            yield f"# Copy the password from {line} into a file, and name that file in password_file."
        for theirs, ours in _FILES.items():
            if line := bridge.last(theirs):
                yield _setting(ours, str(self._conf.locate(line)))
        if (line := bridge.last("bridge_protocol_version")) and line.word in _VERSIONS:
            yield _setting("version", _VERSIONS[line.word])


def _route(line: Line) -> _Route | None:
    """Reads `topic PATTERN [DIRECTION [QOS [LOCAL_PREFIX [REMOTE_PREFIX]]]]`."""
    if not (match := re.fullmatch(r'(?:"([^"]*)"|(\S+))(\s.*)?', line.value)):
        return None
    pattern = match[1] or match[2] or ""
    given = list(takewhile(lambda word: not word.startswith("#"), (match[3] or "").split()))
    direction, qos, *prefixes = [*given, *["out", "0", "", ""][len(given) :]][:4]
    local, remote = ("" if prefix == '""' else prefix for prefix in prefixes)
    if direction.lower() not in ("out", "in", "both") or qos not in ("0", "1", "2"):
        return None
    if has_wildcard(local + remote):
        return None
    try:
        check_filter(local + pattern)
        check_filter(remote + pattern)
    except Refusal:
        return None
    return _Route(local + pattern, direction.lower(), int(qos), local, remote)


def _routing(name: str, routes: list[_Route]) -> Iterator[str]:
    if outward := _filters(routes, "out"):
        yield "# Choose the purpose for which the remote side uses the data. This one is a placeholder."
        yield _setting("purpose", f"bridge/{name}")
        yield _setting("out", outward)
    if inward := _filters(routes, "in"):
        yield _setting("in", inward)
    if prefix := routes[0].local_prefix:
        yield _setting("local_prefix", prefix)
    if prefix := routes[0].remote_prefix:
        yield _setting("remote_prefix", prefix)
    yield _setting("qos", max(route.qos for route in routes))


def _filters(routes: list[_Route], direction: str) -> list[str]:
    return list(dict.fromkeys(one.filter for one in routes if one.direction in (direction, "both")))


def _overlap(groups: list[list[_Route]]) -> bool:
    pairs = combinations((_filters(routes, "out") for routes in groups), 2)
    return any(intersection(one, other) for pair in pairs for one, other in product(*pair))


def _url(bridge: Block) -> str | None:
    if not (line := bridge.last("address")) or not line.word or "@" in line.word:
        return None
    host, port = line.word.rsplit(":", 1) if ":" in line.word else (line.word, "1883")
    if not re.fullmatch(r"[0-9]{1,5}", port) or not 0 < int(port) < 1 << 16 or "/" in host:
        return None
    system_trust = bridge.last("bridge_tls_use_os_certs")
    secure = bridge.named(*_FILES, "bridge_capath", "bridge_psk") or (system_trust and system_trust.is_true)
    return str(Address("mqtts" if secure else "mqtt", host.strip("[]"), int(port)))


def _without_equivalent(bridge: Block) -> Iterator[str]:
    for line in bridge:
        if line.key == "address" and len(line.words) > 1:
            yield f"# A bridge has one address, so only the first at {line} is kept."
        if line.key in (*_CARRIED_OVER, "remote_password", "bridge_tls_use_os_certs"):
            continue
        if line.key != "bridge_protocol_version" or line.word not in _VERSIONS:
            advice = f": {_ADVICE[line.key]}" if line.key in _ADVICE else ""
            yield f"# {line.key} at {line} has no equivalent{advice}."


def _setting(key: str, value: str | int | list[str]) -> str:
    return f"{key} = {json.dumps(value, ensure_ascii=False)}"


def _escaped(line: str) -> str:
    """Escapes as TOML does, so that no name can end a comment or move the terminal's cursor."""
    return "".join(char if char.isprintable() else f"\\U{ord(char):08x}" for char in line)
