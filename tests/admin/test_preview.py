"""A preview says what real readers then get, and changes nothing."""

import asyncio
import json
import os
import random
from itertools import count

import pytest

from tests.support.site import PASSWORD
from tests.support.ward import ClosedWard, Ward
from veilmq.mqtt.topics import contains


def preview(site, *words):
    before = site.api("GET", "status")["gateways"][0]["revision"]
    found = json.loads(site.command(*words, "--dry-run", "--json"))
    assert site.api("GET", "status")["gateways"][0]["revision"] == before
    return found


def effects(site, *words):
    return [(one["client_id"], one["effect"], one["filter"]) for one in preview(site, *words)["effects"]]


@pytest.fixture
def ward(serve):
    ward = Ward(serve()).with_purposes()
    ward.template("fleet/{subject}/#")
    return ward


def test_clearing_a_prohibition_names_every_part_that_opens(ward):
    ward.reserve("cars/#", "|marketing")
    for name in "ann", "bob":
        ward.reserve(f"cars/{name}/#", "marketing")
    ward.reader("!AP/cars/HASH{marketing}", client_id="ads")
    expected = [("ads", "gains", "cars/ann/#"), ("ads", "gains", "cars/bob/#")]
    assert effects(ward, "reservation", "add", "cars/#") == expected
    assert "ads (anonymous) gains cars/bob/# for marketing" in ward.command("reservation", "add", "cars/#")


def test_a_gain_needs_consent_and_a_narrower_withdrawal_closes_the_wider_purpose(ward):
    ward.reserve("fleet/#", "care")
    ward.reader("!AP/fleet/HASH{ads}", client_id="ads", persistent=True).disconnect()
    allow = "reservation", "add", "fleet/#", "--allow", "ads"
    assert effects(ward, *allow) == []
    ward.admin.grant("ann", "ads")
    assert effects(ward, *allow) == [("ads", "gains", "fleet/ann/#")]
    ward.command(*allow)
    assert effects(ward, "consent", "withdraw", "ann", "ads/email") == [("ads", "loses", "fleet/ann/#")]


def test_the_mode_subscribe_loses_the_whole_subscription(serve):
    ward = Ward(serve(mode="subscribe"))
    ward.reader("!AP/cars/HASH{ads}", client_id="ads")
    assert effects(ward, "reservation", "add", "cars/7") == [("ads", "loses", "cars/#")]
    ward.reserve("cars/7", "care")
    found = ward.admin.explain("cars/8", client_id="ads")
    assert (found["code"], "on 'cars/7'" in found["next_step"]) == ("paused", True)
    ward.client("late").subscribe("!AP/cars/HASH{ads}")
    assert "'cars/#' was refused" in ward.admin.explain("cars/8", client_id="late")["reason"]
    assert ward.admin.explain("cars/8", client_id="late")["purpose"] == "ads"
    assert ward.admin.explain("hall", client_id="late")["code"] == "not-subscribed"


def test_a_plug_with_no_purpose_is_told_to_lose_its_commands(ward):
    ward.reader("cmnd/plug12/#", client_id="plug12")
    printed = ward.command("subject", "bind", "ann", "cmnd/plug12/#")
    assert "plug12 (anonymous) loses cmnd/plug12/#: the topic has a subject" in printed


def test_what_opens_to_everyone_is_said_with_no_reader_there(ward):
    ward.reserve("hall/#", "care")
    ward.view("care", "hall/#", drop=["who"])
    assert "open to all" in preview(ward, "reservation", "remove", "hall/#")["notes"][0]
    assert "the whole payload" in ward.command("view", "remove", "hall/#", "--purpose", "care")
    assert "nobody's consent" in ward.command("subject", "template", "fleet/{subject}/#", "--remove")


def test_a_view_is_shown_on_a_sample_and_a_mistyped_field_is_flagged(ward):
    ward.admin.grant("ann", "research")
    for name in "ann", "bob":
        ward.publish(f"fleet/{name}/at", json.dumps({"pos": {"lat": 52.5243}, "driver": name}))
    ward.reader("!AP/fleet/HASH{research}", client_id="lab")
    words = "view", "add", "fleet/#", "--purpose", "research", "--round", "pos.lat=1", "--drop", "drivr"
    found = preview(ward, *words)
    assert found["sample"]["payload"] == '{"pos":{"lat":52.5},"driver":"ann"}'
    assert ["'drivr'" in one for one in found["notes"]] == [True]
    assert [(one["effect"], "less of" in one["detail"]) for one in found["effects"]] == [("view", True)]
    ward.command(*words)
    assert "drivr" in ward.command("status")
    ward.admin.erase("ann")
    assert ward.api("GET", "status")["unmatched_fields"] == []


def test_a_sample_shows_nothing_that_the_purpose_could_not_have_had(ward):
    ward.admin.grant("ann", "research")
    ward.view("research", drop=["driver"])
    ward.publish("fleet/ann/at", '{"driver":"Ann","km":1,"v":2}')
    words = "view", "add", "fleet/#", "--purpose", "research", "--drop", "v"
    assert preview(ward, *words)["sample"]["payload"] == '{"km":1}'


def test_a_binding_that_starts_later_is_previewed_as_of_then(ward):
    ward.reader("cmnd/plug12/#", client_id="plug12")
    [effect] = preview(ward, "subject", "bind", "ann", "cmnd/plug12/#", "--from", "2099-01-01")["effects"]
    assert (effect["effect"], effect["from"][:10]) == ("loses", "2099-01-01")


def test_a_withdrawal_does_not_wait_for_a_preview_that_hangs(ward, monkeypatch):
    monkeypatch.setattr("veilmq.admin.preview.previewer.LONGEST_DELAY", 0.01)
    monkeypatch.setattr("veilmq.admin.readers.Readers.find", lambda *_: asyncio.Event().wait())
    assert "did not wait" in ward.command("consent", "withdraw", "ann", "ads")
    assert ward.admin.consents("ann")[0]["status"] == "withdrawn"


def test_a_withdrawal_names_the_records_that_are_lost(ward):
    ward.admin.add_field("ble", id="mac", each=".")
    ward.admin.bind("ann", device="AA:01")
    ward.admin.grant("ann", "research")
    ward.reader("!AP/ble{research}", client_id="lab")
    [effect] = preview(ward, "consent", "withdraw", "ann", "research")["effects"]
    assert (effect["effect"], effect["detail"]) == ("loses", "only the records of AA:01")


def test_tokens_publishers_and_the_admin_itself_are_accounted_for(serve):
    site = ClosedWard(serve())
    site.user("sensor", publish=["hall/#"])
    site.user("blind", subscribe=["other"], purposes=["ads"])
    site.reserve("hall/#", "care")
    token = site.token("lab", subscribe=["hall/#", "marker"], purposes=["ads"])
    site.login("lab", token, client_id="lab", reading=["hall/#"])
    site.login("blind", client_id="blind", reading=["#"])
    site.login("sensor", client_id="s1")
    assert effects(site, "reservation", "add", "hall/#", "--allow", "ads") == [("lab", "gains", "hall/#")]
    site.reserve("hall/#", "ads")
    for asked in {"user": "lab"}, {"client_id": "lab"}:
        assert site.admin.explain(" hall/door", **asked)["allowed"]
    for words in ("user", "suspend", "sensor"), ("user", "password", "sensor"):
        assert effects(site, *words) == [("s1", "disconnects", None)]
    assert effects(site, "token", "revoke", token) == [("lab", "disconnects", None)]
    assert "may no longer publish" in preview(site, "user", "edit", "sensor", "--publish", "x")["notes"][0]
    own = f"Bearer {site.token('operator')}"
    _, found = site.call(
        "PUT", "users/status", {"name": "operator", "status": "suspended"}, own, dry_run=True
    )
    assert "your own user" in found["notes"][0]


def test_every_changing_command_has_a_dry_run_that_changes_nothing(serve, tmp_path):
    site = ClosedWard(serve()).with_purposes()
    site.user("staff", subscribe=["#"], purposes=["ads"])
    site.client("away", persistent=True, reading=["#"]).disconnect()
    site.admin.bind("ann", "beds/7/#")
    site.admin.grant("ann", "ads")
    site.admin.bind("bob", "beds/9/#")
    site.admin.add_field("ble", id="mac")
    site.view("ads", drop=["a"])
    files = {
        "consents": "subject,purpose\nbob,ads",
        "bindings": "subject,filter\nbob,beds/8/#",
        "purposes": "purpose,basis\nads,contract",
        "passwords": "cy:secret",
        "policy": "version = 1",
    }
    for name, text in files.items():
        (tmp_path / name).write_text(text)
    commands = f"""reservation add a; purpose add ads; purpose remove care;
        purpose import {tmp_path}/purposes;
        view remove fleet/# --purpose ads;
        subject template a/{{subject}}; subject field ble --remove;
        subject field b --id a; subject unbind ann beds/7/#; subject handover ann --vacant; subject erase ann;
        subject import {tmp_path}/bindings; consent grant bob ads; consent object ann stats;
        consent expire ann ads; consent import {tmp_path}/consents; user add cy; user revoke staff;
        user remove staff; user import --mosquitto-passwords {tmp_path}/passwords; token rotate;
        policy apply {tmp_path}/policy"""
    found = {" ".join(one.split()[:2]): preview(site, *one.split()) for one in commands.split(";")}
    assert all(one["complete"] for one in found.values())
    noticed = {name for name, one in found.items() if one["effects"]}
    assert noticed >= {"subject erase", "subject handover", "consent import", "policy apply", "user remove"}


def test_a_route_with_no_preview_refuses_a_dry_run(ward):
    ward.client("pump")
    assert effects(ward, "session", "end", "pump") == [("pump", "disconnects", None)]
    assert "no preview" in ward.refusal("DELETE", "sessions", client_id="pump", dry_run="true")
    assert "true or false" in ward.refusal("PUT", "reservations", {"filter": "a"}, dry_run="yes")
    assert ([one["client_id"] for one in ward.admin.sessions()], ward.api("GET", "reservations")) == (
        ["pump"],
        [],
    )


PEOPLE, PURPOSES = ("ann", "bob"), ("ads", "ads/mail", "stats", "care")
TOPICS = [
    f"{top}/{who}{rest}" for top in "tu" for who in (*PEOPLE, "cy") for rest in ("", "/a", "/b", "/a/x")
]
FILTERS = (
    "t/#",
    "u/#",
    "t/ann/#",
    "t/bob/#",
    "u/ann/#",
    "u/cy/a",
    "t/+/a",
    "+/+/b",
    "u/+/a/#",
    "+/bob/#",
    "t/+/+/#",
)
USERS = "u0", "u1", "u2"


def some(chance, items, most):
    return chance.sample(items, chance.randint(0, most))


def rights(chance):
    subscribe = [*some(chance, FILTERS, 2), chance.choice(("t/#", "u/#", "+/+/#")), "marker"]
    return {
        "subscribe": subscribe,
        "deny": some(chance, FILTERS, 1),
        "purposes": [*some(chance, PURPOSES[:3], 3), "care"],
    }


def a_change(chance, site):
    where, who, why, user = (chance.choice(one) for one in (FILTERS, PEOPLE, PURPOSES, USERS))
    reservation = {"filter": where, "allow": some(chance, PURPOSES, 4), "prohibit": some(chance, PURPOSES, 1)}
    view = {"filter": where, "purpose": why, chance.choice(("keep", "drop")): [chance.choice("ab")]}
    consent = {"subject": who, "purpose": why, "act": chance.choice(("granted", "granted", "withdrawn"))}
    template = chance.choice(("t/{subject}/#", "u/{subject}/a"))
    held = [
        *(("reservations", {"filter": one["filter"]}) for one in site.api("GET", "reservations")),
        *(("views", {name: one[name] for name in ("filter", "purpose")}) for one in site.api("GET", "views")),
        *(("subjects/templates", {"template": one}) for one in site.api("GET", "subjects/templates")),
        *(
            (
                "subjects/bindings",
                {"subject": one["subject"], "filter": one["filter"], "retract": chance.random() < 0.7},
            )
            for one in site.admin.bindings()
        ),
    ]
    if chance.random() < len(held) / 16:
        path, query = chance.choice(held)
        return "DELETE", path, None, query
    default = {"default_purpose": chance.choice(("", "care"))}
    return *chance.choice(
        [
            *[("PUT", "reservations", reservation), ("POST", "consents", {**consent, "new_purpose": True})]
            * 3,
            ("PUT", "views", view),
            ("PUT", "subjects/templates", {"template": template}),
            ("PUT", "subjects/bindings", {"subject": who, "filter": where}),
            ("POST", "subjects/handover", {"subject": who, "to": chance.choice(PEOPLE)}),
            (
                "PUT",
                "purposes",
                {"path": chance.choice(PURPOSES[:3]), "basis": chance.choice(("consent", "public-task"))},
            ),
            ("PATCH", "users", {"name": user, **rights(chance), **default}),
        ]
    ), {}


class Audience:
    def __init__(self, site, chance):
        self.site, self.readers, self._rounds = site, {}, count()
        for name in USERS:
            site.api("PUT", "users", {"name": name, "password": PASSWORD, **rights(chance)})
        logins = [(name, PASSWORD) for name in USERS * 2] + [("t", site.token("t", **rights(chance)))]
        for number, login in enumerate(logins):
            self.readers[f"c{number}"] = client = site.login(*login, client_id=f"c{number}")
            client.subscribe("!AP/marker{care}")
            wide = [chance.choice(("t/#", "u/#", "+/+/#"))] if number % 2 else chance.sample(TOPICS, 2)
            for topic_filter in (*wide, *some(chance, FILTERS, number % 3)):
                purpose = chance.choice((None, *PURPOSES))
                client.subscribe(
                    topic_filter, properties={"user_properties": [("purpose", purpose)]} if purpose else {}
                )

    def got(self):
        for topic in TOPICS:
            self.site.operator.publish(topic, '{"a":1,"b":2,"c":3}', qos=0)
        self.site.operator.publish("marker", qos=1)
        found = {(name, topic): set() for name in self.readers for topic in TOPICS}
        for name, client in self.readers.items():
            for message in client.until_marker():
                found[name, message.topic].add(message.payload)
        return found


def said(found, client_id, topic):
    own = (one for one in found if one["client_id"] == client_id and contains(one["filter"], topic))
    return {one["effect"] for one in own if not any(contains(spared, topic) for spared in one["except"])}


@pytest.mark.parametrize("seed", range(int(os.environ.get("VEILMQ_SEEDS", 3))))
def test_each_preview_is_what_real_readers_then_get(serve, seed):
    chance = random.Random(seed)
    settings = {"mode": ("publish", "hybrid", "subscribe")[seed % 3], "prohibit_ancestors": seed % 2 == 1}
    site = ClosedWard(serve(**settings)).with_purposes()
    audience, seen = Audience(site, chance), set()
    before = audience.got()
    for _ in range(60):
        method, path, body, query = change = a_change(chance, site)
        status, foreseen = site.call(method, path, body, **query, dry_run=True)
        if status >= 400:
            continue
        assert site.api(method, path, body, **query, effects=True)["effects"] == foreseen["effects"]
        after = audience.got()
        for key, old in before.items():
            new, told = after[key], said(foreseen["effects"], *key)
            if bool(old) != bool(new):
                assert told == {"gains" if new else "loses"}, (change, key, foreseen)
            elif set().union(*map(json.loads, old)) != set().union(*map(json.loads, new)):
                assert told == {"view"}, (change, key, foreseen)
            else:  # Two views can leave the same of this payload.
                assert told <= ({"view"} if new else set()), (change, key, foreseen)
            seen |= told
        before = after
    assert seen >= {"gains", "loses"}
