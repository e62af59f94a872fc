import pytest

from tests.arrowhead.api import POWER, REPORT, Admin
from tests.support.certificates import Authority
from veilmq.identity import token_issuer


@pytest.fixture(autouse=True)
def quick_keys(monkeypatch):
    monkeypatch.setattr(token_issuer, "KEY_BITS", 2048)


@pytest.fixture
def gateway(serve):
    return serve(services=[POWER, REPORT])


@pytest.fixture
def admin(gateway):
    return Admin.of(gateway)


@pytest.fixture
def certificates(tmp_path):
    return Authority(tmp_path / "certificates")


@pytest.fixture
def https(certificates):
    """The settings of an authority that serves HTTPS, and asks for certificates."""
    cert_file, key_file = certificates.issue("127.0.0.1")
    return {
        "https_port": 0,
        "cert_file": cert_file,
        "key_file": key_file,
        "client_ca_file": certificates.ca_file,
    }
