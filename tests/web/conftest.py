import pytest

from tests.support.fleet import Fleet
from tests.web.visitor import Visitor


class Office(Fleet):
    @property
    def http(self):
        return self.server.server.addresses.http

    def login_link(self):
        return self.api("POST", "console/link")["url"]

    def link_of(self, subject, **more):
        return self.api("POST", "subjects/link", {"subject": subject, **more})["url"]

    def stranger(self):
        return Visitor(self.http)

    def visitor(self):
        return self.stranger().by_link(self.login_link())


@pytest.fixture
def office(serve):
    return Office(serve())
