"""Reads `mosquitto.conf` as Mosquitto 2.0 and 2.1 do. It resolves no host name, and opens no connection."""

import os
import re
from collections.abc import Iterator
from dataclasses import dataclass, field
from pathlib import Path

from veilmq.errors import SettingsError
from veilmq.text_file import read_text

MAX_FILE_SIZE = 16 << 20
MAX_INCLUDED_FILES = 1000

_OLD_NAMES = {
    "addresses": "address",
    "auth_plugin": "plugin",
    "clientid": "remote_clientid",
    "maximum_qos": "max_qos",
    "password": "remote_password",
    "username": "remote_username",
}
_BRIDGE_KEY = re.compile(
    r"bridge_[a-z0-9_.]+|(local|remote)_(clientid|username|password)|(local_)?cleansession"
    r"|address|topic|idle_timeout|keepalive_interval"
    r"|notifications(_local_only)?|notification_topic|restart_timeout|round_robin|start_type|threshold"
    r"|try_private"
)
_LISTENER_KEY = re.compile(
    r"bind_interface|ca(file|path)|(cert|crl|dhparam|key)file|ciphers(_tls1\.3)?|listener_allow_anonymous"
    r"|max_connections|max_qos|mount_point|protocol|psk_hint|require_certificate|socket_domain"
    r"|tls_(engine|keyform)|use_(identity|subject)_as_username|use_username_as_clientid"
)
_SECURITY_KEYS = "allow_anonymous", "allow_zero_length_clientid", "password_file", "plugin", "psk_file"
_OPENS_NOTHING = {
    "allow_zero_length_clientid": "true",
    "max_connections": "-1",
    "max_qos": "2",
    "protocol": "mqtt",
    "require_certificate": "false",
    "tls_keyform": "pem",
    "use_identity_as_username": "false",
    "use_subject_as_username": "false",
    "use_username_as_clientid": "false",
}


@dataclass(frozen=True, slots=True)
class Line:
    file: Path
    number: int
    key: str
    value: str = field(repr=False)
    """The rest of the line, which may be a password."""

    @property
    def words(self) -> list[str]:
        """The value's words, up to a comment."""
        return re.split(r"(?:^|\s)#", self.value, maxsplit=1)[0].split()

    @property
    def word(self) -> str:
        return next(iter(self.words), "")

    @property
    def is_true(self) -> bool:
        return self.word.lower() not in ("false", "0")

    def __str__(self) -> str:
        return f"{self.file}:{self.number}"


class Block(list[Line]):
    """The lines of one listener or bridge, or the global ones, in the order in which Mosquitto reads them."""

    def named(self, *keys: str) -> list[Line]:
        return [line for line in self if line.key in keys]

    def last(self, *keys: str) -> Line | None:
        return next(reversed(self.named(*keys)), None)


class MosquittoConf:
    def __init__(self, path: Path) -> None:
        self.path = path
        self.general = Block()
        self.listeners: list[Block] = []
        self.default_listener = Block()
        self.bridges: list[Block] = []
        self.lines = Block()
        self.problems: list[tuple[Line, str]] = []
        """What could not be read, and so may hide a way around the gateway."""
        self.per_listener = False
        self._read(path)
        if opener := next(filter(_opens_default_listener, self.default_listener), None):
            self.default_listener.remove(opener)
            self.default_listener.insert(0, opener)
            self.listeners.append(self.default_listener)

    def locate(self, line: Line) -> Path:
        """Mosquitto resolves a path from its working directory, which is taken to be ours or the file's."""
        here, beside = Path(line.value).absolute(), (self.path.parent / line.value).absolute()
        return next((path for path in (here, beside) if os.access(path, os.F_OK)), here)

    def _read(self, path: Path, *, included: bool = False) -> None:
        # Each file starts outside any block, even if it is included from within one.
        listener, bridge = self.default_listener, None
        for line in _lines(path):
            self.lines.append(line)
            if line.key == "include_dir":
                if not included:  # Mosquitto ignores it anywhere but in the main file.
                    self._include(line)
            elif line.key == "listener":
                self.listeners.append(listener := Block([line]))
            elif line.key == "connection":
                self.bridges.append(bridge := Block([line]))
            elif line.key == "per_listener_settings":
                self.per_listener = line.is_true
            elif line.key in ("port", "bind_address"):
                self.default_listener.append(line)
            elif _LISTENER_KEY.fullmatch(line.key) or (self.per_listener and line.key in _SECURITY_KEYS):
                listener.append(line)
            elif not _BRIDGE_KEY.fullmatch(line.key):
                self.general.append(line)
            elif bridge is None:
                self.problems.append((line, "this belongs to a bridge: put it below a connection line"))
            else:
                bridge.append(line)

    def _include(self, line: Line) -> None:
        folder = self.locate(line)
        try:
            files = [one for one in folder.iterdir() if one.suffix == ".conf"]
        except (OSError, ValueError):
            self.problems.append((line, f"cannot list the folder {folder}"))
            return
        if len(files) > MAX_INCLUDED_FILES:
            raise SettingsError(f"{folder} has over {MAX_INCLUDED_FILES} files: is it the right folder?")
        for file in sorted(files, key=_include_order):
            try:
                self._read(file, included=True)
            except SettingsError as error:
                self.problems.append((line, str(error)))


def _lines(path: Path) -> Iterator[Line]:
    for number, text in enumerate(read_text(path, MAX_FILE_SIZE, legacy=True).split("\n"), 1):
        key, value = [*text.strip().split(maxsplit=1), "", ""][:2]
        if key and not key.startswith("#"):
            yield Line(path, number, _OLD_NAMES.get(key.lower(), key.lower()), value)


def _include_order(file: Path) -> list[tuple[str, str]]:
    """Mosquitto compares letter by letter, with a capital just before its small letter: A, a, B, b."""
    return [(char.upper(), char) for char in file.name]


def _opens_default_listener(line: Line) -> bool:
    """Whether this line, outside any `listener` block, makes Mosquitto open a listener for it."""
    return line.key != "allow_anonymous" and _OPENS_NOTHING.get(line.key) != line.word
