"""Reads Mosquitto's password file and access list."""

import re
import sys
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from functools import lru_cache
from typing import NamedTuple

from msgspec.structs import replace

from veilmq.errors import Refusal, quoted, refused
from veilmq.identity import passwords
from veilmq.limits import Limits
from veilmq.mqtt.topics import intersection
from veilmq.policy.access.accounts import ANONYMOUS, Account, Password, Status, check_user_name
from veilmq.policy.access.rights import NO_RIGHTS, Rights, check_right

MAX_NAMED = 100

_ACCESS = {
    "read": ("subscribe",),
    "write": ("publish",),
    "readwrite": ("publish", "subscribe"),
    "deny": ("deny",),
}
_ANY_LEVEL = re.compile(r"[^/]*\$\{\w+\}[^/]*")


class _Entry(NamedTuple):
    access: str
    filter: str


class MosquittoFiles:
    """The parsed files. The constructor raises a `Refusal` that lists every unusable line."""

    def __init__(self, password_text: str | None, acl_text: str | None, limits: Limits) -> None:
        self.notes: list[str] = []
        """Notes on where the imported rules behave differently from Mosquitto."""
        self._limits = limits
        self._errors: list[str] = []
        self._passwords: dict[str, Password] = {}
        self._topics: dict[str, list[_Entry]] = {}
        self._patterns: dict[_Entry, int] = {}
        self._has_acl = acl_text is not None
        self._read_passwords(password_text or "")
        self._read_acl(acl_text or "")
        if self._errors:
            raise refused("\n  ".join(["nothing was imported:", *_first(self._errors)]))
        if not (self._passwords or self._topics or self._patterns):
            raise refused("nothing was imported: the files name no user and no anonymous rule")
        self._note_stricter_denials()

    def accounts(self, present: Mapping[str, Account]) -> list[Account]:
        """Return the accounts to add or change. Purposes and suspensions stay as they are.

        Call it only once, since it frees the parsed entries to save memory.
        """
        changed, revoked, without_password = [], [], []
        rights_from = lru_cache(256)(self._rights)
        earlier_imports = [name for name, account in present.items() if account.imported and self._has_acl]
        for name in list(dict.fromkeys([*self._passwords, *self._topics, *earlier_imports])):
            earlier = present.get(name)
            if earlier and earlier.status is Status.REVOKED:
                revoked.append(name)
                continue
            account = earlier or Account(name)
            password = self._passwords.get(name)
            if password and not (account.password and account.password.id == password.id):
                account = replace(account, password=password)
            if self._has_acl or not earlier:
                rights = rights_from(account.rights, *self._topics.pop(name, ()))
                account = replace(account, rights=rights, imported=True)
            if not account.password and name != ANONYMOUS:
                without_password.append(name)
            if account != earlier:
                changed.append(account)
        self._note("stay revoked", revoked)
        self._note("have no password, and can log in only by certificate or token", without_password)
        if not self._has_acl:
            self.notes.append(
                "with no access list, new users may publish and subscribe to #, as in Mosquitto"
            )
        return changed

    def _rights(self, earlier: Rights = NO_RIGHTS, *topics: _Entry) -> Rights:
        entries = [*topics, *self._patterns] if self._has_acl else [_Entry("readwrite", "#")]
        if len(entries) > self._limits.rights:
            raise self._limits.exceeded("rights")
        lists = {
            kind: tuple(dict.fromkeys(one.filter for one in entries if kind in _ACCESS[one.access]))
            for kind in ("publish", "subscribe", "deny")
        }
        return replace(earlier, **lists)

    def _read_passwords(self, text: str) -> None:
        for number, line in _lines(text):
            with self._at_line("password file", number):
                name, colon, hashed = (part.strip() for part in line.rpartition(":"))
                if not colon:
                    raise refused("it is not of the form user:hash")
                if fault := passwords.problem_with(hashed):
                    raise refused(fault)
                password = passwords.from_hash(hashed)
                if self._passwords.setdefault(check_user_name(name), password) != password:
                    raise refused(f"{quoted(name)} already has another password: keep one line")

    def _read_acl(self, text: str) -> None:
        user = ANONYMOUS
        for number, line in _lines(text):
            with self._at_line("access list", number):
                keyword, rest = _first_word(line)
                if keyword == "user":
                    self._topics.setdefault(user := check_user_name(rest), [])
                elif keyword == "topic":
                    self._topics.setdefault(user, []).append(self._entry(rest, is_pattern=False))
                elif keyword == "pattern":
                    self._patterns[self._entry(rest, is_pattern=True)] = number
                else:
                    raise refused("it starts with none of user, topic and pattern")
        if any("${user}" not in one.filter and one.access != "deny" for one in self._patterns):
            self._topics.setdefault(ANONYMOUS, [])

    def _entry(self, text: str, *, is_pattern: bool) -> _Entry:
        access, topic_filter = _first_word(text)
        if not topic_filter:
            if access in _ACCESS or not access:
                raise refused("it names no topic")
            access, topic_filter = "readwrite", text
        if access not in _ACCESS:
            raise refused(f"{quoted(access)} is none of read, write, readwrite and deny")
        if "${" in topic_filter:
            raise refused("veilmq would take ${…} for a placeholder")
        if is_pattern:
            topic_filter = topic_filter.replace("%u", "${user}").replace("%c", "${client_id}")
        check_right(topic_filter, self._limits)
        return _Entry(sys.intern(access), topic_filter)

    def _note_stricter_denials(self) -> None:
        """Note denials that are stricter here: Mosquitto tries patterns only if no user line matches."""
        allowed = {one.filter for topics in self._topics.values() for one in topics if one.access != "deny"}
        for pattern, number in self._patterns.items():
            denied = _ANY_LEVEL.sub("+", pattern.filter)
            if pattern.access == "deny" and any(intersection(denied, one) for one in allowed):
                self.notes.append(f"access list, line {number}: this denial now wins over users' topic lines")

    def _note(self, what: str, names: list[str]) -> None:
        if names:
            self.notes.append(f"these users {what}: {', '.join(_first(names))}")

    @contextmanager
    def _at_line(self, file: str, number: int) -> Iterator[None]:
        try:
            yield
        except Refusal as refusal:
            self._errors.append(f"{file}, line {number}: {refusal.text}")


def _lines(text: str) -> Iterator[tuple[int, str]]:
    for number, match in enumerate(re.finditer("^.*$", text, re.MULTILINE), 1):
        line = match.group().strip()
        if line and not line.startswith("#"):
            yield number, line


def _first_word(text: str) -> tuple[str, str]:
    word, rest = [*text.split(maxsplit=1), "", ""][:2]
    return word.lower(), rest


def _first(texts: list[str]) -> list[str]:
    return texts if len(texts) <= MAX_NAMED else [*texts[:MAX_NAMED], f"and {len(texts) - MAX_NAMED} more"]
