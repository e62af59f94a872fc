import pytest

from tests.support.mosquitto import Mosquitto


@pytest.fixture(params=["embedded", "before Mosquitto"])
def upstream(request, cleanup, tmp_path):
    if request.param == "embedded":
        return lambda: None
    return lambda: cleanup.enter_context(Mosquitto(tmp_path / "mosquitto", "max_queued_messages 10000")).url
