"""Stands before every route: no credential, no entry, and no body of unbounded size."""

from secrets import compare_digest

from starlette.datastructures import Headers
from starlette.responses import JSONResponse
from starlette.types import ASGIApp, Receive, Scope, Send

MAX_BODY = 1 << 20
PUBLIC_PATHS = {"/healthz"}


def error_response(status: int, text: str) -> JSONResponse:
    return JSONResponse({"error": text}, status, {"WWW-Authenticate": "Bearer"} if status == 401 else None)


class Guard:
    def __init__(self, app: ASGIApp, token: str) -> None:
        self._app = app
        self._token = token.encode()

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        await (self._objection(scope) or self._app)(scope, receive, send)

    def _objection(self, scope: Scope) -> JSONResponse | None:
        headers = Headers(scope=scope)
        scheme, _, token = headers.get("authorization", "").partition(" ")
        known = scheme.lower() == "bearer" and compare_digest(token.encode(), self._token)
        if not known and scope["path"] not in PUBLIC_PATHS:
            return error_response(
                401, "send `Authorization: Bearer` with the token in the data folder's admin.token"
            )
        if "transfer-encoding" in headers:
            return error_response(411, "send the body with a Content-Length")
        if int(headers.get("content-length", 0)) > MAX_BODY:
            return error_response(413, f"a body may have at most {MAX_BODY} bytes")
        if int(headers.get("content-length", 0)) and "json" not in headers.get("content-type", ""):
            return error_response(415, "send JSON, with the header `Content-Type: application/json`")
        return None
