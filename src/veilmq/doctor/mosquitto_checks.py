"""Finds the ways around the gateway in Mosquitto's configuration."""

from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path, PurePath

from veilmq.address import is_loopback
from veilmq.doctor.finding import Finding, Status
from veilmq.doctor.mosquitto_bridges import BridgeWriter
from veilmq.doctor.mosquitto_conf import Block, Line, MosquittoConf
from veilmq.errors import SettingsError, quoted
from veilmq.text_file import read_text

MAX_PASSWORD_FILE_SIZE = 120 << 20
MAX_NAMED_ACCOUNTS = 5

_PLUGIN_KEYS = "plugin", "global_plugin", "plugin_load"
_CERTIFICATE_KEYS = "use_identity_as_username", "use_subject_as_username"
_HARMLESS_PLUGINS = "mosquitto_acl_file", "mosquitto_password_file", "mosquitto_persist_sqlite"
"""Mosquitto 2.1's plugins for what 2.0 had built in."""
_CLOSED = {
    "bridges": "no connection block",
    "listeners": "all are on loopback",
    "anonymous access": "refused",
    "other logins": "none by certificate or pre-shared key",
    "plugins": "none that could admit clients or copy messages",
}


@dataclass(frozen=True, slots=True)
class BridgeFinding(Finding):
    replacement: str
    """The `[[bridges]]` tables that do the same through the gateway."""


def examine_conf(path: Path, account: str | None) -> list[Finding]:
    """`account` is the gateway's user name at the broker, if the settings give it."""
    findings = list(dict.fromkeys(_Examination(MosquittoConf(path), account).run()))
    covered = {one.check for one in findings}
    if "configuration" in covered:  # What was not read may hold anything.
        return findings
    return findings + [Finding(check, "ok", text) for check, text in _CLOSED.items() if check not in covered]


class _Examination:
    def __init__(self, conf: MosquittoConf, account: str | None) -> None:
        self._conf, self._account = conf, account
        self._password_files = {
            line: self._accounts(line)
            for line in conf.lines.named("password_file", "plugin_opt_password_file")
        }

    def run(self) -> Iterator[Finding]:
        conf, writer = self._conf, BridgeWriter(self._conf)
        for line, problem in conf.problems:
            yield _at(line, "configuration", f"{problem}. Until then, this check is incomplete")
        for bridge in conf.bridges:
            detail = (
                f"{bridge[0]}: the connection {quoted(bridge[0].word)} bypasses the gateway: remove it, "
                "restart Mosquitto, and give the gateway the [[bridges]] that replace it"
            )
            yield BridgeFinding("bridges", "failed", detail, writer.replace(bridge))
        if not conf.lines.named("listener", "port", "bind_address"):
            detail = "with no listener line, Mosquitto may ask for no login: add listener 1884 127.0.0.1"
            yield Finding("anonymous access", "failed", f"{conf.path}: {detail}")
        for listener in conf.listeners:
            yield from self._listener(listener)
        yield from self._password_files.values()
        if not self._password_files:
            detail = "there is no password_file: add one that holds the gateway's account alone"
            yield Finding("accounts", "warning", f"{conf.path}: {detail}")
        yield from self._side_effects()

    def _listener(self, listener: Block) -> Iterator[Finding]:
        security = Block([*self._conf.general, *listener])
        logins = list(self._logins(listener, security))
        yield from logins
        if not (exposure := _exposure(listener)):
            return
        files = security.named("password_file", "plugin_opt_password_file")
        step = "remove it, or make it a plain listener on 127.0.0.1, and point its clients at the gateway"
        if logins or _plugins(security) or any(self._password_files[one].status != "ok" for one in files):
            yield _at(listener[0], "listeners", f"{exposure}, and lets others in: {step}")
        elif files and self._account is None:
            hint = "If only the gateway has its account, show that with --config"
            yield _at(listener[0], "listeners", f"{exposure}: {step}. {hint}")
        else:
            detail = f"{exposure}, but admits no account except the gateway's: remove it if that needs none"
            yield _at(listener[0], "listeners", detail, "warning")

    def _logins(self, listener: Block, security: Block) -> Iterator[Finding]:
        conf = self._conf
        scope = listener if conf.per_listener else conf.general
        anonymous = listener.last("listener_allow_anonymous") or scope.last("allow_anonymous")
        if anonymous and anonymous.is_true:
            yield _at(anonymous, "anonymous access", f"clients need no login: set {anonymous.key} false")
        elif not anonymous and conf.per_listener and listener is conf.default_listener:
            detail = "with per_listener_settings, the default listener may ask for no login"
            yield _at(listener[0], "anonymous access", f"{detail}: replace it with a listener line")
        for key in _CERTIFICATE_KEYS:
            if (line := listener.last(key)) and line.is_true:
                detail = "any trusted certificate or key logs in with no password"
                yield _at(line, "other logins", f"{detail}: remove {key}, and give the gateway a password")
        for line in security.named("psk_file"):
            yield _at(
                line, "other logins", "pre-shared keys are for clients other than the gateway: remove it"
            )

    def _accounts(self, line: Line) -> Finding:
        path = self._conf.locate(line)
        try:
            rows = read_text(path, MAX_PASSWORD_FILE_SIZE, legacy=True).split("\n")
        except SettingsError as error:
            hint = "run this in Mosquitto's working directory, as a user who may read it"
            return _at(line, "accounts", f"{error}: {hint}")
        entries = (row.partition(":") for row in rows if not row.startswith("#"))
        names = list(dict.fromkeys(name.strip() for name, colon, _ in entries if colon))
        others = [name for name in names if name != self._account]
        if not others:
            return _at(line, "accounts", f"{path} has no account except the gateway's", "ok")
        if self._account is None and len(names) == 1:
            detail = f"{path} has one account, {quoted(names[0])}, which only the gateway may use"
            return _at(line, "accounts", detail, "ok")
        listed = ", ".join(map(quoted, others[:MAX_NAMED_ACCOUNTS]))
        if len(others) > MAX_NAMED_ACCOUNTS:
            listed += f" and {len(others) - MAX_NAMED_ACCOUNTS} more"
        step = "move them with veilmq user import, and keep only the gateway's account here"
        return _at(line, "accounts", f"{path} lets in {listed}: {step}")

    def _side_effects(self) -> Iterator[Finding]:
        conf = self._conf
        for line in _plugins(conf.lines):
            step = "remove it, and move its users to the gateway"
            yield _at(line, "plugins", f"a plugin can admit clients and copy every message: {step}")
        for line in conf.lines.named("log_type"):
            if line.word in ("debug", "all"):
                detail = "the log names each message's topic and client, though not its payload: remove this"
                yield _at(line, "log", detail, "warning")
        for line in conf.lines.named("log_dest"):
            if line.word == "topic":
                detail = "readers of $SYS/broker/log/# learn who connects: log to a file instead"
                yield _at(line, "log", detail, "warning")
        for line in conf.lines.named("include_dir"):
            if line.file != conf.path:
                detail = "Mosquitto ignores include_dir in an included file, so it was not read: remove it"
                yield _at(line, "include_dir", detail, "warning")
            elif not Path(line.value).is_absolute():
                detail = f"read as {conf.locate(line)}, but Mosquitto's working directory decides"
                yield _at(line, "include_dir", f"{detail}: write the whole path", "warning")


def _exposure(listener: Block) -> str | None:
    """Says what makes this more than a plain listener on loopback."""
    if listener[0].key == "listener":
        port, host = [*listener[0].words, "", ""][:2]
        name = f"the listener on port {quoted(port)}"
    else:
        port_line, host_line = listener.last("port"), listener.last("bind_address")
        port, host = port_line.word if port_line else "1883", host_line.word if host_line else ""
        name = f"the default listener, which this line opens on port {quoted(port)},"
    if port == "0":
        return "this listener is a Unix socket, which the gateway does not use"
    if (protocol := listener.last("protocol")) and protocol.word != "mqtt":
        return f"{name} speaks {quoted(protocol.word)}, which the gateway does not use"
    interface = listener.last("bind_interface")
    is_local = interface.word in ("lo", "lo0") if interface else is_loopback(host.lower())
    return None if is_local else f"{name} can be reached from other machines"


def _plugins(block: Block) -> list[Line]:
    lines = block.named(*_PLUGIN_KEYS)
    return [one for one in lines if PurePath("".join(one.words[-1:])).stem not in _HARMLESS_PLUGINS]


def _at(line: Line, check: str, detail: str, status: Status = "failed") -> Finding:
    return Finding(check, status, f"{line}: {detail}")
