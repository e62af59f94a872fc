"""A fence change that was reported as failed does not happen later."""

import json
from contextlib import contextmanager
from threading import Event, Thread

import pytest

from tests.geo.test_backend import CIRCLE
from tests.support.waiting import DEADLINE
from tests.web.conftest import Office
from veilmq import Refused, Unreachable
from veilmq.address import Address
from veilmq.client.batch.connection import dialler
from veilmq.errors import Unwritable
from veilmq.geo import GeoClient
from veilmq.geo.backend import Backend
from veilmq.geo.service import Access, Service
from veilmq.geo.state import NullJournal, Settings
from veilmq.geo.store import Store
from veilmq.web import fence_client


@contextmanager
def backend(office):
    access = Access(dialler(Address.parse(office.url), None), lambda: (None, None))
    service, ready = Service(access, Settings(), office.data), Event()
    thread = Thread(target=service.run, args=[lambda _: ready.set()])
    thread.start()
    try:
        assert ready.wait(DEADLINE)
        yield
    finally:
        service.stop.set()
        thread.join()


def test_failed_changes_are_not_made_at_the_next_start(serve, monkeypatch):
    def fail(_):
        raise Unwritable("the disk is full")

    office = Office(serve())
    admin = office.visitor()
    with GeoClient(office.url, "operator") as source:
        with backend(office):
            source.publish_fence("kept", "parking", CIRCLE)
        monkeypatch.setattr(fence_client, "TIMEOUT", 0.05)
        admin.get("/console/fences")
        assert admin.post("/console/fences", id="late", topic="t", region=json.dumps(CIRCLE)) >= 400
        assert "will not make it later" in admin.words
        with monkeypatch.context() as hurried:
            hurried.setattr(source, "_timeout", 0.05)
            with pytest.raises(Unreachable, match="was not changed"):
                source.remove_fence("kept")
        with backend(office):
            assert [one["id"] for one in source.fences()] == ["kept"]
            monkeypatch.setattr(Store, "commit", fail)
            with pytest.raises(Refused, match="cannot store"):
                source.remove_fence("kept")
            assert [one["id"] for one in source.fences()] == ["kept"]


def test_a_change_with_a_deadline_is_confirmed_only_once_it_is_stored():
    backend = Backend(Settings(), NullJournal())
    fence = {"id": "f", "topic": "t", "region": CIRCLE, "ref": "1", "not_after": 10}
    message = "GEOFENCE_DATA/city", json.dumps(fence).encode()
    assert backend.handle([message], 10) == []
    assert [topic for topic, _ in backend.stored()[1]] == ["GEO/city/!done"]
    assert [topic for topic, _ in backend.handle([message], 11)] == ["GEO/city/!error"]
