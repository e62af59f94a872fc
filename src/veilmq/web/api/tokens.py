"""The routes that issue, inspect and revoke tokens."""

import re
from typing import Any, Literal

from fastapi import APIRouter
from msgspec import to_builtins
from pydantic import Field

from veilmq.errors import NotFound, Refusal, quoted, refused
from veilmq.identity.claims import by_token_id
from veilmq.identity.service import Identity
from veilmq.policy.access.accounts import OWN_ISSUER, check_name
from veilmq.policy.access.directory import RevokeTokens
from veilmq.policy.access.principals import Principal
from veilmq.policy.access.rights import NO_RIGHTS, Rights
from veilmq.policy.purposes.spelling import read_rights
from veilmq.web.api.users import Topics
from veilmq.web.common import Backend, Body


class TokenRequest(Topics):
    user: str
    lifetime: float = 3600
    form: Literal["login", "paper"] = "login"


class IssuedToken(Body):
    token: str
    id: str
    expires_at: float


class TokenBody(Body):
    token: str = Field(repr=False)


class Inspection(Body):
    valid: bool = False
    reason: str = "it is genuine, and stands"
    principal: str | None = None
    expires_at: float | None = None
    rights: dict[str, Any] | None = None
    roles: list[dict[str, str]] | None = None
    header: dict[str, Any] | None = None
    claims: dict[str, Any] | None = None


class Revocation(Body):
    token: str | None = Field(default=None, repr=False)
    id: str | None = None
    issuer: str | None = None


class Rotation(Body):
    revoke_earlier: bool = False


def routes(backend: Backend) -> APIRouter:
    router, identity = APIRouter(prefix="/v1/tokens"), backend.identity

    @router.post("")
    async def issue_token(body: TokenRequest) -> IssuedToken:
        """Issue a token that is valid for `lifetime` seconds.

        A login token that states no rights has the rights of its user, who must exist. For any other token, a
        missing user is added.
        """
        stated = read_rights(backend.policy, body.model_dump(include=set(Topics.model_fields)), NO_RIGHTS)
        rights = Rights(**stated).checked(backend.limits)
        if body.form == "login":
            own = None if rights == Rights() else rights
            if own is None:
                identity.users.find(body.user)
            elif not (own.publish or own.subscribe or own.reserve):
                raise refused("a token with rights of its own needs a topic to publish to, read or reserve")
            token = await identity.token_issuer.login_token(body.user, own, body.lifetime)
        else:
            topics = [*rights.publish, *rights.subscribe]
            if len(topics) != 1 or rights.reserve or rights.deny:
                raise refused(
                    "a token in the paper's form is for one filter, to publish to or to subscribe to"
                )
            if not identity.audience.urls:
                raise refused("an authority with no gateway gives out the paper's tokens by orchestration")
            url, action = next(iter(identity.audience.urls)), "PUBLISH" if rights.publish else "SUBSCRIBE"
            more = {"purposes": rights.purposes} if rights.purposes else {}
            token = await identity.token_issuer.paper_token(
                body.user, url, topics[0], action, body.lifetime, more
            )
        return IssuedToken(token=token.text, id=token.id, expires_at=token.expires_at)

    @router.post("/inspect")
    async def inspect_token(body: TokenBody) -> Inspection:
        """Return a token's header and claims, and say whether a client could connect with it now."""
        found = Inspection()
        try:
            identity.verifier.recall(body.token)
            envelope = await identity.verifier.open(body.token)
            found.header, found.claims = envelope.header, envelope.claims
            grant = await identity.verifier.verify(body.token)
            found.principal, found.expires_at = grant.principal, grant.expires_at
            found.rights = None if grant.as_user else to_builtins(grant.rights)
            found.roles = to_builtins(list(grant.roles))
            identity.directory.refresh(Principal.bearing([grant]), identity.time_of_day())
            found.valid = True
        except Refusal as refusal:
            found.reason = refusal.text
        return found

    @router.post("/revoke", status_code=204)
    async def revoke_token(body: Revocation) -> None:
        """Revoke one token, given whole or by its `id`. The id of an outside token also needs `issuer`."""
        await backend.confirm(await _revocation(identity, body))

    @router.post("/rotate", status_code=204)
    async def rotate_signing_key(body: Rotation) -> None:
        """Sign tokens with a new key from now on. With `revoke_earlier`, all earlier tokens stop working."""
        await identity.token_issuer.rotate(keep_earlier=not body.revoke_earlier)

    return router


async def _revocation(identity: Identity, body: Revocation) -> RevokeTokens:
    if body.token is not None:
        identity.verifier.recall(body.token)
        envelope = await identity.verifier.open(body.token)
        if envelope.issuer == identity.token_issuer.name and "rule" in envelope.claims:
            # An orchestrated token may be for another gateway, so only its signature is checked.
            envelope.signer(await identity.token_issuer.public_keys())
            return RevokeTokens(OWN_ISSUER, envelope.id, envelope.claims["exp"])
        grant = await identity.verifier.verify(body.token, starting_later=True)
        return RevokeTokens(grant.issuer, grant.id, grant.expires_at)
    token_id = check_name(body.id or "", "token")
    if body.issuer in (None, identity.token_issuer.name):
        if not re.fullmatch("[0-9a-f]{32}", token_id):
            raise refused("that is neither a token nor the id of one of this server's: name its issuer too")
        return RevokeTokens(OWN_ISSUER, by_token_id(token_id))
    if not body.issuer or body.issuer not in identity.directory.issuers:
        raise NotFound(f"there is no issuer {quoted(body.issuer or '')}: see `veilmq issuer list`")
    return RevokeTokens(body.issuer, by_token_id(token_id))
