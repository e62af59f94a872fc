"""TLS on the HTTP port, commands from another machine, and the first admin."""

import ssl
from contextlib import ExitStack
from urllib.request import urlopen

import pytest

from tests.support.certificates import Authority
from tests.support.gateway import Gateway
from tests.support.site import Site
from veilmq import AdminClient
from veilmq.cli.common import call
from veilmq.client.api import Api
from veilmq.config.settings import Settings
from veilmq.errors import Refused, SettingsError, Unreachable
from veilmq.server.http_tls import HttpTls


def test_beyond_loopback_the_port_needs_tls(tmp_path):
    cert_file, key_file = Authority(tmp_path).issue("privacy.example")
    files = {"http_cert_file": cert_file, "http_key_file": key_file}
    for given in {}, {"http_url": "http://privacy.example"}:
        with pytest.raises(SettingsError, match="in the clear"):
            HttpTls(Settings(http_host="0.0.0.0", **given))
    with pytest.raises(SettingsError, match="must start with https"):
        HttpTls(Settings(http_url="http://privacy.example", **files))
    assert HttpTls(Settings(http_host="0.0.0.0", http_url="https://privacy.example")).scheme == "http"
    assert HttpTls(Settings(http_host="0.0.0.0", **files)).scheme == "https"


def test_local_and_remote_commands_over_tls(serve, tmp_path, monkeypatch):
    authority = Authority(tmp_path / "ca")
    cert_file, key_file = authority.issue("privacy.example")
    gateway = serve(http_cert_file=cert_file, http_key_file=key_file)
    server, url = gateway.server, gateway.server.addresses.http
    AdminClient.local(gateway.data).grant("ann", "research")
    call(gateway.data, "PUT", "users", {"name": "desk", "roles": ["consent-recorder"]})
    token = call(gateway.data, "POST", "tokens", {"user": "desk"})["token"]
    with pytest.raises(Unreachable, match="mismatch"):
        AdminClient(url, token, ca_file=authority.ca_file).consents()

    pinned_before = Api.local(server.folder, print)
    key_file.write_text("half written")
    server.reload_http_certificate()
    assert pinned_before.call("GET", "consents")
    for new, old in zip(authority.issue("127.0.0.1"), (cert_file, key_file), strict=True):
        new.replace(old)
    server.reload_http_certificate()
    with pytest.raises(Unreachable, match="not the one that the server announced"):
        pinned_before.call("GET", "consents")
    assert AdminClient.local(gateway.data).consents()

    monkeypatch.setenv("VEILMQ_URL", url)
    monkeypatch.setenv("VEILMQ_TOKEN", token)
    with pytest.raises(Unreachable, match="CERTIFICATE_VERIFY_FAILED"):
        call(None, "GET", "consents")
    monkeypatch.setenv("VEILMQ_CA_FILE", str(authority.ca_file))
    assert call(None, "GET", "consents")[0]["subject"] == "ann"
    with pytest.raises(Refused, match="lacks the role auditor"):
        call(None, "GET", "users")
    with urlopen(f"{url}/login", context=ssl.create_default_context(cafile=authority.ca_file)) as page:
        assert all("; Secure" in cookie for cookie in page.headers.get_all("set-cookie"))


def test_the_first_admin_is_added_once(tmp_path, caplog):
    caplog.set_level("DEBUG", "veilmq")
    secret = tmp_path / "secret"
    for text in "\ufeffsesame street\r\n", "another":
        secret.write_bytes(text.encode())
        with ExitStack() as stack:
            site = Site(Gateway(stack, data=tmp_path / "data", first_admin_password_file=secret))
            assert [(one["name"], one["admin"]) for one in site.api("GET", "users")] == [("admin", True)]
            site.login("admin", "sesame street")
    assert "sesame" not in caplog.text
    secret.write_text("\n")
    with ExitStack() as stack, pytest.raises(SettingsError, match="not empty"):
        Gateway(stack, data=tmp_path / "other", first_admin_password_file=secret)
