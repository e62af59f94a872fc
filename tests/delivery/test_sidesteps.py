"""A wider purpose, a second one, another spelling or another user gets around no rule."""

import json
import time

from tests.support.site import Site
from tests.support.ward import NOTHING, Ward, all_of


def test_a_refusal_closes_the_wider_purpose_and_no_wider_grant_lifts_it(gateway):
    ward, purposes = Ward(gateway), ("marketing", "marketing/profiling", "marketing/letters")
    ward.template("beds/{subject}/#")
    ward.queue_for(*purposes)
    ward.admin.grant("ann", "marketing")
    ward.leave("beds/ann", "before")
    ward.admin.withdraw("ann", "marketing/profiling")
    ward.admin.grant("ann", "marketing")
    ward.leave("beds/ann", "after")
    assert list(map(ward.kept, purposes)) == [NOTHING, NOTHING, all_of("before", "after")]
    explained = ward.api("GET", "explain", topic="beds/ann/pulse", purpose="marketing")
    assert "'marketing/profiling' needs a grant of its own" in explained["next_step"]

    ward.admin.grant("ann", "marketing/profiling")
    ward.leave("beds/ann", "granted")
    assert list(map(ward.kept, purposes[:2])) == [all_of("granted")] * 2


def test_a_view_matches_any_letter_case_and_passes_only_harmless_properties(gateway):
    ward = Ward(gateway)
    ward.view("dropping", "beds/#", drop=["owner"], round={"lat": 1})
    ward.view("keeping", "beds/#", keep=["pulse"])
    readers = [ward.reader_for(purpose) for purpose in ("dropping", "keeping")]
    payload = json.dumps({"Owner": "ann", "OWNER": "ann", "Lat": 52.52437, "Pulse": 60})
    revealing = {"response_topic": "ann/reply", "correlation_data": b"ann", "content_type": "text/ann"}
    ward.publish("beds/7", payload, user_properties=[("owner", "ann")], payload_format=1, **revealing)
    [dropped], [kept] = ward.messages(*readers)
    assert [json.loads(one.payload) for one in (dropped, kept)] == [{"Lat": 52.5, "Pulse": 60}, {"Pulse": 60}]
    assert dropped.properties == kept.properties == {"payload_format": 1}


def test_a_second_purpose_sheds_no_view_and_no_user_overwrites_an_admin_s_presubscription(gateway):
    site = Site(gateway)
    site.user("lab", subscribe=["x"], purposes=["research"])
    site.api("PUT", "views", {"filter": "x", "purpose": "research", "keep": ["km"]})
    site.user("lab", subscribe=["x"], purposes=["research", "billing"])
    for name in "meter", "other":
        site.user(name, subscribe=["x"], purposes=["research", "billing"])
    site.publish("!PBAC/PRESUB/m1/x{research}")
    for name in "meter", "other":
        client = site.login(name)
        client.publish("!PBAC/PRESUB/m1/x{billing}")
        client.publish("!PBAC/PRESUB/m1/x{}")
    readers = [site.login(name, client_id=f"{name[0]}1", reading=["x"]) for name in ("lab", "meter", "other")]
    site.publish("x", '{"km": 1, "lat": 52}')
    assert site.received(*readers) == [['{"km":1}'], ['{"km":1}'], []]


def test_a_token_is_for_the_user_as_made_and_not_for_a_later_namesake(gateway):
    site = Site(gateway)
    site.user("car", publish=["x"])
    earlier = site.token("car")
    revision = site.api("POST", "tokens/inspect", {"token": earlier})["claims"]["rev"]
    assert time.time() - 60 < revision / 1e6 < 2**53 / 1e6  # JavaScript can hold it too.
    assert site.login("car", earlier).publish("x").reason < 0x80
    site.api("DELETE", "users", name="car")
    site.user("car", publish=["x"])
    tokens = earlier, site.token("car"), site.token("new", publish=["x"])
    logins = zip(("car", "car", "new"), tokens, strict=True)
    assert [site.attempt(*login).connack.reason == 0 for login in logins] == [False, True, True]
