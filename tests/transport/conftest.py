import pytest

from tests.support.certificates import Authority
from tests.transport.wires import Door


@pytest.fixture
def authority(tmp_path):
    return Authority(tmp_path / "authority")


@pytest.fixture
def doors(serve, authority, cleanup):
    """Starts a server with a listener for each table of keys, beside the plain one."""

    def doors(*tables, **settings):
        files = dict(zip(("cert_file", "key_file"), authority.issue("127.0.0.1"), strict=True))
        listeners = [
            {"url": f"{scheme}://127.0.0.1:0", **(files if scheme in ("mqtts", "wss") else {}), **keys}
            for scheme, keys in tables
        ]
        proxied = any("proxies" in listener for listener in listeners)
        gateway = serve(listeners=listeners, allow_anonymous=proxied, **settings)
        return [Door(one.url, authority.ca_file, cleanup, gateway) for one in gateway.server.listeners[1:]]

    return doors


@pytest.fixture
def door(doors):
    def door(scheme, limits=None, **keys):
        return doors((scheme, keys), limits=limits or {})[0]

    return door
