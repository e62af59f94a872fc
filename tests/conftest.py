import gc
import os
from contextlib import ExitStack
from itertools import count
from pathlib import Path

import pytest
from hypothesis import HealthCheck, settings

from tests.support.clients import MosquittoKit, PahoKit
from tests.support.fleet import Fleet
from tests.support.gateway import Gateway
from tests.support.outside_data import DATA
from tests.support.process import Process
from tests.support.waiting import absent
from tools.cluster.postgres import Postgres
from tools.cluster.processes import ClusterError

THROWAWAY_POSTGRES = ("fsync=off", "full_page_writes=off", "autovacuum=off")
"""No test cuts the machine's power, and a worker's hundreds of databases are each used for a second."""

# These tests are about modules that hatch_build.py compiles, so CI runs them on both builds.
HOT_CODE_TESTS = (
    *("mqtt", "policy", "gate", "broker", "journal", "transport", "upstream", "delivery", "clock", "blind"),
    *("test_conformance.py", "cluster/test_change_log.py", "store/test_formats.py"),
)

settings.register_profile(
    "quick", derandomize=True, deadline=None, database=None, suppress_health_check=list(HealthCheck)
)
settings.load_profile("quick")


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(items):
    paths = {Path(__file__).parent / name for name in HOT_CODE_TESTS}
    if missing := [path for path in paths if not path.exists()]:
        raise pytest.UsageError(f"HOT_CODE_TESTS names {missing[0]}, which does not exist")
    for item in items:
        if item.path in paths or item.path.parent in paths:
            item.add_marker(pytest.mark.hot_code)


def pytest_collection_finish():
    """Each full garbage collection would otherwise walk all the imported modules and collected tests."""
    gc.collect()
    gc.freeze()


def pytest_runtest_setup(item):
    if DATA is None and item.get_closest_marker("outside_data"):
        absent("TEST_DATA does not name the folder of public data sets: see the Makefile")


@pytest.fixture(autouse=True)
def own_environment(monkeypatch, tmp_path):
    """No test may find, or write to, the data of whoever runs it."""
    for name in [name for name in os.environ if name.startswith("VEILMQ_")]:
        monkeypatch.delenv(name)
    monkeypatch.setenv("XDG_DATA_HOME", str(tmp_path / "xdg"))


@pytest.fixture
def cleanup():
    with ExitStack() as stack:
        yield stack


@pytest.fixture
def upstream():
    """The embedded broker. The tests under `delivery` run before Mosquitto as well."""
    return lambda: None


@pytest.fixture(scope="session")
def postgres(tmp_path_factory):
    try:
        server = Postgres(tmp_path_factory.mktemp("postgres"), THROWAWAY_POSTGRES)
    except ClusterError as error:
        absent(str(error))
    with server:
        yield server


@pytest.fixture
def store():
    """SQLite. Some tests under `delivery` run on PostgreSQL as well."""
    return lambda: None


@pytest.fixture
def serve(cleanup, tmp_path, upstream, store):
    """Starts a server on a thread, with the settings given."""
    numbers = count()

    def serve(**given):
        usual = {"data": tmp_path / f"data{next(numbers)}", "upstream": upstream(), "store": store()}
        return Gateway(cleanup, **usual | given)

    return serve


@pytest.fixture
def gateway(serve):
    return serve()


@pytest.fixture
def fleet(serve):
    return Fleet(serve())


@pytest.fixture
def launch(cleanup, tmp_path):
    """Starts `veilmq serve` as a process, always on the same data folder."""
    return lambda *flags, **options: cleanup.enter_context(Process(tmp_path / "data", *flags, **options))


@pytest.fixture(params=[4, 5], ids=["3.1.1", "5"])
def version(request):
    return request.param


@pytest.fixture(params=[PahoKit, MosquittoKit], ids=["paho", "mosquitto-clients"])
def kit(request, version, gateway, cleanup):
    """Real clients of one make and one protocol version."""
    return request.param(gateway, version, cleanup)
