"""The routes for audit reports, the change log and verification."""

import re
from dataclasses import asdict
from datetime import UTC, datetime
from typing import Annotated, Any, Literal

from fastapi import APIRouter, Query, Response
from msgspec import ValidationError, convert, to_builtins
from sqlalchemy import Connection

from veilmq.admin.notices import shown_evidence
from veilmq.audit import chain, reports
from veilmq.audit.verify import Fault, verify
from veilmq.dates import format_time, parse_time
from veilmq.errors import refused
from veilmq.web.common import Backend, Body, json_list_response, warn, warn_of_purposes

SINCE_WITHDRAWAL = "withdrawal"


class ReportQuery(Body):
    subject: str | None = None
    reader: str | None = None
    purpose: str | None = None
    since: str | None = None
    until: str | None = None
    by: Literal["minute", "hour", "day"] | None = None

    def question(self) -> reports.ReportFilter:
        after_withdrawal = self.since == SINCE_WITHDRAWAL
        since = None if self.since is None or after_withdrawal else parse_time(_dated(self.since))
        until = None if self.until is None else parse_time(_dated(self.until), end_of_day=True)
        period = reports.PERIODS[self.by] if self.by else 0
        return reports.ReportFilter(
            self.subject, self.reader, self.purpose, since, until, after_withdrawal, period
        )


def _dated(text: str) -> str:
    """Prefix today's date in UTC to a time that has no date."""
    return f"{datetime.now(UTC):%Y-%m-%d} {text}" if re.fullmatch(r"\d\d?:\d\d(:\d\d)?", text) else text


def shown_entry(entry: reports.Entry) -> dict[str, Any]:
    if "acts" in entry.details:
        entry.details["acts"] = [
            {"purpose": purpose, "act": action, "until": format_time(until), "source": source}
            for purpose, action, until, source in entry.details["acts"]
        ]
    if "evidence" in entry.details:
        entry.details["evidence"] = list(map(shown_evidence, entry.details["evidence"]))
    return {**entry._asdict(), "at": format_time(entry.at)}


def shown_line(line: reports.ReportLine) -> dict[str, Any]:
    times = {
        name: format_time(getattr(line, name)) for name in ("period", "first_delivered", "last_delivered")
    }
    return {**asdict(line), **times, "reservations": sorted(line.reservations)}


def routes(backend: Backend) -> APIRouter:
    router, store = APIRouter(prefix="/v1/audit"), backend.store

    @router.get("/report", response_model=list[dict[str, Any]])
    async def report(query: Annotated[ReportQuery, Query()]) -> Response:
        """Count the messages that each reader received and was refused, by purpose and subject.

        `subject`, `reader`, `purpose`, `since` and `until` narrow the count. `by` splits it into periods.
        """
        question = query.question()

        def read(connection: Connection) -> tuple[list[reports.ReportLine], int]:
            return reports.report(connection, question), reports.crashes(connection, question)

        await store.flush()
        lines, crashes = await store.read(read)
        response = await json_list_response(map(shown_line, lines))
        warn_of_purposes(response, backend.policy, filter(None, [query.purpose]))
        if not lines and (query.subject or query.reader or query.purpose):
            warn(
                response, "nothing was counted under these names: they are compared exactly, letter case too"
            )
        if crashes:
            warn(
                response, f"crashes in this time: {crashes}. Up to a second of counts before each is missing"
            )
        return response

    @router.get("/log", response_model=list[dict[str, Any]])
    async def log(
        subject: str | None = None, limit: Annotated[int, Query(ge=1, le=100_000)] = 100
    ) -> Response:
        """List the latest `limit` changes, oldest first. `subject` selects those about one subject."""
        entries = await store.read(lambda connection: reports.changes(connection, subject, limit))
        return await json_list_response(map(shown_entry, entries))

    @router.get("/checkpoint")
    async def checkpoint() -> Any:
        """Return the signed head of each audit chain, to keep elsewhere for a later verification."""
        return to_builtins(await store.read(chain.heads))

    @router.get("/verify")
    async def verify_chains() -> dict[str, Any]:
        """Check that no audit entry was altered, removed or reordered."""
        return await verify_against([])

    @router.post("/verify")
    async def verify_against(checkpoints: list[dict[str, Any]]) -> dict[str, Any]:
        """Verify the audit against earlier checkpoints too, to expose a truncated or replaced audit."""
        try:
            kept = convert(checkpoints, list[chain.Checkpoint])
        except ValidationError as error:
            raise refused(f"that is no checkpoint: {error}") from None
        try:
            return {"intact": True, **(await store.read(lambda one: verify(one, kept)))._asdict()}
        except Fault as fault:
            return {"intact": False, "entry": fault.entry, "reason": str(fault)}

    return router
