import pytest

from tests.client.issuing import Issuing, MockOrchestrator


@pytest.fixture(params=[False, True], ids=["lenient", "per_packet"])
def either(request, serve):
    return Issuing(serve(per_packet=request.param, syntax={"control": "_control"}))


@pytest.fixture
def issuing(gateway):
    return Issuing(gateway)


@pytest.fixture
def mock(cleanup):
    return cleanup.enter_context(MockOrchestrator())
