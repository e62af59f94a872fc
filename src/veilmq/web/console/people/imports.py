"""An operator imports consents, bindings or purposes, from a file or from pasted text."""

import asyncio
from abc import abstractmethod
from hashlib import sha256
from typing import Any, ClassVar, NamedTuple

from fastapi import APIRouter, Request, Response
from msgspec import json

from veilmq.admin.bindings import BindingImport
from veilmq.admin.consents import Imported, ImportOptions
from veilmq.admin.imports.consents import Layout
from veilmq.admin.imports.table import Headings
from veilmq.dates import ORDERS, Order
from veilmq.errors import refused
from veilmq.policy.consent.devices import described
from veilmq.policy.consent.states import ConsentAction
from veilmq.web.console.banner import done
from veilmq.web.console.people.bindings import revision_of_bindings
from veilmq.web.console.people.steps import Change, Review, Values, add_change
from veilmq.web.console.rendering import redirect, url
from veilmq.web.console.site import Site
from veilmq.web.console.uploads import MAX_FILE


class Result(NamedTuple):
    counts: dict[str, int]
    notes: list[str]
    ending: list[str]


class Import(Change):
    form = "import"
    kind: ClassVar[str]

    def context(self, values: Values) -> dict[str, Any]:
        return {"kind": self.kind, "megabytes": MAX_FILE >> 20}

    async def review(self, values: Values) -> Review:
        with self.site.backend.previewer.watching() as watch:
            counts, notes, ending = await self.run(_text(values), values, dry_run=True)
        facts = {name.capitalize(): [f"{count:,}"] for name, count in counts.items()}
        if ending:
            facts["These end"] = ending
        doubts = [values.get("warning"), *notes]
        return Review(f"Import these {self.kind}?", "Import", facts, watch.preview, doubts)

    async def carry_out(self, request: Request, values: Values) -> Response:
        counts, notes, _ = await self.run(_text(values), values, dry_run=False)
        text = f"Imported {self.kind}: {', '.join(f'{count:,} {name}' for name, count in counts.items())}."
        return done(request, url(self.kind), text, notes)

    @abstractmethod
    async def run(self, text: str, values: Values, *, dry_run: bool) -> Result: ...


class ConsentsImport(Import):
    kind = "consents"

    async def state(self, values: Values) -> str:
        """Subjects whom the file does not name may well change their consents meanwhile."""
        return str((await self._import(_text(values), values, dry_run=True)).revision)

    async def run(self, text: str, values: Values, *, dry_run: bool) -> Result:
        result = await self._import(text, values, dry_run=dry_run)
        counts = {name: result.counts[name] for name in ("granted", "withdrawn", "unchanged", "skipped")}
        return Result(counts, result.notes, [])

    async def _import(self, text: str, values: Values, *, dry_run: bool) -> Imported:
        statuses = {"granted": ConsentAction.GRANTED, "withdrawn": ConsentAction.WITHDRAWN}
        layout = Layout(_order(values), _headings(values), statuses.get(values.get("status", "")))
        options = ImportOptions(
            new_subject=bool(values.get("new_subject")),
            new_purpose=bool(values.get("new_purpose")),
            dry_run=dry_run,
        )
        return await self.site.admin.consents.import_file(text, layout, options, self.site.backend.store)


class BindingsImport(Import):
    kind = "bindings"

    async def state(self, values: Values) -> str:
        return str(await asyncio.to_thread(revision_of_bindings, list(self.policy.subjects.bindings)))

    async def run(self, text: str, values: Values, *, dry_run: bool) -> Result:
        sync, new_subject = bool(values.get("sync")), bool(values.get("new_subject"))
        options = BindingImport(_headings(values), _order(values), sync, new_subject, dry_run)
        result = await self.site.admin.bindings.import_file(text, options, self.site.backend.store)
        counts = {"added": len(result.added), "changed": len(result.changed), "ended": len(result.ended)}
        ending = [f"{described(one.filter)} of {one.subject}" for one in result.ended]
        return Result(counts | {"unchanged": result.unchanged}, result.notes, ending)


class PurposesImport(Import):
    kind = "purposes"

    async def state(self, values: Values) -> str:
        return sha256(json.encode(self.policy.subjects.catalog.listings, order="sorted")).hexdigest()

    async def run(self, text: str, values: Values, *, dry_run: bool) -> Result:
        added, changed, notes = await self.site.admin.rules.import_purposes(
            text, _headings(values), dry_run=dry_run
        )
        return Result({"added": added, "changed": changed}, notes, [])


def routes(site: Site) -> APIRouter:
    router = APIRouter(prefix="/imports")
    for one in ConsentsImport, BindingsImport, PurposesImport:
        add_change(router, f"/{one.kind}", one(site))

    @router.get("")
    async def first_page() -> Response:
        return redirect(url("imports/consents"))

    return router


def _text(values: Values) -> str:
    given = [values[name] for name in ("file", "text") if values.get(name, "").strip()]
    if len(given) != 1:
        raise refused("either choose a file or paste its rows, and leave the other empty")
    return given[0].replace("\r\n", "\n")  # A browser sends each line break as CRLF.


def _order(values: Values) -> Order | None:
    return next((one for one in ORDERS if one == values.get("dates")), None)


def _headings(values: Values) -> Headings:
    mapped, ignored = (
        [line.strip() for line in values.get(name, "").splitlines() if line.strip()]
        for name in ("columns", "ignored")
    )
    pairs = (line.rpartition("=") for line in mapped)
    return Headings({theirs: ours for theirs, _, ours in pairs}, ignored)
