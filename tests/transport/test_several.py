"""Listeners side by side, and mistakes in setting them."""

import pytest

from tests.support.waiting import DEADLINE
from tests.transport.wires import SCHEMES
from veilmq import PurposeClient
from veilmq.config.loading import load_settings
from veilmq.config.settings import Settings
from veilmq.errors import SettingsError, VeilmqError
from veilmq.server.app import running


def test_all_listeners_share_one_policy_and_one_broker(doors):
    every = doors(*((scheme, {}) for scheme in SCHEMES))
    gateway = every[0].gateway
    every[-1].client().publish("!RESERVE/home/HASH{billing}")
    allowed = [door.reader("!AP/home/#{billing}") for door in every]
    withheld = [door.reader("!AP/home/#{marketing}") for door in every]
    for door in every:
        door.client().publish("home/power", door.address.scheme)
    assert gateway.received(*allowed, *withheld) == [SCHEMES] * 4 + [[]] * 4


@pytest.mark.parametrize("scheme", ["mqtts", "ws", "wss"])
def test_purpose_client(door, scheme):
    door = door(scheme)
    with PurposeClient(door.url, tls=door.tls() if door.address.secure else None) as client:
        client.reserve("home/#", allow="billing")
        client.subscribe("home/camera", purpose="marketing")
        client.subscribe("home/power", purpose="billing")
        client.publish("home/camera", "withheld")
        client.publish("home/power", "3142")
        assert next(client.messages(timeout=DEADLINE)).text == "3142"


@pytest.mark.parametrize(("named", "schemes"), [({}, ["ws"]), ({"port": 0}, ["mqtt", "ws"])])
def test_the_plain_listener_stays_only_if_it_is_named(tmp_path, named, schemes):
    settings = Settings(data=tmp_path / "data", http_port=0, listeners=[{"url": "ws://127.0.0.1:0"}], **named)
    with running(settings) as server:
        assert [listener.url.partition(":")[0] for listener in server.listeners] == schemes


def test_a_port_in_use_names_the_setting(gateway, serve):
    with pytest.raises(VeilmqError, match=r"already in use.*\[\[listeners\]\]"):
        serve(listeners=[{"url": f"ws://127.0.0.1:{gateway.port}"}])


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ('[listeners]\nurl = "ws://127.0.0.1"', "two brackets"),
        ("[[listeners]]", "url"),
        ('[[listeners]]\nurl = "http://127.0.0.1"', "mqtts, ws or wss"),
        ('[[listeners]]\nurl = "ws://127.0.0.1:web"', "bad host or port"),
        ('[[listeners]]\nurl = "mqtts://127.0.0.1"', "needs a cert_file"),
        ('[[listeners]]\nurl = "ws://127.0.0.1"\ncert_file = "a"', "use mqtts or wss"),
        ('[[listeners]]\nurl = "wss://127.0.0.1"\ncertfile = "a"', "Did you mean 'cert_file'"),
        ('[[listeners]]\nurl = "ws://127.0.0.1"\nmode = "hybrid"', "Move it above"),
        ('[[listeners]]\nurl = "ws://127.0.0.1"\nproxies = ["balancer"]', "'balancer' does not appear"),
        (
            '[[listeners]]\nurl = "wss://127.0.0.1"\ncert_file = "a"\nclient_certificate = "required"',
            "needs a client_ca_file",
        ),
    ],
)
def test_a_mistake_is_explained_in_one_line(tmp_path, text, words):
    (config := tmp_path / "veilmq.toml").write_text(text)
    with pytest.raises(SettingsError, match=words) as raised:
        load_settings(config, {})
    assert str(config) in str(raised.value)
    assert "\n" not in str(raised.value)
