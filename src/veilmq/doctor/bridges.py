"""Looks under `$SYS` for bridges that bypass the gateway. A broker can show one, but not that it has none."""

import re
import shlex
import time
from collections.abc import Iterator
from contextlib import suppress

from veilmq.doctor.finding import Finding
from veilmq.doctor.trial import Trial
from veilmq.errors import quoted
from veilmq.mqtt.packets import Publish
from veilmq.mqtt.properties import user_values
from veilmq.policy.wire.stamps import STAMP_PROPERTY
from veilmq.upstream.probe import ProbeError, ProbeTimeout

CHECK = "bridges"
MAX_BRIDGES = 100
MAX_SECONDS = 5
QUIET_SECONDS = 0.3

_STATES = (
    re.compile(r"\$SYS/broker/connection/(.+)/state"),  # Mosquitto.
    re.compile(r"\$SYS/broker/bridge/([^/]+)(?:/connected|/state)?"),  # FlashMQ, or a notification_topic.
    re.compile(r"\$SYS/[^/]+/(.+)/vmq/bridge/.+"),  # VerneMQ's counters.
)
_NEXT_STEP = "run veilmq doctor --mosquitto-conf FILE, or read another broker's configuration yourself"


def find_bridges(trial: Trial) -> list[Finding]:
    found: dict[str, Finding] = {}
    governed: set[str] = set()
    unseen = "the broker shows nothing under $SYS"
    try:
        for message in _system_messages(trial):
            if not (name := _bridge_name(message.topic)):
                unseen = "none shows under $SYS, but a bridge need not report there"
            elif user_values(message.properties, STAMP_PROPERTY):
                # A bridge that dials in reports its state like any client, so the gateway has stamped it.
                governed.add(name)
            elif len(found) < MAX_BRIDGES:
                found[name] = _ungoverned(name, message)
    except ProbeError as failure:
        unseen = f"$SYS is hidden ({failure})"
    if found:
        return list(found.values())
    detail = f"the broker's own cannot be seen from here: {unseen}. To be sure, {_NEXT_STEP}"
    if governed:
        detail += f". Those that dial in through the gateway obey its rules: {len(governed)} seen"
    return [Finding(CHECK, "warning", detail)]


def _system_messages(trial: Trial) -> Iterator[Publish]:
    probe = trial.probe()
    probe.subscribe("$SYS/#", 0)
    deadline = time.monotonic() + MAX_SECONDS
    with suppress(ProbeTimeout):
        while time.monotonic() < deadline:
            if (message := probe.expect(Publish, QUIET_SECONDS)).payload:
                yield message


def _bridge_name(topic: str) -> str | None:
    return next((match[1] for state in _STATES if (match := state.fullmatch(topic))), None)


def _ungoverned(name: str, message: Publish) -> Finding:
    is_down = message.payload == b"0" and "/vmq/bridge/" not in message.topic
    harm = "is down, and bypasses the gateway when it is back" if is_down else "bypasses the gateway"
    clear = shlex.join(["mosquitto_pub", "-r", "-n", "-t", message.topic])
    detail = (
        f"the bridge {quoted(name)} {harm}. If the broker dials out, replace it with [[bridges]], which "
        "--mosquitto-conf prints. If it dials in, point it at the gateway. If it is gone, its retained state "
        f"is stale: restart the broker, or run {clear} against the broker"
    )
    return Finding(CHECK, "failed", detail)
