"""Bindings, templates, views and leftovers from Python."""

from datetime import date

import pytest

from tests.support.fleet import Fleet
from veilmq.errors import Refused


@pytest.fixture
def site(serve):
    return Fleet(serve())


def retained(site):
    return site.received(site.reader("!AP/beds/HASH{research}"))


def test_a_binding_gives_its_period_and_whom_it_cuts_off(site):
    site.reader("!AP/beds/HASH{research}", client_id="lab")
    preview = site.admin.preview(lambda admin: admin.bind("ann", "beds/7/#"))
    assert ({one["client_id"] for one in preview["effects"]}, site.admin.bindings()) == ({"lab"}, [])
    bound = site.admin.bind("ann", "beds/7/#", starts=date(2020, 1, 1), until=date(2099, 1, 31))
    assert (bound["starts"][:10], bound["until"][:10]) == ("2020-01-01", "2099-02-01")
    with pytest.raises(Refused, match="did you mean 'ann'"):
        site.admin.bind("Ann", "beds/8/#")
    assert site.admin.bind("Ann", "beds/8/#", new_subject=True)["subject"] == "Ann"


def test_an_ended_binding_holds_until_it_is_retracted(site):
    site.admin.bind("ann", "beds/7/#")
    site.publish("beds/7/pulse", "60", retain=True)
    site.admin.unbind("ann", "beds/7/#")
    assert (site.api("GET", "subjects/bindings"), retained(site)) == ([], [])
    site.admin.unbind("ann", "beds/7/#", retract=True)
    assert retained(site) == ["60"]


def test_a_removed_template_holds_until_it_is_retracted(site):
    site.admin.add_template("beds/{subject}/#")
    site.publish("beds/ann/pulse", "60", retain=True)
    site.admin.remove_template("beds/{subject}/#")
    assert (site.api("GET", "subjects/templates"), retained(site)) == (["fleet/{subject}/#"], [])
    site.admin.remove_template("beds/{subject}/#", retract=True)
    assert retained(site) == ["60"]


def test_a_removed_view_holds_until_it_is_retracted(site):
    site.view("research", "beds/#", drop=["name"])
    site.publish("beds/7/pulse", '{"name":"a","bpm":60}', retain=True)
    site.admin.remove_view("beds/#", "research")
    assert (site.api("GET", "views"), retained(site)) == ([], ['{"bpm":60}'])
    site.admin.remove_view("beds/#", "research", retract=True)
    assert retained(site) == ['{"name":"a","bpm":60}']


def test_a_leftover_is_listed_until_it_is_dismissed(site):
    site.user("car-ann")
    site.admin.erase("ann")
    [leftover] = site.admin.leftovers()
    assert leftover["what"] == "the user car-ann"
    site.admin.dismiss_leftover(leftover["id"])
    assert site.admin.leftovers() == []
    with pytest.raises(Refused, match="no leftover"):
        site.admin.dismiss_leftover(leftover["id"])
