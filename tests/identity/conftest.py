import pytest

from tests.identity.issuer import Issuer
from tests.support.site import Site


@pytest.fixture
def site(serve):
    return Site(serve())


@pytest.fixture
def issuer(site):
    return Issuer().trusted_by(site)
