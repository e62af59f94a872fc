"""Middleware that gives every changing route the parameters `dry_run` and `effects`."""

import re

from msgspec import Raw, json
from starlette.datastructures import Headers, QueryParams
from starlette.responses import Response
from starlette.types import ASGIApp, Message, Receive, Scope, Send

from veilmq.admin.preview.previewer import MAX_EFFECTS, Previewer
from veilmq.web.common import warn
from veilmq.web.middleware import error_response

PREVIEWED = {
    "PUT": (
        *("/v1/reservations", "/v1/purposes", "/v1/views", "/v1/users", "/v1/users/status"),
        *("/v1/subjects/templates", "/v1/subjects/fields", "/v1/subjects/bindings"),
        *("/v1/issuers", "/v1/issuers/roles", "/v1/subjects/restrictions"),
    ),
    "PATCH": ("/v1/users",),
    "POST": (
        *(
            "/v1/consents",
            "/v1/purposes/notices",
            "/v1/subjects/handover",
            "/v1/subjects/erase",
            "/v1/tokens/revoke",
            "/v1/tokens/rotate",
        ),
        *(f"/v1/{kind}/import" for kind in ("consents", "subjects", "purposes", "users", "policy")),
        "/authorization/mgmt/intracloud",
    ),
    "DELETE": (
        *("/v1/reservations", "/v1/purposes", "/v1/views", "/v1/users", "/v1/scopes"),
        *("/v1/subjects/templates", "/v1/subjects/fields", "/v1/subjects/bindings"),
        *("/v1/issuers", "/v1/issuers/roles", "/authorization/mgmt/intracloud/ID"),
        "/v1/subjects/restrictions",
    ),
}
"""The routes whose first lasting step is their commit, so that they can be stopped there."""
PARAMETERS = {
    "dry_run": "Change nothing, and answer with the effects.",
    "effects": "Answer with the effects of the change, and the usual answer as `result`.",
}
_FLAGS = {"true": True, "1": True, "false": False, "0": False}


def with_previews(app: ASGIApp, previewer: Previewer) -> ASGIApp:
    async def serve(scope: Scope, receive: Receive, send: Send) -> None:
        query = QueryParams(scope["query_string"])
        dry_run, effects = ({_FLAGS.get(one.lower()) for one in query.getlist(name)} for name in PARAMETERS)
        answer: ASGIApp = app
        if None in dry_run | effects:
            answer = error_response(400, "nothing was changed: dry_run and effects are true or false")
        elif True in dry_run | effects:
            if re.sub(r"/\d+$", "/ID", scope["path"]) in PREVIEWED.get(scope["method"], ()):
                answer = await _previewed(app, previewer, scope, receive, dry_run=True in dry_run)
            else:
                answer = error_response(400, "nothing was changed, as this route has no preview")
        await answer(scope, receive, send)

    return serve


async def _previewed(
    app: ASGIApp, previewer: Previewer, scope: Scope, receive: Receive, *, dry_run: bool
) -> Response:
    sent: list[Message] = []

    async def keep(message: Message) -> None:
        sent.append(message)

    async def run() -> None:
        try:
            await app(scope, receive, keep)
        except Exception:
            sent.clear()  # The application has answered the end of a dry run as an error.
            raise

    if dry_run:
        preview = await previewer.of(run(), MAX_EFFECTS)
    else:
        with previewer.watching(MAX_EFFECTS) as watch:
            await run()
        preview = watch.preview
    sent = sent or [{"status": 200, "headers": []}]
    body, headers = b"".join(one.get("body", b"") for one in sent), Headers(raw=sent[0]["headers"])
    if sent[0]["status"] >= 400:
        return Response(body, sent[0]["status"], headers)
    result = {} if dry_run else {"result": Raw(body or b"null")}
    response = Response(json.encode(preview.shown() | result), media_type="application/json")
    response.raw_headers += [one for one in headers.raw if one[0] == b"veilmq-warning"]
    for warning in preview.warnings if dry_run else ():
        warn(response, warning)
    return response
