"""Reads Mosquitto's `acl_file`.

Mosquitto tries a user's denials, then its other `topic` lines, then the denying patterns, and then the other
patterns. The first match decides.
"""

import re
import sys
from functools import lru_cache
from typing import NamedTuple

from veilmq.errors import quoted, refused
from veilmq.identity.mosquitto.findings import Findings, numbered_lines
from veilmq.identity.mosquitto.first_match import (
    CLIENT_ID,
    USER,
    Topics,
    first_match,
    rights_from,
    without_false_placeholders,
)
from veilmq.limits import Limits
from veilmq.mqtt.topics import has_wildcard
from veilmq.policy.access.accounts import ANONYMOUS
from veilmq.policy.access.rights import Action, Rights, check_right
from veilmq.policy.access.scopes import Rule

_GRANTS = {"read": ("subscribe",), "write": ("publish",), "readwrite": ("publish", "subscribe"), "deny": ()}
_TAB_AFTER_ACCESS = re.compile(r"(?:topic|pattern) +(?:read|write|readwrite)\t[^ ]*")


class _Entry(NamedTuple):
    access: str
    filter: str


class AclFile:
    def __init__(self, text: str, limits: Limits, findings: Findings) -> None:
        self._limits = limits
        self._findings = findings
        self._topics: dict[str, list[_Entry]] = {}
        self._rights = lru_cache(256)(_rights)  # A fleet's devices mostly have the same rights.
        patterns: list[_Entry] = []
        user: str | None = ANONYMOUS
        for number, line in numbered_lines(text):
            with findings.at(f"access list, line {number}"):
                keyword, rest = _first_word(line)
                if keyword not in ("user", "topic", "pattern"):
                    raise refused("it starts with none of user, topic and pattern")
                if not rest:
                    raise refused(f"it names no {'user' if keyword == 'user' else 'topic'}")
                if keyword == "user":
                    if user := rest if findings.accepts_user(rest) else None:
                        self._topics.setdefault(user, [])
                elif _TAB_AFTER_ACCESS.fullmatch(line):
                    findings.note_here("it grants nothing, as in Mosquitto: write a space for its tab")
                elif entry := self._entry(rest, is_pattern=keyword == "pattern"):
                    if keyword == "pattern":
                        patterns.append(entry)
                    elif user:
                        self._topics.setdefault(user, []).append(entry)
        self._patterns = tuple(sorted(patterns, key=lambda one: one.access != "deny"))
        self._anonymous_patterns = tuple(one for one in self._patterns if USER not in one.filter)
        if any(one.access != "deny" for one in self._anonymous_patterns):
            self._topics.setdefault(ANONYMOUS, [])

    @property
    def names(self) -> list[str]:
        return list(self._topics)

    @property
    def for_others(self) -> Rights:
        """The rights of a user whom the file does not name."""
        return self._rights((), self._patterns)

    def take_rights(self, name: str) -> Rights:
        """Returns a user's rights, and frees its lines to save memory."""
        patterns = self._anonymous_patterns if name == ANONYMOUS else self._patterns
        return self._rights(tuple(self._topics.pop(name, ())), () if has_wildcard(name) else patterns)

    def _entry(self, text: str, *, is_pattern: bool) -> _Entry | None:
        access, given = _first_word(text)
        if not given:
            if access in _GRANTS:
                self._findings.note_here(f"it grants the topic {quoted(text)}, as in Mosquitto")
            access, given = "readwrite", text
        if access not in _GRANTS:
            raise refused(f"{quoted(access)} is none of read, write, readwrite and deny")
        topic_filter = without_false_placeholders(given, self._findings, allow=access != "deny")
        if topic_filter is None:
            return None
        if topic_filter.startswith("$share"):
            self._findings.note_here("a $share line has no effect, as in Mosquitto: name the topic itself")
            return None
        if is_pattern:
            topic_filter = topic_filter.replace("%u", USER).replace("%c", CLIENT_ID)
        check_right(topic_filter, self._limits)
        return _Entry(sys.intern(access), topic_filter)


def _rights(topics: tuple[_Entry, ...], patterns: tuple[_Entry, ...]) -> Rights:
    def open_for(action: Action) -> Topics:
        rules = [Rule(one.filter) for one in topics if action in _GRANTS[one.access]]
        rules += [Rule(one.filter, allow=False) for one in patterns if one.access == "deny"]
        rules += [Rule(one.filter) for one in patterns if action in _GRANTS[one.access]]
        return first_match(action, rules)

    denied = (one.filter for one in topics if one.access == "deny")
    return rights_from(open_for("publish"), open_for("subscribe"), denied)


def _first_word(text: str) -> tuple[str, str]:
    word, rest = [*text.split(maxsplit=1), "", ""][:2]
    return word.lower(), rest
