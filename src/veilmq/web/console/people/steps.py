"""A change about people takes two steps: a form, and then a page that says what it will do."""

import re
from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, ClassVar

from fastapi import APIRouter, Request, Response

from veilmq.admin.preview.effects import Preview
from veilmq.errors import Refusal
from veilmq.web.common import status_of
from veilmq.web.console.rendering import render
from veilmq.web.console.site import Site

Values = dict[str, str]

STALE = "nothing was changed, as this has changed since you last saw it. Check it again"
LABELS = {
    "new-subject": "It is another person",
    "new-purpose": "It is a purpose of its own",
    "column": "Columns with other names",
    "ignore-column": "Columns to leave out",
    "dates": "Order of dates",
    "status": "Rows with no status are",
    "to": "To",
}
"""Refusals name the command line's options. These are the fields that stand for them."""
_OPTION = re.compile(rf"(?<= )--({'|'.join(LABELS)})\b")


@dataclass(frozen=True, slots=True)
class Review:
    title: str
    button: str
    facts: Mapping[str, Sequence[str]]
    preview: Preview
    doubts: Sequence[str | None] = ()
    is_final: bool = False
    """Whether it cannot be undone, and so needs a tick as well."""


class Change(ABC):
    """One kind of change. Its form is the template `people/{form}.html`."""

    form: ClassVar[str]

    def __init__(self, site: Site) -> None:
        self.site = site
        self.policy = site.backend.policy

    def filled_in(self, values: Values) -> Values:
        """The values with which the form opens, given those in its address."""
        return values

    def context(self, values: Values) -> dict[str, Any]:
        """What else the form's template needs."""
        return {}

    @abstractmethod
    async def state(self, values: Values) -> str:
        """A text that differs once anything has changed that the operator's decision rests on."""

    @abstractmethod
    async def review(self, values: Values) -> Review: ...

    @abstractmethod
    async def carry_out(self, request: Request, values: Values) -> Response: ...


def add_change(router: APIRouter, path: str, change: Change) -> None:
    def show_form(request: Request, values: Values, status: int = 200, problem: str = "") -> Response:
        shown = {"values": values, "problem": in_page_words(problem), "labels": LABELS}
        return render(request, f"people/{change.form}", status, **shown, **change.context(values))

    @router.get(path)
    async def open_form(request: Request) -> Response:
        return show_form(request, change.filled_in(dict(request.query_params)))

    @router.post(path)
    async def send(request: Request) -> Response:
        # A table's first cell may be empty, so its text is not trimmed.
        values = {
            name: text if name in ("text", "file") else text.strip()
            for name, text in request.state.form.items()
        }
        action = values.pop("action", "")
        if action == "back":
            return show_form(request, values)
        try:
            state = await change.state(values)
            if action == "confirm" and values.get("seen") == state:
                return await change.carry_out(request, values)
            review = await change.review(values)
        except Refusal as refusal:
            return show_form(request, values, status_of(refusal), refusal.text)
        status, problem = (409, STALE) if action == "confirm" else (200, "")
        values.pop("sure", None)
        shown = {"review": review, "values": values | {"seen": state}, "problem": problem}
        return render(request, "people/review", status, **shown, is_upload=change.form == "import")


def in_page_words(text: str) -> str:
    return _OPTION.sub(lambda found: f"“{LABELS[found[1]]}”", text)
