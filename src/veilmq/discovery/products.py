"""The topics of known products. In each pattern, a group captures the levels that vary."""

import re
from typing import NamedTuple


class Product(NamedTuple):
    name: str
    topics: re.Pattern[str]


_VARIES = "([^/]+)"
_PATTERNS = {
    "Zigbee2MQTT": (
        r"zigbee2mqtt[^/]*/bridge/.+",
        r"zigbee2mqtt[^/]*/(.+?)(?:/(?:availability|action|[sg]et(?:/[^/]+)?))?",
    ),
    "Tasmota": (
        r"(?:tele|stat|cmnd)/(.+)/[^/]+",
        r"(.+)/(?:tele|stat|cmnd)/[A-Z][^/]*",
        r"tasmota/discovery/{}/[^/]+",
    ),
    "Shelly": (
        r"shellies/(?:announce|command)",
        r"shellies/{}(?:/.+)?",
        r"(.+)/(?:events/rpc|(?:status|command)/[a-z]+\d?:\d+)",
        r"(shelly[^/]*-[^/]+)/.+",
    ),
    "ChirpStack": (
        r"application/{}/device/{}/.+",
        r"(?:{}/)?gateway/([0-9a-f]{16})/(?:event|state|command)/[^/]+",
    ),
    "BLE gateway": (r"/?gw/{}/(?:status|action|response)", r"[^/]+/{}/BTtoMQTT/{}", r"ruuvi/(.+)"),
    "Home Assistant": (r"homeassistant/[^/]+/(.+)/[^/]+",),
    "OwnTracks": (r"owntracks/{}/{}(?:/.+)?",),
    "Sparkplug B": (r"spBv1\.0/STATE/{}", r"spBv1\.0/{}/[ND][A-Z]+/(.+)"),
}
"""`{}` stands for one level that varies. The first pattern that matches counts."""
_PRODUCTS = [
    Product(name, re.compile(pattern.replace("{}", _VARIES), re.DOTALL))
    for name, patterns in _PATTERNS.items()
    for pattern in patterns
]


def recognise(topic: str) -> tuple[str | None, str]:
    """Returns the topic's product if it has one, and the topic with `+` for the levels that vary there."""
    for name, topics in _PRODUCTS:
        if found := topics.fullmatch(topic):
            for group in range(topics.groups, 0, -1):
                if found[group] is not None:
                    wildcards = "/".join("+" * (found[group].count("/") + 1))
                    topic = topic[: found.start(group)] + wildcards + topic[found.end(group) :]
            return name, topic
    return None, topic
