import pytest

from tests.blind.plant import Plant


@pytest.fixture
def plant(gateway, tmp_path):
    return Plant(gateway, tmp_path)
