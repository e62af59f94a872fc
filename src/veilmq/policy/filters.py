"""Checks the topic filter of a rule."""

from veilmq.mqtt.codes import Reason, Refusal, quoted
from veilmq.mqtt.limits import Limits
from veilmq.mqtt.topics import SHARE, check_filter


def check_reservable(topic_filter: str, limits: Limits) -> None:
    check_filter(topic_filter)
    limits.check_topic(topic_filter, Reason.TOPIC_FILTER_INVALID)
    if topic_filter.startswith(SHARE):
        raise Refusal(Reason.TOPIC_FILTER_INVALID, "reserve the filter itself, without $share/<group>/")


def doubts_about(topic_filter: str) -> list[str]:
    if {"*", "**"}.isdisjoint(topic_filter.split("/")):
        return []
    return [f"the * in {quoted(topic_filter)} is no wildcard in MQTT: write + for one level, or # for all"]
