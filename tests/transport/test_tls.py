import signal
import ssl
import subprocess
from contextlib import suppress

import pytest
from cryptography.hazmat.primitives import serialization
from paho.mqtt.publish import single

from tests.support.certificates import Authority
from tests.support.process import veilmq
from tests.support.waiting import DEADLINE, eventually, program
from tests.transport.wires import Door, to_the_end
from veilmq.errors import SettingsError
from veilmq.mqtt import packets as p
from veilmq.mqtt.codes import Version
from veilmq.mqtt.encode import encode


def gets_in(door, identity=None):
    with suppress(ssl.SSLError, ConnectionError):
        client = door.socket(identity=identity)
        client.send(p.Connect(""))
        return isinstance(client.receive(), p.Connack)
    return False


@pytest.mark.parametrize(("scheme", "transport"), [("mqtts", "tcp"), ("wss", "websockets")])
def test_paho(door, scheme, transport, version):
    door = door(scheme)
    reader = door.reader("home/#")
    single(
        "home/power",
        "3142",
        1,
        False,
        "127.0.0.1",
        door.port,
        tls=door.tls(),
        protocol=version,
        transport=transport,
    )
    assert door.gateway.received(reader) == ["3142"]


def test_veilmq_pub_says_which_tls_file_it_lacks(door, authority):
    door, (cert_file, key_file) = door("mqtts", client_ca_file=authority.ca_file), authority.issue("meter")
    flags = [
        "--broker",
        door.url,
        "--ca-file",
        authority.ca_file,
        "--cert-file",
        cert_file,
        "--key-file",
        key_file,
    ]
    assert "--ca-file" in veilmq("pub", "a", "1", *flags[:2]).stderr
    assert veilmq("pub", "a", "1", *flags[:4]).returncode == 1
    assert veilmq("pub", "a", "1", *flags).returncode == 0


def test_mosquitto_pub_with_a_certificate(door, authority):
    door = door("mqtts", client_ca_file=authority.ca_file)
    reader = door.gateway.reader("home/#")
    cert_file, key_file = authority.issue("meter")
    words = [program("mosquitto_pub", "mosquitto-clients"), "-h", "127.0.0.1", "-p", str(door.port)]
    words += ["--cafile", authority.ca_file, "--cert", cert_file, "--key", key_file]
    subprocess.run([*words, "-q", "1", "-t", "home/power", "-m", "3142"], timeout=DEADLINE, check=True)
    assert door.gateway.received(reader) == ["3142"]


@pytest.mark.parametrize("scheme", ["mqtts", "wss"])
def test_a_client_certificate_is_required_once_there_is_an_authority(
    door, authority, tmp_path, caplog, scheme
):
    door = door(scheme, client_ca_file=authority.ca_file)
    assert gets_in(door, authority.issue("Meter 7"))
    assert not gets_in(door)
    assert not gets_in(door, Authority(tmp_path / "stranger").issue("Meter 7"))
    eventually(lambda: "did not return a certificate (from 127.0.0.1)" in caplog.text)


def test_an_optional_certificate_may_be_missing_but_not_wrong(door, authority, tmp_path):
    door = door("mqtts", client_ca_file=authority.ca_file, client_certificate="optional")
    assert gets_in(door, authority.issue("meter"))
    assert gets_in(door)
    assert not gets_in(door, Authority(tmp_path / "stranger").issue("meter"))


def test_plain_mqtt_on_a_tls_port_is_logged(door, caplog):
    sock = door("mqtts").tcp()
    sock.sendall(encode(p.Connect("meter"), Version.V5))
    assert not to_the_end(sock).startswith(b"\x20")
    assert "TLS failed" in caplog.text


def test_what_comes_just_before_the_end_of_tls_takes_effect(door):
    door = door("mqtts")
    reader, client = door.gateway.reader("home/#"), door.client()
    client.send(p.Publish("home/power", b"last"))
    assert to_the_end(client.socket.unwrap()) == b""
    assert door.gateway.received(reader) == ["last"]


def test_sighup_renews_the_certificate_for_new_connections(launch, authority, tmp_path, cleanup):
    def presented():
        return door.client().socket.getpeercert(binary_form=True)

    def on_disk():
        return ssl.PEM_cert_to_DER_cert(cert_file.read_text())

    cert_file, key_file = authority.issue("127.0.0.1")
    (config := tmp_path / "veilmq.toml").write_text(
        f'[[listeners]]\nurl = "mqtts://127.0.0.1:0"\ncert_file = "{cert_file}"\nkey_file = "{key_file}"'
    )
    server = launch("--config", config)
    door = Door(server.start_up_text.split()[-1], authority.ca_file, cleanup, server)
    standing, old = door.reader("home/#"), on_disk()

    authority.issue("127.0.0.1")
    renewed = on_disk()
    assert presented() == old != renewed
    server.process.send_signal(signal.SIGHUP)
    eventually(lambda: f"reloaded the certificates of {door.url}" in server.log())
    assert presented() == renewed

    cert_file.write_text("half written")
    server.process.send_signal(signal.SIGHUP)
    eventually(lambda: f"keeps its old certificates: cannot use {cert_file}" in server.log())
    assert presented() == renewed
    server.publish("home/power", "still here")
    assert server.received(standing) == ["still here"]


@pytest.fixture
def files(authority, tmp_path):
    cert_file, key_file = authority.issue("127.0.0.1")
    key = serialization.load_pem_private_key(key_file.read_bytes(), None)
    form = serialization.Encoding.PEM, serialization.PrivateFormat.PKCS8
    locked = key.private_bytes(*form, serialization.BestAvailableEncryption(b"secret"))
    (tmp_path / "locked").write_bytes(locked)
    (tmp_path / "text").write_text("no certificate")
    named = {name: tmp_path / name for name in ("locked", "text", "missing")}
    return {"cert": cert_file, "key": key_file, "other key": authority.issue("other")[1], **named}


@pytest.mark.parametrize(
    ("key", "file", "words"),
    [
        ("cert_file", "missing", "cannot read .*: No such file"),
        ("key_file", "missing", "cannot read .*: No such file"),
        ("client_ca_file", "missing", "cannot read .*: No such file"),
        ("key_file", "other key", "mismatch"),
        ("key_file", "locked", "has a passphrase"),
        ("cert_file", "text", "not PEM"),
        ("client_ca_file", "text", "no certificate"),
    ],
)
def test_a_bad_file_is_named(serve, files, key, file, words):
    listener = {"url": "mqtts://127.0.0.1:0", "cert_file": files["cert"], "key_file": files["key"]}
    with pytest.raises(SettingsError, match=words) as raised:
        serve(listeners=[{**listener, key: files[file]}])
    assert str(files[file]) in str(raised.value)
    assert "\n" not in str(raised.value)


def test_a_certificate_without_its_key_asks_for_key_file(serve, files):
    with pytest.raises(SettingsError, match=r"no private key.*key_file"):
        serve(listeners=[{"url": "mqtts://127.0.0.1:0", "cert_file": files["cert"]}])


def test_serve_ends_with_one_line_and_asks_for_no_passphrase(files, tmp_path):
    (config := tmp_path / "veilmq.toml").write_text(
        f'[[listeners]]\nurl = "wss://127.0.0.1:0"\ncert_file = "{files["cert"]}"\nkey_file = "locked"'
    )
    done = veilmq("serve", "--config", config, "--http-port", 0)
    [line] = done.stderr.splitlines()
    assert done.returncode == 2
    assert "has a passphrase" in line
