"""`Lookups` records in the audit who has looked at a subject's record."""

import time
from collections import OrderedDict

from sqlalchemy import Connection
from starlette.datastructures import QueryParams
from starlette.types import Scope

from veilmq.audit.chain import Draft
from veilmq.audit.service import AuditedStore
from veilmq.policy.access.principals import Principal
from veilmq.store.tables import subjects

VIEWED = "subject.viewed"
EXPORT = "export"
REPEAT_SECONDS = 15 * 60
"""The same look by the same caller is recorded once in this time, since a live page reloads itself."""
MAX_REMEMBERED = 10_000

LOOKUPS = {
    "GET /v1/consents": ("subject", "consents"),
    "GET /v1/consents/history": ("subject", "history"),
    "GET /v1/audit/report": ("subject", "report"),
    "GET /v1/audit/log": ("subject", "audit"),
    "GET /console/audit": ("subject", "audit"),
    "GET /v1/subjects/export": ("subject", EXPORT),
    "GET /console/consents/subject": ("name", "page"),
    "POST /console/consents/link": ("name", "page"),
    "GET /console/consents/export": ("name", EXPORT),
}
"""For each route, the query parameter that names the subject, and what the route shows of them."""


class Lookups:
    def __init__(self, store: AuditedStore) -> None:
        self._store = store
        self._recorded: OrderedDict[tuple[int, str, str], float] = OrderedDict()

    async def record(self, scope: Scope, principal: Principal) -> None:
        """Call this before the route. It raises `Refusal` if the look cannot be recorded."""
        if not (lookup := LOOKUPS.get(f"{scope['method']} {scope['path']}")):
            return
        parameter, what = lookup
        name = QueryParams(scope["query_string"]).get(parameter, "")
        if scope["path"] == "/console/audit":  # Its search ignores spaces around the id.
            name = name.strip()
        if not name or "\0" in name:
            return
        # An unknown or erased id has no record, and must not get one by being looked up.
        if not (known := await self._store.read(lambda connection: subjects.find(connection, [name]))):
            return
        key, now = (known[name].ref, principal.name, what), time.monotonic()
        if what != EXPORT and key in self._recorded and now - self._recorded[key] < REPEAT_SECONDS:
            return
        await self._store.write(lambda connection: self._note(connection, name, principal.name, what))
        self._recorded[key] = now
        self._recorded.move_to_end(key)
        if len(self._recorded) > MAX_REMEMBERED:
            self._recorded.popitem(last=False)

    def _note(self, connection: Connection, name: str, by: str, what: str) -> None:
        if own := subjects.find(connection, [name]).get(name):  # An erasure may have come between.
            self._store.note(connection, Draft(VIEWED, {"what": what, "by": by}, own))
