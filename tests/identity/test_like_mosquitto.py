"""Compares imported rights with a real Mosquitto, user by user and topic by topic.

MOSQUITTO_CASES sets the number of generated cases.
"""

import json
import os
from contextlib import ExitStack
from pathlib import Path
from random import Random
from typing import NamedTuple

import pytest

from tests.identity import mosquitto_files as generated
from tests.identity.mosquitto_files import EVERYTHING, OWNER, TOPICS, USERS
from tests.support.mosquitto import Mosquitto
from tests.support.site import Site
from tests.support.waiting import absent
from veilmq.mqtt import packets as p

CASES = int(os.environ.get("MOSQUITTO_CASES", "4"))


class May(NamedTuple):
    publish: set
    read: set


@pytest.fixture
def site(serve):
    return Site(serve(allow_anonymous=True, anonymous={}))


def probe(site, url, names, filters):
    """What each user may do at this URL, or None for one who cannot connect."""
    found, visited = {}, Site(site.server)
    with ExitStack() as visited.cleanup:
        visited.url = url
        owner = visited.login(OWNER)
        for name in names:
            client = visited.attempt(name, client_id=f"id-{name}".replace("+", ""))
            found[name] = None
            if not client.connack.reason:
                published = publish_all(client)
                client.subscribe(*filters, qos=0)
                assert publish_all(owner) == set(TOPICS)
                client.ping()
                found[name] = May(published, {one.topic for one in client.set_aside} & set(TOPICS))
                client.disconnect()
    return found


def publish_all(client):
    accepted = set()
    for start in range(0, len(TOPICS), 10):  # This stays within Mosquitto's Receive Maximum.
        batch = list(enumerate(TOPICS))[start : start + 10]
        client.send(*(p.Publish(topic, qos=1, packet_id=index + 1) for index, topic in batch))
        answers = [client.expect(p.Puback) for _ in batch]
        accepted |= {TOPICS[one.packet_id - 1] for one in answers if one.reason < 0x80}
    return accepted


def pass_through_policy_file(site):
    before, exported = site.api("GET", "users"), site.api("GET", "policy")
    assert site.api("POST", "policy/import", exported)["differences"] == []
    site.api("PATCH", "users", {"name": OWNER, "admin": False})
    assert site.api("GET", "users") == before


def test_access_lists(site, tmp_path):
    for seed in range(CASES):
        random = Random(seed)
        names = [*random.sample(USERS, 3), OWNER]
        files = {"mosquitto_passwords": generated.password_file(random, names)}
        files["mosquitto_acl"] = generated.access_list(random)
        for user in site.api("GET", "users"):
            if user["name"] not in (OWNER, "anonymous"):
                site.api("DELETE", "users", name=user["name"])
        singly = [{name: text} for name, text in files.items()]
        for body in ([files], singly, singly[::-1])[seed % 3]:
            site.api("POST", "users/import", body)
        pass_through_policy_file(site)
        for name, text in files.items():
            (tmp_path / name).write_text(text)
        lines = f"password_file {tmp_path}/mosquitto_passwords", f"acl_file {tmp_path}/mosquitto_acl"
        with Mosquitto(tmp_path / "mosquitto", *lines) as mosquitto:
            theirs = probe(site, mosquitto.url, [*USERS, None], EVERYTHING)
        ours = probe(site, site.url, [*USERS, None], EVERYTHING)
        for name in ours:
            assert ours[name] == theirs[name], f"seed {seed}, {name}:\n{files['mosquitto_acl']}"


def test_dynamic_security(site, tmp_path):
    installed = Path("/usr/lib").glob("*/mosquitto_dynamic_security.so")
    if not (plugin := next(installed, None)):
        absent("Mosquitto's dynamic security plugin is not installed")
    path, plain = tmp_path / "dynsec.json", {one for one in TOPICS if one[0] != "$"}
    for seed in range(CASES):
        # The plugin of Mosquitto 2.0 has no placeholders, so it gets them filled in for one user.
        placeholders, names = (["%u", "%c"], ["ann"]) if seed % 2 else ([], [*USERS, None])
        document = generated.dynsec_file(Random(seed), placeholders)
        text = json.dumps(document)
        path.write_text(text.replace("%u", "ann").replace("%c", "id-ann"))
        for user in site.api("GET", "users"):
            if user["status"] == "suspended":
                site.set_status(user["name"], "active")
        site.api("POST", "users/import", {"mosquitto_dynsec": text})
        pass_through_policy_file(site)
        acls = [one for role in json.loads(path.read_text())["roles"] for one in role["acls"]]
        filters = dict.fromkeys([*TOPICS, *EVERYTHING, *(one["topic"] for one in acls)])
        with Mosquitto(
            tmp_path / "mosquitto", f"plugin {plugin}", f"plugin_opt_config_file {path}"
        ) as broker:
            by_name = probe(site, broker.url, names, TOPICS)
            shared = [f"$share/g/{one}" for one in TOPICS]
            by_any_filter = probe(site, broker.url, names, [*filters, *shared])
        for name, ours in probe(site, site.url, names, EVERYTHING).items():
            case = f"seed {seed}, {name}: {text}"
            assert (ours is None) == (by_name[name] is None), case
            if ours:
                assert ours.publish & plain == by_name[name].publish & plain, case
                assert ours.publish <= by_name[name].publish, case
                # The plugin lets a wide subscription read a topic that it refuses by name. veilmq does not.
                assert by_name[name].read & plain <= ours.read <= by_any_filter[name].read, case
