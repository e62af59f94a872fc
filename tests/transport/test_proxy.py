import socket
import subprocess
from ipaddress import ip_address

import pytest

from tests.support.raw import Raw
from tests.support.waiting import DEADLINE, program
from tests.transport.wires import PROXY_LINE, SCHEMES, Door, to_the_end
from veilmq.errors import SettingsError
from veilmq.mqtt import packets as p
from veilmq.mqtt.codes import Version
from veilmq.mqtt.encode import encode
from veilmq.transport.proxy import ProxyLayer

HERE = ["127.0.0.1"]
CONNECT = encode(p.Connect("meter"), Version.V5)


def binary(source, command=0x21, extensions=b""):
    packed = ip_address(source).packed
    body = packed * 2 + bytes(4) + extensions
    family = 0x11 if len(packed) == 4 else 0x21
    return b"\r\n\r\n\0\r\nQUIT\n" + bytes([command, family]) + len(body).to_bytes(2) + body


def bytewise(data):
    return [bytes([byte]) for byte in data]


def logged_address(client, caplog):
    """A second CONNECT is a fault, and faults are logged with the address."""
    client.send(CONNECT)
    assert client.closing_reason() == 0x82
    return caplog.records[-1].message.rpartition("(from ")[2].rstrip(")")


@pytest.mark.parametrize("scheme", SCHEMES)
@pytest.mark.parametrize("header", [PROXY_LINE, binary("192.0.2.7")], ids=["v1", "v2"])
def test_the_header_comes_before_all_else_and_the_log_has_the_real_address(door, caplog, scheme, header):
    client = door(scheme, proxies=["127.0.0.0/8"]).client(first=bytewise(header))
    assert logged_address(client, caplog) == "192.0.2.7"


@pytest.mark.parametrize(
    ("header", "addresses"),
    [
        (PROXY_LINE, ["192.0.2.7"]),
        (b"PROXY TCP6 2001:db8::7 2001:db8::1 50000 1883\r\n", ["2001:db8::7"]),
        (b"PROXY TCP6 ::ffff:192.0.2.7 ::ffff:192.0.2.1 50000 1883\r\n", ["192.0.2.7"]),
        (b"PROXY UNKNOWN\r\n", []),
        (binary("192.0.2.7", extensions=b"\x04\0\x02ab"), ["192.0.2.7"]),
        (binary("2001:db8::7"), ["2001:db8::7"]),
        (binary("::ffff:192.0.2.7"), ["192.0.2.7"]),
        (binary("192.0.2.7", command=0x20), []),
    ],
)
def test_how_a_header_is_split_changes_nothing(header, addresses):
    """Without a socket, which would join the pieces again."""
    data = header + CONNECT
    for pieces in (bytewise(data), *([data[:cut], data[cut:]] for cut in range(1, len(data)))):
        learnt = []
        layer = ProxyLayer(None, learnt.append)
        assert (b"".join(map(layer.receive, pieces)), learnt) == (CONNECT, addresses)


@pytest.mark.parametrize(
    ("header", "words"),
    [
        (b"", "sent no PROXY header"),
        (b"PROXY TCP4 nowhere 192.0.2.1 1 2\r\n", "malformed"),
        (b"PROXY TCP6 192.0.2.7 192.0.2.1 1 2\r\n", "wrong address family"),
        (b"PROXY " + b"x" * 200, "too long"),
        (binary("192.0.2.7", command=0x31), "malformed"),
        (binary("192.0.2.7")[:14] + b"\0\x02ab", "malformed"),
    ],
    ids=["none", "address", "family", "long", "version", "short"],
)
def test_a_named_proxy_must_send_a_sound_header(door, caplog, header, words):
    sock = door("mqtt", proxies=HERE).stream([header + CONNECT])
    assert to_the_end(sock) == b""
    assert words in caplog.text


@pytest.mark.parametrize("proxies", [[], ["192.0.2.0/24", "::1"]], ids=["none", "others"])
def test_only_a_named_proxy_may_give_an_address(door, caplog, proxies):
    door = door("mqtt", proxies=proxies)
    assert Raw(door.port, sock=door.stream([PROXY_LINE + CONNECT])).receive() is None
    assert logged_address(door.client(), caplog) == "127.0.0.1"
    assert "192.0.2.7" not in caplog.text


def test_a_proxy_makes_a_loopback_listener_count_as_exposed(serve):
    with pytest.raises(SettingsError, match="allow_anonymous"):
        serve(listeners=[{"url": "mqtt://127.0.0.1:0", "proxies": HERE}])


@pytest.mark.parametrize(("option", "scheme"), [("send-proxy", "mqtt"), ("send-proxy-v2", "mqtts")])
def test_through_haproxy(door, authority, cleanup, tmp_path, caplog, option, scheme):
    """HAProxy connects from an address of its own, so only the header can name the client's."""
    behind = door(scheme, proxies=["127.0.0.2"])
    front = cleanup.enter_context(socket.create_server(("127.0.0.1", 0)))
    # HAProxy takes no descriptor whose number is above about twice its maxconn.
    lines = ["global", "maxconn 450", "nbthread 1", "listen mqtt", "mode tcp", f"bind fd@{front.fileno()}"]
    lines += [f"timeout {name} {DEADLINE}s" for name in ("connect", "client", "server")]
    lines += [f"server veilmq 127.0.0.1:{behind.port} {option} source 127.0.0.2", ""]
    (config := tmp_path / "haproxy.cfg").write_text("\n".join(lines))
    words = [program("haproxy", "haproxy"), "-db", "-f", config]
    cleanup.callback(cleanup.enter_context(subprocess.Popen(words, pass_fds=[front.fileno()])).kill)

    url = f"{scheme}://127.0.0.1:{front.getsockname()[1]}"
    reader = Door(url, authority.ca_file, cleanup, behind.gateway).reader("home/#")
    behind.gateway.publish("home/power", "3142")
    assert behind.gateway.received(reader) == ["3142"]
    assert logged_address(reader, caplog) == "127.0.0.1"
