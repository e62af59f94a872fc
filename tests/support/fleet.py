"""An open server on which `fleet/<driver>/…` is about that driver."""

from tests.support.gateway import Reachable
from tests.support.site import Site
from veilmq import AdminClient


class Fleet(Site):
    operator = Reachable.operator

    def __init__(self, server):
        super().__init__(server)
        self.admin = AdminClient.local(self.data)
        self.api("PUT", "subjects/templates", {"template": "fleet/{subject}/#"})

    def purpose(self, path, basis):
        self.api("PUT", "purposes", {"path": path, "basis": basis})

    def view(self, purpose, topic_filter="fleet/#", **fields):
        self.api("PUT", "views", {"filter": topic_filter, "purpose": purpose, **fields})

    def reader_for(self, purpose, **options):
        return self.reader(f"!AP/fleet/HASH{{{purpose}}}", **options)

    def refusal(self, method, path, body=None, **query):
        status, answer = self.call(method, path, body, **query)
        assert status >= 400, answer
        return answer["error"]

    def files_holding(self, *texts):
        files = (path for path in self.data.rglob("*") if path.is_file())
        return [path.name for path in files if any(text.encode() in path.read_bytes() for text in texts)]
