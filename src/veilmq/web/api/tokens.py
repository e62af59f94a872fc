"""The routes for issuers and tokens."""

import re
from typing import Any, Literal

from fastapi import APIRouter
from msgspec import to_builtins
from pydantic import Field

from veilmq.errors import NotFound, Refusal, quoted, refused
from veilmq.identity.claims import by_token_id
from veilmq.identity.keys import check_algorithms
from veilmq.identity.service import Identity
from veilmq.policy.access.accounts import OWN_ISSUER, Issuer, check_name
from veilmq.policy.access.directory import RevokeTokens
from veilmq.policy.access.principals import Principal
from veilmq.policy.access.rights import NO_RIGHTS, Rights
from veilmq.policy.purposes.spelling import read_rights
from veilmq.web.api.users import Topics
from veilmq.web.common import Backend, Body


class IssuerBody(Body):
    name: str
    public_key: str | None = None
    url: str | None = None
    ca: str | None = None
    audience: str | None = None
    algorithms: list[str] = Field(default=[])


class TrustedIssuer(Body):
    name: str
    url: str | None
    audience: str | None
    keys: int
    algorithms: list[str]

    @classmethod
    def of(cls, issuer: Issuer) -> "TrustedIssuer":
        algorithms = sorted({one for key in issuer.keys for one in key.algorithms})
        count = len(issuer.keys)
        return cls(
            name=issuer.name, url=issuer.url, audience=issuer.audience, keys=count, algorithms=algorithms
        )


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
    header: dict[str, Any] | None = None
    claims: dict[str, Any] | None = None


class Revocation(Body):
    token: str | None = Field(default=None, repr=False)
    id: str | None = None
    issuer: str | None = None


class Rotation(Body):
    revoke_earlier: bool = False


def issuer_routes(backend: Backend) -> APIRouter:
    router, issuers = APIRouter(prefix="/v1/issuers"), backend.identity.issuers

    @router.get("")
    async def list_issuers() -> list[TrustedIssuer]:
        return [TrustedIssuer.of(issuer) for issuer in issuers.outside()]

    @router.put("")
    async def put_issuer(body: IssuerBody) -> TrustedIssuer:
        """Trusts an issuer's tokens, or replaces its keys and terms."""
        if (body.public_key is None) == (body.url is None):
            raise refused("give either the issuer's public key or the URL of its keys")
        issuer = Issuer(
            body.name, (), body.url, body.ca, body.audience or None, check_algorithms(body.algorithms)
        )
        return TrustedIssuer.of(await issuers.put(issuer, body.public_key))

    @router.delete("", status_code=204)
    async def remove_issuer(name: str) -> None:
        await issuers.remove(name)

    return router


def token_routes(backend: Backend) -> APIRouter:
    router, identity = APIRouter(prefix="/v1/tokens"), backend.identity

    @router.post("")
    async def issue_token(body: TokenRequest) -> IssuedToken:
        """A login token that states no rights has its user's. A user who does not exist is added."""
        stated = read_rights(backend.policy, body.model_dump(include=set(Topics.model_fields)), NO_RIGHTS)
        rights = Rights(**stated).checked(backend.limits)
        if body.form == "login":
            if rights == Rights():
                identity.users.find(body.user)
            elif not (rights.publish or rights.subscribe or rights.reserve):
                raise refused("a token with rights of its own needs a topic to publish to, read or reserve")
            token = await identity.mint.login_token(
                body.user, None if rights == Rights() else rights, body.lifetime
            )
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
            token = await identity.mint.paper_token(body.user, url, topics[0], action, body.lifetime, more)
        return IssuedToken(token=token.text, id=token.id, expires_at=token.expires_at)

    @router.post("/inspect")
    async def inspect_token(body: TokenBody) -> Inspection:
        """Whether a client could connect with it now. The header and claims are shown even if not."""
        found = Inspection()
        try:
            identity.verifier.recall(body.token)
            envelope = await identity.verifier.open(body.token)
            found.header, found.claims = envelope.header, envelope.claims
            grant = await identity.verifier.verify(body.token)
            found.principal, found.expires_at = grant.principal, grant.expires_at
            found.rights = None if grant.as_user else to_builtins(grant.rights)
            identity.directory.refresh(Principal.bearing([grant]), identity.time_of_day())
            found.valid = True
        except Refusal as refusal:
            found.reason = refusal.text
        return found

    @router.post("/revoke", status_code=204)
    async def revoke_token(body: Revocation) -> None:
        """By the token itself, or by its `jti` and, unless it is this server's, its issuer."""
        await backend.confirm(await _revocation(identity, body))

    @router.post("/rotate", status_code=204)
    async def rotate_signing_key(body: Rotation) -> None:
        await identity.mint.rotate(keep_earlier=not body.revoke_earlier)

    return router


async def _revocation(identity: Identity, body: Revocation) -> RevokeTokens:
    if body.token is not None:
        identity.verifier.recall(body.token)
        envelope = await identity.verifier.open(body.token)
        if envelope.issuer == identity.mint.name and "rule" in envelope.claims:
            # The orchestrator's may be for another gateway, and so not verify here in full.
            envelope.signer(await identity.mint.public_keys())
            return RevokeTokens(OWN_ISSUER, envelope.id, envelope.claims["exp"])
        grant = await identity.verifier.verify(body.token, starting_later=True)
        return RevokeTokens(grant.issuer, grant.id, grant.expires_at)
    token_id = check_name(body.id or "", "token")
    if body.issuer in (None, identity.mint.name):
        if not re.fullmatch("[0-9a-f]{32}", token_id):
            raise refused("that is neither a token nor the id of one of this server's: name its issuer too")
        return RevokeTokens(OWN_ISSUER, by_token_id(token_id))
    if not body.issuer or body.issuer not in identity.directory.issuers:
        raise NotFound(f"there is no issuer {quoted(body.issuer or '')}: see `veilmq issuer list`")
    return RevokeTokens(body.issuer, by_token_id(token_id))
