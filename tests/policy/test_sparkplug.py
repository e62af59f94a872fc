"""Views of Sparkplug B payloads, which an outside library encodes and decodes."""

import gzip
from datetime import UTC, datetime

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from tests.support.sparkplug import NOW, Host, Node, protobuf
from veilmq.gate.outbound.sparkplug import RebirthRequests
from veilmq.mqtt.packets import Publish
from veilmq.policy.payloads.document import Edit, Withheld, finished
from veilmq.policy.payloads.sparkplug import parse
from veilmq.policy.sparkplug.births import Births
from veilmq.policy.sparkplug.merging import merged
from veilmq.policy.sparkplug.topics import address_of
from veilmq.policy.views.view import CompiledView, View

DBIRTH, DDATA = "spBv1.0/plant/DBIRTH/line1/press", "spBv1.0/plant/DDATA/line1/press"
INT8, DOUBLE, STRING, DATA_SET, TEMPLATE = 1, 10, 12, 16, 19


class Viewer:
    """Applies one view to a stream. A pseudonym is the value reversed, in angle brackets."""

    def __init__(self, **effects):
        self._plan = CompiledView((View("spBv1.0/#", "research", format="sparkplug", **effects),)).plan
        self._births, self.shown = Births(), []

    def publish(self, topic, payload):
        document, address = finished(parse(payload)), address_of(topic)
        if address.is_birth:
            self._births.learn(address, payload)
        aliases = self._births.explain(address, document.message)
        edit = Edit(topic, self._plan, lambda value, _: f"<{value[::-1]}>", (), aliases)
        self.shown.append(Publish(topic, finished(document.edited(edit))))

    def view(self, topic, *metrics, **fields):
        self.publish(topic, protobuf().Payload(metrics=metrics, **fields).SerializeToString())
        return protobuf().Payload.FromString(self.shown[-1].payload)


def values(metrics, **effects):
    """What a host reads of the metrics. That must be the same in the birth and in the data."""
    viewer = Viewer(**effects)
    node = Node(viewer.publish)
    node.birth(press=metrics)
    node.data("press", {name: value for name, (_, value) in metrics.items()})
    _, (_, _, born), (_, _, reported) = Host().read(viewer.shown)
    assert born == reported
    return born


def motor(name, **fields):
    members = [
        {"name": "rpm", "datatype": DOUBLE, "double_value": 1234.5},
        {"name": "badge", "datatype": STRING, "string_value": "B-4711"},
    ]
    parameters = [{"name": "owner", "type": STRING, "string_value": "Ann Lee"}]
    template = {"metrics": members, "parameters": parameters, **fields}
    return {"name": name, "datatype": TEMPLATE, "template_value": template}


def shift_log():
    cells = [{"string_value": "B-4711"}, {"int_value": 233}, {"string_value": "beyond the columns"}]
    data_set = {"num_of_columns": 2, "columns": ["badge", "temp"], "types": [STRING, INT8]}
    return {"name": "Log", "datatype": DATA_SET, "dataset_value": {**data_set, "rows": [{"elements": cells}]}}


@pytest.mark.parametrize(
    ("effects", "left"),
    [
        ({"keep": ("Oil Temp",)}, ["Oil Temp"]),
        ({"keep": ("operator",)}, ["Operator/Badge", "Operator/Name"]),
        ({"drop": ("Operator", "Device Control")}, ["Oil Temp"]),
        ({"keep": ("Operator",), "drop": ("Operator/Name",)}, ["Operator/Badge"]),
    ],
)
def test_a_field_is_a_metric_or_a_folder(effects, left):
    names = "Oil Temp", "Operator/Badge", "Operator/Name", "Device Control/Login", "bdSeq of Ann"
    shown = values(dict.fromkeys(names[: 5 if "keep" in effects else 4], ("STRING", "x")), **effects)
    assert list(shown) == left


@pytest.mark.parametrize(
    ("kind", "value", "decimals", "rounded"),
    [
        ("FLOAT", 21.37, 0, 21.0),
        ("DOUBLE", -21.37, 1, -21.4),
        ("DOUBLE", float("nan"), 1, None),
        ("INT8", -23, -1, -20),
        ("INT8", -128, -1, -128),
        ("INT16", -1234, -2, -1200),
        ("INT32", -1234, -2, -1200),
        ("INT64", -(2**40), -9, -1100 * 10**9),
        ("UINT8", 255, -1, 255),
        ("UINT32", 4_000_000_123, -3, 4_000_000_000),
        ("UINT64", 10**19 + 123, -3, 10**19),
        ("STRING", "21.37", 1, "21.4"),
        ("BOOLEAN", True, 0, None),
        ("INT16_ARRAY", (11, 12), -1, None),
    ],
)
def test_rounding_goes_by_the_type_in_the_birth(kind, value, decimals, rounded):
    assert values({"x": (kind, value)}, round=(("x", decimals),)) == {"x": rounded}


def test_an_extended_sign_stays_extended():
    metric = {"name": "x", "datatype": INT8, "int_value": 2**32 - 23}
    assert Viewer(round=(("x", -1),)).view(DBIRTH, metric).metrics[0].int_value == 2**32 - 20


def test_times_are_rounded_down():
    login = ("DATETIME", datetime(2026, 3, 1, 8, 47, 12, tzinfo=UTC))
    assert values({"Login": login}, round_time=(("Login", 900),))["Login"].time().isoformat() == "08:45:00"
    shown = Viewer(round_time=(("timestamp", 60),)).view(
        DDATA, {"name": "x", "timestamp": NOW}, timestamp=NOW
    )
    assert shown.timestamp == shown.metrics[0].timestamp == NOW - NOW % 60_000


def test_births_and_data_agree_on_a_pseudonym_and_its_type():
    metrics = {"Badge/a": ("INT8", -12), "Badge/b": ("UINT32", 4_000_000_001), "Badge/c": ("STRING", "ab")}
    assert list(values(metrics, pseudonymise=("Badge",)).values()) == ["<21->", "<1000000004>", "<ba>"]


@pytest.mark.parametrize("field", ["badge", "Pump 1/badge", "Motor/badge"])
def test_a_member_is_named_by_itself_by_its_instance_or_by_its_definition(field):
    [pump] = Viewer(drop=(field,)).view(DBIRTH, motor("Pump 1", template_ref="Motor")).metrics
    assert [one.name for one in pump.template_value.metrics] == ["rpm"]


def test_a_definition_survives_keep_without_its_values():
    viewer = Viewer(keep=("Pump 1/rpm",))
    metrics = motor("Motor", is_definition=True), motor("Pump 1", template_ref="Motor")
    definition, pump = [one.template_value.metrics for one in viewer.view(DBIRTH, *metrics).metrics]
    assert [(one.name, one.is_null) for one in definition] == [("rpm", True), ("badge", True)]
    assert [one.double_value for one in pump] == [1234.5]
    assert b"Ann Lee" not in viewer.shown[0].payload


def test_a_column_of_a_data_set_is_a_field():
    [log] = Viewer(keep=("Log/temp",), round=(("temp", -1),)).view(DDATA, shift_log()).metrics
    cells = [{"int_value": 236}]
    wanted = protobuf().DataSet(num_of_columns=1, columns=["temp"], types=[INT8], rows=[{"elements": cells}])
    assert log.dataset_value == wanted


def test_a_changed_metric_keeps_its_quality_and_no_other_description():
    values = [{"type": 3, "int_value": 500}, {"type": DOUBLE, "double_value": 21.37}]
    metric = {"name": "x", "double_value": 21.37, "metadata": {"description": "21.37"}}
    metric["properties"] = {"keys": ["Quality", "raw"], "values": values}
    [shown] = Viewer(round=(("x", 0),)).view(DDATA, metric).metrics
    assert shown.properties == protobuf().PropertySet(keys=["Quality"], values=values[:1])
    assert not shown.HasField("metadata")


@settings(max_examples=60)
@given(
    st.sampled_from(["drop", "pseudonymise", "round", "round_time"]),
    st.lists(st.sampled_from(["template", "definition", "data set", "bytes", "property"]), max_size=4),
)
def test_no_named_value_survives_in_any_byte(effect, places):
    secret = {"name": "badge", "string_value": "B-4711"}
    shapes = {
        "template": {"name": "Outer", "template_value": {"metrics": [motor("Inner")]}},
        "definition": motor("Motor", is_definition=True),
        "data set": shift_log(),
        "bytes": {"name": "Badge/photo", "bytes_value": b"B-4711", "metadata": {"file_name": "B-4711"}},
        "property": {**secret, "properties": {"keys": ["was"], "values": [{"string_value": "B-4711"}]}},
    }
    viewer = Viewer(**{effect: (("badge", 1),) if effect.startswith("round") else ("badge",)})
    viewer.view(DBIRTH, secret, *(shapes[place] for place in places), uuid="B-4711", body=b"B-4711")
    assert b"B-4711" not in viewer.shown[0].payload


def test_an_alias_that_two_metrics_share_is_unknown():
    viewer = Viewer(drop=("badge",))
    viewer.view(DBIRTH, {"name": "rpm", "alias": 1}, {"name": "badge", "alias": 1})
    with pytest.raises(Withheld) as withheld:
        viewer.view(DDATA, {"alias": 1, "string_value": "B-4711"})
    assert withheld.value.verdict.code == "unknown-alias"


def test_compressed_and_garbled_payloads_are_withheld():
    inner = protobuf().Payload(metrics=[{"name": "badge", "string_value": "B-4711"}]).SerializeToString()
    algorithm = {"name": "algorithm", "datatype": STRING, "string_value": "GZIP"}
    outer = protobuf().Payload(uuid="SPBV1.0_COMPRESSED", body=gzip.compress(inner), metrics=[algorithm])
    for payload in outer.SerializeToString(), inner[:-1], b'{"badge": 4711}', inner * 100_000:
        with pytest.raises(Withheld) as withheld:
            Viewer(drop=("badge",)).publish(DBIRTH, payload)
        assert withheld.value.verdict.code == "unreadable"


def test_merging_keeps_other_members_and_gives_no_alias_an_old_meaning():
    def payload(member, alias):
        pump = {"name": "Pump", "template_value": {"metrics": [{"name": member}]}}
        return protobuf().Payload(metrics=[pump, {"alias": alias}, {"alias": 9}]).SerializeToString()

    both, aliases = merged(payload("a", 1), payload("b", 2), ((1, "x"), (9, "rpm")), ((2, "y"),))
    metrics = protobuf().Payload.FromString(both).metrics
    assert [one.name or one.alias for one in metrics] == [1, "Pump", 2, 9]
    assert [one.name for one in metrics[1].template_value.metrics] == ["a", "b"]
    assert aliases == ((1, "x"), (2, "y"))


def test_requests_to_one_node_come_ever_further_apart():
    requests = RebirthRequests()
    assert [now for now in range(80) if requests.is_due(address_of(DDATA), now)] == [0, 5, 15, 35, 75]
