"""The pages that search the audit, show one entry, and verify the chains."""

from dataclasses import asdict, dataclass
from typing import Annotated

from fastapi import APIRouter, Depends, Query, Request, Response
from sqlalchemy import Connection

from veilmq.audit.reports import Entry
from veilmq.audit.search import AuditQuery, entry_numbered, search, superseded_by
from veilmq.audit.verify import Fault, verify
from veilmq.dates import parse_time
from veilmq.errors import NotFound, Refusal
from veilmq.web.common import status_of
from veilmq.web.console import audit_wording as wording
from veilmq.web.console.rendering import PAGE_SIZE, SearchText, render, url
from veilmq.web.console.site import Site

Position = Annotated[str, Query(max_length=4096, pattern=r"^([0-9]{1,18}(-[0-9]{1,18})*)?$")]


@dataclass(frozen=True, slots=True)
class SearchForm:
    filter: SearchText = ""
    user: SearchText = ""
    subject: SearchText = ""
    kind: SearchText = ""
    since: SearchText = ""
    until: SearchText = ""

    def query(self) -> AuditQuery:
        since = parse_time(self.since) if self.since else None
        until = parse_time(self.until, end_of_day=True) if self.until else None
        return AuditQuery(
            self.filter.strip(), self.user.strip(), self.subject.strip(), self.kind, since, until
        )


def routes(site: Site) -> APIRouter:
    router, store = APIRouter(prefix="/audit"), site.backend.store

    def page(request: Request, asked: SearchForm, status: int = 200, /, **values: object) -> Response:
        blank = {"entries": None, "older": None, "newest": None, "verified": None, "problem": ""}
        return render(request, "audit", status, asked=asdict(asked), wording=wording, **blank | values)

    async def results(request: Request, asked: SearchForm, below: str = "", **values: object) -> Response:
        query, position = asked.query(), [int(one) for one in below.split("-") if one]
        entries, rest = await store.read(lambda connection: search(connection, query, PAGE_SIZE, position))
        older = url("audit", **asdict(asked), below="-".join(map(str, rest))) if rest else None
        newest = url("audit", **asdict(asked)) if below else None
        return page(request, asked, entries=entries, older=older, newest=newest, **values)

    @router.get("")
    async def search_audit(
        request: Request, asked: Annotated[SearchForm, Depends()], below: Position = ""
    ) -> Response:
        try:
            return await results(request, asked, below)
        except Refusal as refusal:
            return page(request, asked, status_of(refusal), problem=refusal.text)

    @router.post("")
    async def verify_audit(request: Request) -> Response:
        try:
            return await results(request, SearchForm(), verified=await store.read(verify))
        except Fault as fault:  # What was altered may not be readable either.
            return page(request, SearchForm(), problem=f"the audit is not intact: {fault}")

    @router.get("/entry")
    async def show_entry(request: Request, number: Annotated[int, Query(ge=0, lt=1 << 63)]) -> Response:
        def read(connection: Connection) -> tuple[Entry | None, Entry | None]:
            entry = entry_numbered(connection, number)
            return entry, superseded_by(connection, entry) if entry else None

        entry, earlier = await store.read(read)
        if entry is None:
            raise NotFound("the audit has no such entry: it may have been pruned")
        return render(request, "audit_entry", entry=entry, earlier=earlier, wording=wording)

    return router
