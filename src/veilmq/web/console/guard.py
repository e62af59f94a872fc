"""Logging in and out, and the middleware that checks each page's login and CSRF token."""

import re
import secrets
import time
from base64 import b64encode
from collections import Counter
from hashlib import sha256
from urllib.parse import parse_qsl, quote, unquote, urlencode, urlsplit

from fastapi import APIRouter, Request, Response
from starlette.exceptions import HTTPException
from starlette.requests import ClientDisconnect
from starlette.types import ASGIApp, Message, Receive, Scope, Send

from veilmq.errors import Refusal
from veilmq.policy.access.principals import Method, Principal
from veilmq.store.committer import caller
from veilmq.web.console import uploads
from veilmq.web.console.rendering import redirect, render, url
from veilmq.web.console.site import CONSOLE, LOGIN, OWN_PAGE, SESSION_SECONDS, Site
from veilmq.web.lookups import Lookups
from veilmq.web.middleware import MAX_BODY, TRY_LATER
from veilmq.web.permissions import objection

MAX_FIELDS = 64
MAX_VISITS_A_MINUTE = 120
THE_SUBJECT = ":subject"
"""The audit records this name for a change that a subject made on their own page."""

_POLICY = (
    "default-src 'none'; style-src 'self'; script-src 'self'; connect-src 'self'; form-action 'self'; "
    "base-uri 'none'; frame-ancestors 'none'; img-src 'self'"
)
_HEADERS = {
    "cache-control": "no-store",
    "referrer-policy": "same-origin",
    "x-content-type-options": "nosniff",
    "cross-origin-opener-policy": "same-origin",
    "cross-origin-resource-policy": "same-origin",
    "x-robots-tag": "noindex",
}
_CONSOLE_PAGE = re.compile(rf"{CONSOLE}/(\w[\w/-]{{0,100}})?(\?[!-~]{{0,2000}})?", re.ASCII)
_DEAD_LINK = (
    "this link has expired, is incomplete, or ended with an erasure. Ask whoever sent it for a new one"
)


class Cookie:
    """A cookie whose name is unique to this server, since browsers share a host's cookies between ports."""

    def __init__(self, site: Site, path: str, name: str = "") -> None:
        self._name = f"veilmq-{name or path.strip('/')}-{sha256(site.url.encode()).hexdigest()[:8]}"
        self._path = path
        self._secure = site.url.startswith("https:")

    def of(self, request: Request) -> str:
        return request.cookies.get(self._name, "")

    def set(self, response: Response, value: str) -> Response:
        """Set the cookie, or remove it if the value is empty."""
        seconds = SESSION_SECONDS if value else 0
        response.set_cookie(self._name, value, seconds, path=self._path, secure=self._secure, httponly=True)
        return response


def form_token(credential: str) -> str:
    return sha256(f"veilmq form {credential}".encode(errors="replace")).hexdigest()


class PageGuard:
    def __init__(self, app: ASGIApp, site: Site) -> None:
        self._app = app
        self._site = site
        self._lookups = Lookups(site.backend.store)
        self._minute, self._visits = 0.0, Counter[str]()
        tiles = urlsplit(site.map_tiles or "")
        images = f" data: {tiles.scheme}://{tiles.netloc}" if site.map_tiles else ""
        headers = {**_HEADERS, "content-security-policy": _POLICY + images}
        self._headers = [(name.encode(), value.encode()) for name, value in headers.items()]

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        async def send_with_headers(message: Message) -> None:
            if message["type"] == "http.response.start":
                message["headers"] = [*message["headers"], *self._headers]
            await send(message)

        caller.set(None)
        scope["state"] = {"admin": None, "subject": None, "csrf": "", "form": {}, "observing": False}
        request = Request(scope, receive)
        try:
            instead = await self._admit(request)
        except HTTPException as error:
            instead = render(request, "problem", error.status_code, text=error.detail)
        except Refusal:
            instead = render(request, "problem", 503, text="the store does not answer: try again")
        except ClientDisconnect:
            return
        await (instead or self._app)(scope, receive, send_with_headers)

    async def _admit(self, request: Request) -> Response | None:
        site, state = self._site, request.scope["state"]
        area, credential = f"{request.scope['path']}/".split("/")[1:3]
        user = None
        if f"/{area}" == LOGIN:
            credential = Cookie(site, LOGIN).of(request)
        elif f"/{area}" == OWN_PAGE:
            if not (subject := await site.admin.links.subject_of(credential)):
                if request.scope["path"].endswith("/erase") and (receipt := site.erasures.of(credential)):
                    return render(request, "erased", receipt=await receipt)
                raise HTTPException(403, _DEAD_LINK)
            state["subject"] = subject
            self._count_visit(subject)
            caller.set(Principal(THE_SUBJECT, Method.TOKEN))
        elif user := await site.sessions.holder(credential := Cookie(site, CONSOLE).of(request)):
            state |= {"admin": user.name, "observing": site.backend.policy.observing}
            caller.set(user)
            if text := objection(user, request.method, request.scope["path"]):
                if request.scope["path"] == url(""):  # A consent recorder may not see the flows.
                    return redirect(url("consents"))
                state["csrf"] = form_token(credential)
                raise HTTPException(403, text)
        elif not area:  # The cookie is not sent to `/`.
            return redirect(f"{CONSOLE}/")
        else:
            return render(request, "locked", 401, login=_login_for(request))
        state["csrf"] = form_token(credential)
        if request.method not in ("GET", "HEAD"):
            state["form"] = form = await _read_form(request)
            is_ours = request.headers.get("sec-fetch-site", "same-origin") == "same-origin"
            has_token = secrets.compare_digest(form.pop("csrf", "").encode(), state["csrf"].encode())
            if not (credential and is_ours and has_token):
                raise HTTPException(
                    403, "nothing was changed, as the form is out of date: load its page again"
                )
        if user:
            await self._lookups.record(request.scope, user)
        return None

    def _count_visit(self, subject: str) -> None:
        """Limit a subject's request rate, since each request flushes the audit and may commit."""
        if (minute := time.monotonic() // 60) != self._minute:
            self._minute, self._visits = minute, Counter()
        self._visits[subject] += 1
        if self._visits[subject] > MAX_VISITS_A_MINUTE:
            raise HTTPException(429, "that was too much at once: wait a minute")


async def _read_form(request: Request) -> dict[str, str]:
    if uploads.is_upload(request):
        return await uploads.read(request, MAX_FIELDS)
    if "transfer-encoding" in request.headers or int(request.headers.get("content-length", 0)) > MAX_BODY:
        raise HTTPException(413, f"a form needs a Content-Length, of at most {MAX_BODY} bytes")
    try:
        return dict(parse_qsl((await request.body()).decode(), max_num_fields=MAX_FIELDS, errors="strict"))
    except ValueError:
        raise HTTPException(400, "the form cannot be read: send it from its page") from None


def _login_for(request: Request) -> str:
    """Return the address of a login that leads back to the page that was asked for."""
    query = request.scope["query_string"].decode("latin-1")
    wanted = request.scope["path"] + (f"?{query}" if query else "")
    return _login_to(wanted if request.method == "GET" else "")


def _login_to(page: str) -> str:
    return f"{LOGIN}?{urlencode({'next': page})}" if _destination(page) != url("") else LOGIN


def _destination(page: str) -> str:
    """Anyone can make a link to the login, so it may lead only to a page of the console."""
    return page if _CONSOLE_PAGE.fullmatch(page) else url("")


def login_routes(site: Site) -> APIRouter:
    router, session, visitor = APIRouter(), Cookie(site, CONSOLE), Cookie(site, LOGIN)
    wanted = Cookie(site, LOGIN, "next")  # A login link comes from the terminal, and cannot name the page.

    def ask(request: Request, status: int, problem: str = "") -> Response:
        request.state.csrf = form_token(mark := visitor.of(request) or secrets.token_urlsafe(24))
        page = request.query_params.get("next", "")
        response = visitor.set(
            render(request, "login", status, problem=problem, action=_login_to(page)), mark
        )
        return wanted.set(response, quote(_destination(page), safe="")) if status == 200 else response

    async def let_in(principal: Principal, page: str) -> Response:
        response = session.set(redirect(_destination(page)), await site.sessions.open(principal))
        return wanted.set(response, "")

    @router.get(LOGIN)
    async def by_link(request: Request, code: str = "") -> Response:
        if not code:
            return ask(request, 200)
        if principal := await site.sessions.redeem(code):
            return await let_in(principal, unquote(wanted.of(request)))
        return ask(request, 401, "That link has been used, or has expired.")

    @router.post(LOGIN)
    async def by_password(request: Request) -> Response:
        login = f"{request.state.form.get('user', '').strip()}:{request.state.form.get('password', '')}"
        address = request.client.host if request.client else ""
        try:
            principal = await site.callers.identify(f"Basic {b64encode(login.encode()).decode()}", address)
            return await let_in(principal, request.query_params.get("next", ""))
        except Refusal as refusal:
            return ask(request, TRY_LATER.get(refusal.code, 401), refusal.text)

    @router.post(f"{CONSOLE}/logout")
    async def log_out(request: Request) -> Response:
        await site.sessions.close(session.of(request))
        return session.set(redirect(LOGIN), "")

    return router
