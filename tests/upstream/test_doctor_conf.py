import getpass
import json
import re
import subprocess
import tomllib
from pathlib import Path

import pytest

from tests.support.mosquitto import accepts
from tests.support.process import veilmq
from tests.support.waiting import eventually, program
from tools.cluster.processes import free_port
from veilmq.config.loading import load_settings
from veilmq.config.settings import Settings
from veilmq.doctor.mosquitto_checks import examine_conf
from veilmq.doctor.mosquitto_conf import MosquittoConf
from veilmq.mqtt.packets import Connect
from veilmq.upstream.access import UpstreamAccess
from veilmq.upstream.probe import Probe, ProbeRefused

TUTORIAL = Path(__file__).parents[2] / "docs/tutorial.md"
CLOSED = "listener 1884 127.0.0.1\npassword_file one\n"
BRIDGE = "connection cloud\naddress cloud.example\n"


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("one").write_text("# old:hunter2\nveilmq:hunter2\n\n")
    Path("two").write_text("veilmq:hunter2\nnurse:hunter2:x\nhunter2\n")
    Path("conf.d").mkdir()


def examine(text, account=None):
    Path("m.conf").write_bytes(text if isinstance(text, bytes) else text.encode())
    findings = examine_conf(Path("m.conf"), account)
    assert "hunter2" not in repr(findings)
    return findings


def failures(text, account=None):
    return {
        f"{one.check} {one.detail.split(': ')[0]}" for one in examine(text, account) if one.status == "failed"
    }


def replacement(text):
    """Whatever is printed has to load as a configuration."""
    Path("veilmq.toml").write_text(
        printed := "".join(getattr(one, "replacement", "") for one in examine(text))
    )
    assert len(load_settings(Path("veilmq.toml"), {}).bridges) == len(
        tomllib.loads(printed).get("bridges", ())
    )
    return printed


def bridges(text):
    return tomllib.loads(replacement(text)).get("bridges", [])


def test_the_tutorial_s_file_passes():
    Path("mosquitto.conf").write_text(
        re.search(r"# mosquitto\.conf\n(.*?)```", TUTORIAL.read_text(), re.S)[1]
    )
    Path("one").rename("gateway.passwords")
    done = veilmq("doctor", "--json", "--mosquitto-conf", "mosquitto.conf")
    assert (done.returncode, {one["status"] for one in json.loads(done.stdout)}) == (0, {"ok"})


def test_the_command_fails_and_prints_the_bridge_but_no_secret():
    options = "remote_username care home\npassword hunter2\nlocal_password hunter2\nbridge_psk hunter2\n"
    Path("m.conf").write_text(f"{CLOSED}{BRIDGE}topic #\n{options}bridge_cafile ca.pem\n")
    done = veilmq("doctor", "--mosquitto-conf", "m.conf")
    assert done.returncode == 1
    assert "hunter2" not in done.stdout + done.stderr
    assert "# Copy the password from m.conf:7 " in done.stdout
    assert "# bridge_psk at m.conf:9 has no equivalent" in done.stdout
    assert tomllib.loads(done.stdout.partition("\n\n")[2])["bridges"] == [
        {
            "name": "cloud",
            "url": "mqtts://cloud.example:1883",
            "username": "care home",
            "ca_file": str(Path("ca.pem").absolute()),
            "purpose": "bridge/cloud",
            "out": ["#"],
            "qos": 0,
        }
    ]


@pytest.mark.parametrize(
    ("more", "expected"),
    [
        ("listener 1885 ::1\nlistener 1886\nbind_interface lo\nrequire_certificate true", []),
        ("#connection cloud\nlog_type all\nplugin /lib/mosquitto_acl_file.so", []),
        ("allow_anonymous true\nallow_anonymous false # closed", []),
        ("allow_anonymous 1", ["anonymous access m.conf:3"]),
        ("listener_allow_anonymous true", ["anonymous access m.conf:3"]),
        ("listener 1883 # 127.0.0.1", ["listeners m.conf:3"]),
        ("listener 9001 127.0.0.1\nprotocol websockets", ["listeners m.conf:3"]),
        ("listener 0 /run/mqtt.sock", ["listeners m.conf:3"]),
        ("port 1883", ["listeners m.conf:3"]),
        ("port 1883\nbind_address localhost", []),
        ("psk_file keys", ["other logins m.conf:3"]),
        ("use_subject_as_username true", ["other logins m.conf:3"]),
        ("auth_plugin auth.so\nauth_opt_password hunter2", ["plugins m.conf:3"]),
        ("global_plugin mosquitto_dynamic_security.so", ["plugins m.conf:3"]),
        ("plugin_opt_password_file two", ["accounts m.conf:3"]),
        ("plugin_opt_password_file missing", ["accounts m.conf:3"]),
        ("include_dir missing", ["configuration m.conf:3"]),
        ("remote_password hunter2", ["configuration m.conf:3"]),
        ("connection empty", ["bridges m.conf:3"]),
    ],
)
def test_each_way_around_fails_at_its_line(more, expected):
    assert failures(CLOSED + more) == set(expected)


def test_an_outer_listener_passes_only_if_it_admits_the_gateway_alone():
    assert failures("listener 8883\npassword_file one", "veilmq") == set()
    both = {"listeners m.conf:1", "accounts m.conf:2"}
    assert failures("listener 8883\npassword_file one", "gateway") == both
    assert failures("listener 8883\npassword_file two", "veilmq") == both


def test_mosquitto_s_defaults_are_ways_around():
    assert failures("") == {"anonymous access m.conf"}
    assert failures(f"max_connections 9\n{CLOSED}") == {"listeners m.conf:1"}
    assert failures(f"max_connections -1\n{CLOSED}") == set()


def test_included_files_are_read_in_mosquitto_s_order_and_start_outside_any_block():
    for name in "b.conf", "B.conf", "a.conf", "_.conf", "0.conf", ".conf", "c.conf.bak", "d.CONF":
        Path("conf.d", name).write_text("cafile ca.pem\ninclude_dir conf.d\n")
    main = f"{CLOSED}include_dir conf.d"
    assert failures(main) == {f"listeners {Path('conf.d/0.conf').absolute()}:1"}
    read = [line.file.stem for line in MosquittoConf(Path("m.conf")).default_listener]
    assert read == ["0", "a", "B", "b", "_"]


@pytest.mark.parametrize(
    "text",
    [
        "listener {port} 127.0.0.1",
        "listener {port} 127.0.0.1\r\nallow_anonymous true\r\n",
        "listener {port} 127.0.0.1\nallow_anonymous true\ninclude_dir conf.d",
        "per_listener_settings true\nlistener {port} 127.0.0.1\nallow_anonymous true\ninclude_dir conf.d",
        "per_listener_settings true\nallow_anonymous true\nlistener {port} 127.0.0.1",
        "per_listener_settings true\nport {port}\nbind_address 127.0.0.1\ninclude_dir conf.d",
        "per_listener_settings true\nport {port}\nbind_address 127.0.0.1",
    ],
)
def test_anonymous_access_is_judged_as_a_real_mosquitto_grants_it(text, cleanup):
    Path("conf.d/B.conf").write_text("allow_anonymous false\n")
    Path("conf.d/a.conf").write_text("allow_anonymous true\n")
    port = free_port()
    found = failures(f"user {getpass.getuser()}\n{text.format(port=port)}")
    command = [program("mosquitto", "mosquitto"), "-c", "m.conf"]
    cleanup.callback(cleanup.enter_context(subprocess.Popen(command, stderr=subprocess.DEVNULL)).kill)
    eventually(lambda: accepts(port))
    try:
        Probe(UpstreamAccess.of(Settings(upstream=f"mqtt://127.0.0.1:{port}")), Connect("stranger")).leave()
    except ProbeRefused:
        assert not found
    else:
        assert [one for one in found if one.startswith("anonymous access")]


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "cp1252"])
def test_a_file_from_windows_gives_the_same_findings(encoding):
    text = f"{BRIDGE}topic küche/# both 1\n{CLOSED}"
    assert examine(text.replace("\n", " \r\n").encode(encoding)) == examine(text)


@pytest.mark.parametrize(
    ("topics", "expected"),
    [
        ("a/# IN", {"in": ["a/#"], "qos": 0}),
        ("# both 2 # all", {"out": ["#"], "in": ["#"], "qos": 2}),
        ('a out 1\ntopic b in 2 "" ""', {"out": ["a"], "in": ["b"], "qos": 2}),
        ('"ward 1/#" out 1', {"out": ["ward 1/#"], "qos": 1}),
        ('# out 1 "" site/', {"out": ["#"], "remote_prefix": "site/", "qos": 1}),
        ('# in 1 cloud/ ""', {"in": ["cloud/#"], "local_prefix": "cloud/", "qos": 1}),
        ('"" out 1 a/b c/d', {"out": ["a/b"], "local_prefix": "a/b", "remote_prefix": "c/d", "qos": 1}),
        ('a\ntopic "" out 2\ntopic b sideways\ntopic c/#/d', {"out": ["a"], "qos": 0}),
    ],
)
def test_topic_lines_carry_over(topics, expected):
    [bridge] = bridges(f"{BRIDGE}topic {topics}")
    assert ("purpose" in bridge) == ("out" in bridge)
    assert {key: bridge[key] for key in bridge.keys() - {"name", "url", "purpose"}} == expected


def test_each_pair_of_prefixes_is_a_bridge_with_its_own_name_and_client_id():
    text = f'{BRIDGE}clientid edge\ntopic a/# out 1\ntopic # out 0 "" x/\n'
    text += (
        "connection cloud:2\naddress ::1:8883 spare\nbridge_protocol_version mqttv50\ntopic \x1b\x9b\x7f in"
    )
    assert [(one["name"], one.get("client_id"), one["url"], one.get("version")) for one in bridges(text)] == [
        ("cloud", "edge", "mqtt://cloud.example:1883", None),
        ("cloud-2", "edge-2", "mqtt://cloud.example:1883", None),
        ("cloud-2-2", None, "mqtt://[::1]:8883", "5"),
    ]
    assert "Their filters overlap" in replacement(text)
    assert replacement(text).replace("\n", "").isprintable()


def test_a_password_in_an_address_is_not_printed():
    assert bridges("connection cloud\naddress edge:hunter2@cloud.example:1883\ntopic #") == []
