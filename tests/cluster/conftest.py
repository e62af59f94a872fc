from concurrent.futures import ThreadPoolExecutor
from contextlib import closing
from itertools import count

import pytest

from tests.cluster.nodes import Node, Store
from tests.cluster.relay import Relay
from tests.support.fleet import Fleet
from tests.support.mosquitto import Mosquitto
from tools.cluster.gateway import Gateway


@pytest.fixture
def upstream(cleanup, tmp_path):
    url = cleanup.enter_context(Mosquitto(tmp_path / "mosquitto")).url
    return lambda: url


@pytest.fixture
def store(postgres):
    url = postgres.new_database()
    return lambda: url


@pytest.fixture
def pair(serve):
    """Two gateways on one store and one broker."""
    return Fleet(serve()), Fleet(serve())


@pytest.fixture
def database(store):
    return Store(store())


@pytest.fixture
def prepare(cleanup, tmp_path, upstream, store):
    """Gives a gateway's process, not yet started."""
    numbers = count()

    def prepare(*flags, **environment):
        gateway = Gateway(tmp_path, f"gateway{next(numbers)}")
        gateway.flags += ["--upstream", upstream(), *flags]
        gateway.environment |= {"VEILMQ_STORE": store(), "VEILMQ_DRAIN_SECONDS": "0", **environment}
        cleanup.callback(gateway.stop)
        return gateway

    return prepare


@pytest.fixture
def start(cleanup, prepare, postgres, store):
    """Starts so many gateways as processes, each behind a relay to the store."""

    def start(how_many, command=None, **environment):
        relays = [cleanup.enter_context(closing(Relay(store(), postgres.port))) for _ in range(how_many)]
        gateways = [prepare(VEILMQ_STORE=relay.url, **environment) for relay in relays]
        for gateway, relay in zip(gateways, relays, strict=True):
            gateway.command = command or gateway.command
            cleanup.callback(relay.mend)
        with ThreadPoolExecutor(how_many) as pool:
            list(pool.map(Gateway.start, gateways))
        return [Node(gateway, relay, cleanup) for gateway, relay in zip(gateways, relays, strict=True)]

    return start


@pytest.fixture
def meanwhile():
    """Runs a call on another thread. One that hangs ends with its gateway."""
    pool = ThreadPoolExecutor(4)
    yield pool.submit
    pool.shutdown(wait=False)
