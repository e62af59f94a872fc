import pytest

from tests.sealed.home import Home
from tests.support.mosquitto import Mosquitto


@pytest.fixture
def mosquitto(tmp_path, cleanup):
    return cleanup.enter_context(Mosquitto(tmp_path / "mosquitto"))


@pytest.fixture
def make_home(mosquitto, tmp_path, cleanup):
    return lambda mode="fast", **settings: Home(mosquitto.url, tmp_path, cleanup, mode, **settings)


@pytest.fixture
def home(make_home):
    return make_home()
