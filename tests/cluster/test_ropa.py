import pytest

from tests.admin.test_ropa import RECORD, RULES, apply, read
from tests.bridge.conftest import Cloud
from tests.support.fleet import Fleet

pytestmark = pytest.mark.cluster


def test_each_gateway_reports_the_flows_and_bridges_of_all(serve, cleanup, tmp_path):
    cloud = Cloud(cleanup, tmp_path / "cloud").start()
    first = Fleet(serve(bridges=[{"name": "cloud", "url": cloud.url, "purpose": "ads", "out": ["out/#"]}]))
    second = Fleet(serve())
    apply(first, RULES + RECORD)
    read(first, "nurse", "care", "fleet/annika/km", "fleet/bruno/km")
    read(second, "doctor", "care", "fleet/bruno/km", "fleet/clara/km")
    for gateway in first, second, Fleet(serve()):
        record = gateway.admin.ropa()
        ads, care = record["purposes"]
        assert (record["controller"]["name"], care["subjects"]) == ("Müller Ltd", 3)
        assert {one["reader"]: one["messages"] for one in care["recipients"]} == {"nurse": 2, "doctor": 2}
        assert [one["reader"] for one in ads["bridges"]] == ["bridge:cloud"]
