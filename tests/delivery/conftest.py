import pytest

from tests.support.mosquitto import Mosquitto

SHARED = "on PostgreSQL"
embedded_only = pytest.mark.parametrize("deployment", ["embedded"])
"""Marks a test of the policy alone, which no broker or store could change."""


@pytest.fixture(
    params=[
        "embedded",
        pytest.param("before Mosquitto", marks=pytest.mark.slow),
        pytest.param(SHARED, marks=pytest.mark.slow),
    ]
)
def deployment(request):
    return request.param


@pytest.fixture
def upstream(deployment, cleanup, tmp_path):
    if deployment == "embedded":
        return lambda: None
    return lambda: cleanup.enter_context(Mosquitto(tmp_path / "mosquitto", stock=True)).url


@pytest.fixture
def store(deployment, request):
    return request.getfixturevalue("postgres").new_database if deployment == SHARED else lambda: None
