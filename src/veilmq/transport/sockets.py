"""Opens listening sockets, and says plainly why one cannot be opened."""

import errno
import socket

from veilmq.address import Address, is_loopback
from veilmq.errors import VeilmqError

BACKLOG = 4096


def listen(host: str, port: int, port_setting: str, *, shared: bool = False) -> socket.socket:
    """Opens a listening socket. The system spreads a `shared` port's connections over its listeners."""
    try:
        family = socket.AF_INET6 if ":" in host else socket.AF_INET
        return socket.create_server(
            (host, port), family=family, backlog=BACKLOG, reuse_port=shared, dualstack_ipv6=host == "::"
        )
    except (OSError, ValueError, TypeError) as error:
        hints = {
            errno.EADDRINUSE: f"the port is already in use. Choose another with {port_setting}",
            errno.EACCES: f"ports below 1024 need privileges. Choose another with {port_setting}",
        }
        hint = hints.get(getattr(error, "errno", 0), "this machine has no such address")
        raise VeilmqError(f"cannot listen on {host}:{port}: {hint}") from None


def url_of(scheme: str, listener: socket.socket) -> str:
    host, port = listener.getsockname()[:2]
    return f"{scheme}://[{host}]:{port}" if ":" in host else f"{scheme}://{host}:{port}"


def from_this_machine(url: str) -> str:
    return url.replace("//0.0.0.0:", "//127.0.0.1:").replace("//[::]:", "//[::1]:")


def leads_to(address: Address, listener: socket.socket) -> bool:
    """Whether an address on loopback is this very listener, so that each connection would cause another."""
    host, port = listener.getsockname()[:2]
    same_host = host in ("0.0.0.0", "::", address.host) or (address.host == "localhost" and is_loopback(host))
    return address.port == port and same_host and (is_loopback(address.host) or host == address.host)
