"""These are the payloads of the MQTT notices."""

import hashlib
import secrets
from contextlib import suppress
from dataclasses import dataclass
from typing import Any

from msgspec import DecodeError, json

from veilmq.admin.recipients.terms import Terms, names_in
from veilmq.mqtt.packets import Publish
from veilmq.policy.consent.devices import device_in
from veilmq.policy.consent.subject_changes import Erasure
from veilmq.policy.wire.syntax import NOTICES

VERSION = 1


@dataclass(frozen=True, slots=True)
class Notice:
    """The payload that tells a reader of an erasure, with and without the subject's id."""

    named: bytes
    unnamed: bytes
    """The form that may be queued on disk. It has a salted digest in place of each text that holds the id."""


def consent_notice(kind: str, at: str | None, data: Terms) -> str:
    """The terms are nested, so that a program that reads only erasures finds nobody to erase."""
    return json.encode({"v": VERSION, "type": kind, "at": at, "data": data}).decode()


def erasure_notice(subject: str, at: str | None, data: Terms) -> Notice:
    named = {"v": VERSION, "type": "erasure", "at": at, **data}
    if not any(subject.casefold() in one.casefold() for one in names_in(data)):
        return Notice(json.encode(named), json.encode(named))
    salt = named["salt"] = secrets.token_hex(16)

    def digest(text: str) -> str:
        return hashlib.sha256((salt + text).encode()).hexdigest()

    def without_id(entry: dict[str, Any], key: str) -> dict[str, Any]:
        if subject.casefold() not in entry.get(key, "").casefold():
            return entry
        return {name: one for name, one in entry.items() if name != key} | {
            f"{key}_sha256": digest(entry[key])
        }

    if "subject" in data:
        named["subject_sha256"] = digest(subject)
    unnamed = dict(without_id(named, "subject"))
    for kind, key in ("topics", "filter"), ("devices", "id"):
        if kind in data:
            unnamed[kind] = [without_id(one, key) for one in data[kind]]
    return Notice(json.encode(named), json.encode(unnamed))


def is_superseded(message: Publish, erasure: Erasure) -> bool:
    """Whether it is a notice of a withdrawal that holds the erased id."""
    if not message.topic.startswith(NOTICES):
        return False
    own = {erasure.subject, *(device_in(one) or one for one in erasure.filters)}
    with suppress(DecodeError):
        names = names_in(json.decode(message.payload, type=dict[str, Any]).get("data", {}))
        return any(one in own and erasure.subject.casefold() in one.casefold() for one in names)
    return False
