"""The routes that log in to the console and out again."""

import secrets
from base64 import b64encode

from fastapi import APIRouter, Request, Response

from veilmq.errors import Refusal
from veilmq.policy.access.principals import Principal
from veilmq.web.console.guard import Cookie, form_token
from veilmq.web.console.rendering import redirect, render, url
from veilmq.web.console.site import CONSOLE, LOGIN, Site
from veilmq.web.middleware import TRY_LATER


def routes(site: Site) -> APIRouter:
    router, session, visitor = APIRouter(), Cookie(site, CONSOLE), Cookie(site, LOGIN)

    def ask(request: Request, status: int, problem: str = "") -> Response:
        request.state.csrf = form_token(mark := visitor.of(request) or secrets.token_urlsafe(24))
        return visitor.set(render(request, "login", status, problem=problem), mark)

    async def let_in(principal: Principal) -> Response:
        return session.set(redirect(url("")), await site.sessions.open(principal))

    @router.get(LOGIN)
    async def by_link(request: Request, code: str = "") -> Response:
        if not code:
            return ask(request, 200)
        if principal := await site.sessions.redeem(code):
            return await let_in(principal)
        return ask(request, 401, "That link has been used, or has expired.")

    @router.post(LOGIN)
    async def by_password(request: Request) -> Response:
        login = f"{request.state.form.get('user', '').strip()}:{request.state.form.get('password', '')}"
        address = request.client.host if request.client else ""
        try:
            principal = await site.callers.identify(f"Basic {b64encode(login.encode()).decode()}", address)
            return await let_in(principal)
        except Refusal as refusal:
            return ask(request, TRY_LATER.get(refusal.code, 401), refusal.text)

    @router.post(f"{CONSOLE}/logout")
    async def log_out(request: Request) -> Response:
        await site.sessions.close(session.of(request))
        return session.set(redirect(LOGIN), "")

    return router
