"""Reads the URL of a broker or a listener."""

from dataclasses import dataclass
from ipaddress import ip_address
from urllib.parse import unquote, urlsplit

from veilmq.errors import SettingsError

DEFAULT_PORTS = {"mqtt": 1883, "mqtts": 8883, "ws": 80, "wss": 443}


@dataclass(frozen=True, slots=True)
class Address:
    scheme: str
    host: str
    port: int
    path: str = ""

    @classmethod
    def parse(cls, url: str, *, any_port: bool = False) -> "Address":
        """Parses a URL. An error never repeats the URL, since it may hold a password."""
        try:
            parts = urlsplit(url.strip() if "://" in url else f"mqtt://{url.strip()}")
            port = parts.port
        except ValueError:
            raise SettingsError("the URL has a bad host or port: write mqtt://HOST:PORT") from None
        if parts.scheme not in DEFAULT_PORTS or not parts.hostname or (port == 0 and not any_port):
            raise SettingsError("write the URL as mqtt://HOST:PORT, or with mqtts, ws or wss")
        if parts.username is not None:
            text = "give the user name and password apart from the URL, which appears in messages"
            raise SettingsError(text)
        port = DEFAULT_PORTS[parts.scheme] if port is None else port
        return cls(parts.scheme, parts.hostname, port, parts.path)

    @property
    def secure(self) -> bool:
        return self.scheme in ("mqtts", "wss")

    @property
    def websocket(self) -> bool:
        return self.scheme in ("ws", "wss")

    def __str__(self) -> str:
        host = f"[{self.host}]" if ":" in self.host else self.host
        return f"{self.scheme}://{host}:{self.port}{self.path}"


def split_login(url: str) -> tuple[str, str | None, str | None]:
    """The URL without its `user:password@`, then the user and the password."""
    scheme, separator, rest = url.partition("://") if "://" in url else ("", "", url)
    login, at, host = rest.rpartition("@")
    username, colon, password = login.partition(":")
    return scheme + separator + host, unquote(username) if at else None, unquote(password) if colon else None


def is_loopback(host: str) -> bool:
    try:
        return ip_address(host).is_loopback
    except ValueError:
        return host == "localhost"
