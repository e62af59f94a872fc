"""The PROXY protocol, versions 1 and 2, by which a load balancer passes on the client's address."""

from collections.abc import Callable
from ipaddress import ip_address

from veilmq.transport.layer import LayerError, Send

_TEXT = b"PROXY "
_BINARY = b"\r\n\r\n\0\r\nQUIT\n"
_LONGEST_LINE = 107
_LOCAL, _PROXIED = 0x20, 0x21
_ADDRESS_SIZES = {0x11: 4, 0x21: 16}
"""TCP over IPv4, and over IPv6."""


class ProxyLayer:
    ended = False

    def __init__(self, below: Send, learn_address: Callable[[str], None]) -> None:
        self._below = below
        self._learn_address = learn_address
        self._header: bytes | None = b""

    def receive(self, data: bytes) -> bytes:
        if self._header is None:
            return data
        self._header = data = self._header + data
        if not any(start.startswith(data[: len(start)]) for start in (_TEXT, _BINARY)):
            raise LayerError("this address is named in `proxies`, but sent no PROXY header")
        length = self._read_line(data) if data.startswith(_TEXT) else self._read_binary(data)
        if not length:
            return b""
        self._header = None
        return data[length:]

    def send(self, pieces: list[bytes]) -> None:
        self._below(pieces)

    def close(self) -> None:
        pass

    def _read_line(self, data: bytes) -> int:
        line, found, _ = data[:_LONGEST_LINE].partition(b"\r\n")
        if not found:
            if len(data) >= _LONGEST_LINE:
                raise LayerError("the PROXY header is too long")
            return 0
        _, family, *rest = line.split(b" ")
        if family != b"UNKNOWN":
            try:
                source, _, _, _ = rest
                address = ip_address(source.decode())
            except ValueError:
                raise LayerError("the PROXY header is malformed") from None
            if family != b"TCP%d" % address.version:
                raise LayerError("the PROXY header names the wrong address family")
            self._learn(address.packed)
        return len(line) + 2

    def _read_binary(self, data: bytes) -> int:
        length = 16 + int.from_bytes(data[14:16])
        if len(data) < length:
            return 0
        command, size = data[12], _ADDRESS_SIZES.get(data[13], 0)
        if command not in (_LOCAL, _PROXIED) or (command == _PROXIED and size and length < 16 + 2 * size + 4):
            raise LayerError("the PROXY header is malformed")
        if command == _PROXIED and size:
            self._learn(data[16 : 16 + size])
        return length

    def _learn(self, packed: bytes) -> None:
        """A proxy that listens on `::` writes IPv4 addresses as IPv6."""
        address = ip_address(packed)
        self._learn_address(str(getattr(address, "ipv4_mapped", None) or address))
