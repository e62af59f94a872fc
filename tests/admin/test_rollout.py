import pytest

from tests.support.fleet import Fleet
from tests.support.mosquitto import Mosquitto
from tests.support.site import Site


def apply(fleet, text, **options):
    return fleet.api("POST", "policy/import", {"toml": text, **options})


def test_an_observing_server_enforces_only_rights_and_says_what_it_would_withhold(serve):
    fleet = Fleet(serve(observe=True, mode="subscribe"))
    fleet.reserve("fleet/#", "research")
    fleet.admin.grant("ann", "research")
    fleet.view("research", keep=["a"])
    readers = fleet.reader_for("ads"), fleet.reader_for("research")
    for topic, payload in [("ann/a", '{"b": 1}'), ("bob/a", "bob")]:
        fleet.publish(f"fleet/{topic}", payload)
    assert fleet.received(*readers) == [['{"b": 1}', "bob"]] * 2
    assert fleet.operator.publish("$SYS/x").reason == 0x87
    lines = [line for line in fleet.admin.report() if line["subject"]]
    assert [
        (line["subject"], line["purpose"], line["would_withhold"], *line["reasons"]) for line in lines
    ] == [
        ("ann", "ads", 1, "not-allowed"),
        ("ann", "research", 0, "would-minimise"),
        ("bob", "ads", 1, "not-allowed"),
        ("bob", "research", 1, "no-consent"),
    ]


def test_observing_adopts_the_broker_s_sessions_and_enforcing_keeps_them_if_it_can(serve, cleanup, tmp_path):
    with Mosquitto(tmp_path / "mosquitto") as broker:
        direct = Site(serve(upstream=broker.url, observe=True))
        gateway, direct.url = direct.server, broker.url
        reader = direct.reader("b", client_id="old", persistent=True)
        reader.subscribe("a", properties={"subscription_identifiers": [1]})
        reader.disconnect()
        gateway.publish("a", "queued")
        reader = gateway.client("old", persistent=True)
        assert reader.message().properties == {"subscription_identifiers": [1]}
        assert (reader.subscribe("c"), reader.unsubscribe("b")) == ([1], [0])
        for topic in "abc":
            gateway.publish(topic, topic)
        assert gateway.received(reader) == ["a", "c"]
        cleanup.close()
        enforcing = Site(serve(data=gateway.data, upstream=broker.url))
        enforcing.server.publish("a", "enforced")
        reader = enforcing.client("old", persistent=True)
        assert "enforced" in enforcing.server.received(reader)
        enforcing.api("PUT", "views", {"filter": "d/#", "purpose": "p", "pseudonymise_levels": [2]})
        reader.subscribe("!AP/d/HASH{p}")
        enforcing.server.publish("d/ann", "its unknown filters might name her")
        assert enforcing.server.received(reader) == []
        reader.disconnect()
        assert not enforcing.client("old", persistent=True).connack.session_present
        cleanup.close()


def test_an_exported_policy_makes_another_server_the_same(fleet, serve):
    fleet.reserve("fleet/#", "billing|billing/ads")
    fleet.api(
        "PUT", "purposes", {"path": "billing", "basis": "contract", "description": 'Tolls, "fees"\n\\ ü'}
    )
    fleet.view("billing", keep=["a.b"], round={"a.b": 0}, every=1.5)
    fleet.user("books", subscribe=["fleet/${user}/#"], purposes=["billing"], admin=True)
    text, other = fleet.api("GET", "policy")["toml"], Fleet(serve())
    other.reserve("stray", "x")
    assert len(apply(other, text, yes=True)["differences"]) == 5
    assert (other.api("GET", "policy")["toml"], apply(fleet, text)["differences"]) == (text, [])
    assert "argon2" not in text


def test_a_dry_run_names_the_subscriptions_that_would_be_affected(fleet):
    fleet.reserve("news/#", "ads,billing")
    for purpose in ("ads", "billing"):
        fleet.reader(f"!AP/news/today{{{purpose}}}", client_id=purpose)
    before = fleet.api("GET", "policy")["toml"]
    plan = apply(fleet, before.replace('"ads", ', ""), dry_run=True)
    assert [(one["client_id"], one["effects"]) for one in plan["affected"]] == [
        ("ads", ["it loses news/today"])
    ]
    assert fleet.api("GET", "policy")["toml"] == before


@pytest.mark.parametrize(
    ("rest", "words"),
    [
        ('[[views]]\nfilter = "a"\npurpose = "p"', "views, number 1"),
        ('[[reservations]]\nfilter = "b"\nalow = ["p"]', "unknown field `alow`"),
        ('[[reservations]]\nfilter = "a"', "stands twice"),
        ("[[users]", "not valid TOML"),
    ],
)
def test_a_faulty_file_changes_nothing(fleet, rest, words):
    before = fleet.api("GET", "policy")
    text = f'version = 1\n[[reservations]]\nfilter = "a"\nallow = ["p"]\n{rest}'
    assert words in fleet.refusal("POST", "policy/import", {"toml": text})
    assert "version = 1" in fleet.refusal("POST", "policy/import", {"toml": ""})
    assert fleet.api("GET", "policy") == before


def test_templates_that_would_give_a_topic_two_subjects_are_refused(fleet):
    assert "two subjects" in fleet.refusal("PUT", "subjects/templates", {"template": "+/car/{subject}"})
    assert "whole level" in fleet.refusal("PUT", "subjects/templates", {"template": "home/car-{subject}"})
    assert fleet.api("GET", "subjects/templates") == ["fleet/{subject}/#"]


def test_limits_refuse_what_is_new_but_never_a_withdrawal(serve):
    fleet = Fleet(serve(limits=dict.fromkeys(("consents", "purposes", "templates", "bindings", "views"), 1)))
    requests = {
        "consents": lambda name: ("POST", "consents", {"subject": name, "purpose": "p"}),
        "purposes": lambda name: ("PUT", "purposes", {"path": name}),
        "bindings": lambda name: ("PUT", "subjects/bindings", {"subject": name, "filter": name}),
        "views": lambda name: ("PUT", "views", {"filter": name, "purpose": "p", "every": 1}),
    }
    for limit, request in requests.items():
        fleet.api(*request("a"))
        assert f"limits.{limit}" in fleet.refusal(*request("b"))
    assert "limits.templates" in fleet.refusal("PUT", "subjects/templates", {"template": "a/{subject}"})
    fleet.admin.withdraw("b", "p")
