"""Renders pages from templates, with escaping, searching and paging."""

import re
import secrets
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from datetime import UTC, datetime, time, timedelta
from heapq import nsmallest
from math import ceil
from typing import Annotated, Any, Generic, TypeVar
from urllib.parse import urlencode

from fastapi import Depends, Query, Request
from jinja2 import Environment, PackageLoader, StrictUndefined
from starlette.responses import HTMLResponse, RedirectResponse, Response

from veilmq.dates import presence
from veilmq.policy.access.accounts import ANONYMOUS
from veilmq.store.committer import caller
from veilmq.web.console.banner import COOKIE, banner_of
from veilmq.web.console.own_words import OwnWords
from veilmq.web.console.site import CONSOLE, OWN_PAGE
from veilmq.web.permissions import objection

PAGE_SIZE = 50
MAX_PAGES = 20_000
MAX_SEARCH = 512
_AUTHORS = {
    ":admin-token": "the local admin",
    ":subject": "the subject",
    ":server": "the server",
    ":source": "its source",
}

T = TypeVar("T")
SearchText = Annotated[str, Query(max_length=MAX_SEARCH, pattern=r"^[^\x00]*$")]


@dataclass(frozen=True, slots=True)
class Search:
    q: SearchText = ""
    page: Annotated[int, Query(ge=1, le=MAX_PAGES)] = 1

    @property
    def text(self) -> str:
        return self.q.strip()

    @property
    def start(self) -> int:
        return (self.page - 1) * PAGE_SIZE

    def among(self, keys: Iterable[str], row_of: Callable[[str], T]) -> "Page[T]":
        """Return this page of the keys that match. Only its rows are built, and no more keys are sorted."""
        wanted = self.text.casefold()
        found = [key for key in keys if wanted in key.casefold()] if wanted else list(keys)
        shown = nsmallest(self.start + PAGE_SIZE, found)[self.start :]
        return Page(self, list(map(row_of, shown)), len(found))


Searched = Annotated[Search, Depends()]


@dataclass(frozen=True, slots=True)
class Page(Generic[T]):
    search: Search
    rows: Sequence[T]
    total: int

    @property
    def last(self) -> int:
        return max(1, ceil(self.total / PAGE_SIZE))


def url(path: str, /, **query: object) -> str:
    given = urlencode({name: value for name, value in query.items() if value not in (None, "")})
    return f"{CONSOLE}/{path}?{given}" if given else f"{CONSOLE}/{path}"


def may(place: str, method: str = "GET") -> bool:
    """Whether the caller may use a page, given as for `url` or as its result."""
    principal, path = caller.get(), place if place.startswith("/") else url(place)
    return principal is not None and not objection(principal, method, path.partition("?")[0])


def render(request: Request, template: str, status: int = 200, /, **values: Any) -> Response:
    # A live refresh of another tab must not use the banner up.
    banner = None if request.headers.get("sec-fetch-dest") == "empty" else banner_of(request)
    translations = request.app.state.translations if request.scope["path"].startswith(OWN_PAGE) else {}
    text = _templates.get_template(f"{template}.html").render(
        **request.scope["state"],
        path=request.scope["path"],
        banner=banner,
        say=OwnWords(translations, request.headers.get("accept-language", "")),
        **values,
    )
    response = HTMLResponse(text.encode(errors="replace"), status)
    if banner:
        response.delete_cookie(COOKIE)
    return response


def redirect(location: str) -> Response:
    return RedirectResponse(location, 303)


def _read(when: float | str) -> datetime:
    return datetime.fromisoformat(when) if isinstance(when, str) else datetime.fromtimestamp(when, UTC)


def moment(when: float | str | None) -> str:
    if not when:
        return ""
    read = _read(when)
    return f"{read.day} {read:%b %Y, %H:%M:%S} UTC"


def ending(when: float | str) -> str:
    """Format an end time. Midnight is shown as the end of the day before, as the user entered it."""
    end = _read(when)
    if end.time() != time.min:
        return moment(when)
    last_day = end - timedelta(days=1)
    return f"the end of {last_day.day} {last_day:%b %Y} (UTC)"


def _sentence(text: str) -> str:
    return text[:1].upper() + text[1:]


def _amount(number: float) -> str:
    return f"{number:.1f}" if 0 < number < 10 and isinstance(number, float) else f"{number:,.0f}"


_templates = Environment(
    loader=PackageLoader(__package__),
    autoescape=True,
    undefined=StrictUndefined,
    trim_blocks=True,
    lstrip_blocks=True,
    auto_reload=False,
)
_templates.globals |= {"url": url, "may": may, "form_id": lambda: secrets.token_urlsafe(16)}
_templates.tests["allowed"] = may
_templates.filters |= {
    "moment": moment,
    "ending": ending,
    "reader": lambda name: "Someone with no login" if name == ANONYMOUS else name,
    "author": lambda name: _AUTHORS.get(name, name),
    "presence": presence,
    "amount": _amount,
    "split_at_commands": re.compile(r"`(veilmq .+?)`(?=[,.]|$)").split,
    "sentence": _sentence,
    "heading": lambda purpose: _sentence(purpose.replace("/", ": ")),
}
