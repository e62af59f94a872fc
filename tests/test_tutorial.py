"""Types the tutorial while a device publishes and two readers come and go, none of which is told of it."""

from itertools import count
from threading import Event, Thread

import pytest
from paho.mqtt.client import CallbackAPIVersion, Client

from tests.support.mosquitto import free_port
from tests.support.pages import ROOT, Terminal, steps
from tests.support.waiting import eventually

PAGE = ROOT / "docs/tutorial.md"
BOILER = "tele/boiler/SENSOR"


def connected(cleanup, port, client_id, *login, reading=None):
    """A client that reconnects by itself. A reader subscribes only once, so it depends on its session."""
    client, got, is_ready = (
        Client(CallbackAPIVersion.VERSION2, client_id, clean_session=False),
        set(),
        Event(),
    )
    client.username_pw_set(*login or [None])
    client.reconnect_delay_set(0.1, 0.1)
    client.on_message = lambda _, __, message: got.add(int(message.payload))
    client.on_subscribe = lambda *_: is_ready.set()
    client.connect("127.0.0.1", port)
    client.loop_start()
    cleanup.callback(client.loop_stop)
    cleanup.callback(client.disconnect)
    if reading:
        client.subscribe(reading, 1)
        eventually(is_ready.is_set)
    return client, got


@pytest.mark.slow
def test_no_device_is_touched_and_no_permitted_message_is_lost(cleanup, tmp_path):
    terminal, stop, sent = Terminal(cleanup, PAGE, tmp_path, tmp_path / "data", free_port()), Event(), []
    commands = steps(PAGE)
    surveyed = next(at for at, (command, _) in enumerate(commands, 1) if "veilmq discover" in command)
    for step in commands[:surveyed]:
        terminal.check(*step)
    here, cloud = terminal.ports[1883], terminal.ports[1885]
    _, by_nurses = connected(cleanup, here, "dashboard", "nurses", "lantern", reading=BOILER)
    _, by_cloud = connected(cleanup, cloud, "analyst", reading=f"home1/{BOILER}")
    boiler, _ = connected(cleanup, here, "boiler", "devices", "candle")

    def report():
        for number in count():
            boiler.publish(BOILER, str(number), 1)
            sent.append(number)
            if stop.wait(0.02):
                return

    (reporting := Thread(target=report)).start()
    cleanup.callback(stop.set)
    for step in commands[surveyed:]:
        terminal.check(*step)
    stop.set()
    reporting.join()
    eventually(lambda: sent[-1] in by_nurses and sent[-1] in by_cloud)
    assert (set(sent) - by_nurses, set(sent) - by_cloud) == (set(), set())
