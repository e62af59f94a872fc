"""A banner names what a form has done. It travels in a cookie, so that a reload repeats nothing."""

import hmac
from base64 import urlsafe_b64decode, urlsafe_b64encode
from collections.abc import Iterable
from typing import NamedTuple

from fastapi import Request, Response
from msgspec import json
from starlette.responses import RedirectResponse

COOKIE = "veilmq-done"
SECONDS = 60
MAX_TEXT = 400
MAX_COOKIE = 3500


class Banner(NamedTuple):
    text: str
    warnings: list[str]


def done(request: Request, location: str, text: str, warnings: Iterable[str] = ()) -> Response:
    """Redirect to a page that says once what was done."""
    banner = Banner(text[:MAX_TEXT], [one[:MAX_TEXT] for one in warnings])
    while len(content := urlsafe_b64encode(json.encode(banner)).decode()) > MAX_COOKIE:
        banner.warnings.pop()
    response = RedirectResponse(location, 303)
    response.set_cookie(COOKIE, f"{content}.{_tag(request, content)}", SECONDS, httponly=True)
    return response


def banner_of(request: Request) -> Banner | None:
    content, _, tag = request.cookies.get(COOKIE, "").partition(".")
    if request.method != "GET" or not hmac.compare_digest(tag.encode(), _tag(request, content).encode()):
        return None
    return json.decode(urlsafe_b64decode(content), type=Banner) if request.state.csrf else None


def _tag(request: Request, content: str) -> str:
    """Only the visitor who sent the form gets its banner, and no other site on the host can make one."""
    return hmac.new(request.state.csrf.encode(), content.encode(), "sha256").hexdigest()
