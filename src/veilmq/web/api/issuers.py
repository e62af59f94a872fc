"""The routes for the outside issuers whose tokens are trusted."""

from fastapi import APIRouter
from pydantic import Field

from veilmq.errors import refused
from veilmq.identity.keys import check_algorithms
from veilmq.policy.access.accounts import ClaimValue, Issuer, RoleMapping
from veilmq.policy.access.rights import Rights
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


class IssuerRole(Body):
    issuer: str
    claim: str
    role: str
    publish: list[str] = Field(default=[])
    subscribe: list[str] = Field(default=[])
    purposes: list[str] = Field(default=[])

    @classmethod
    def of(cls, issuer: str, mapping: RoleMapping) -> "IssuerRole":
        return cls(
            issuer=issuer,
            claim=mapping.role.claim,
            role=mapping.role.value,
            publish=list(mapping.rights.publish),
            subscribe=list(mapping.rights.subscribe),
            purposes=list(mapping.rights.purposes),
        )


def routes(backend: Backend) -> APIRouter:
    router, issuers = APIRouter(prefix="/v1/issuers"), backend.identity.issuers

    @router.get("")
    async def list_issuers() -> list[TrustedIssuer]:
        """List the trusted issuers."""
        return [TrustedIssuer.of(issuer) for issuer in issuers.outside()]

    @router.put("")
    async def put_issuer(body: IssuerBody) -> TrustedIssuer:
        """Trust an issuer's tokens, or replace its keys.

        Give `public_key` or the keys' `url`. With neither, the keys are found by OIDC discovery from `name`.
        """
        if body.public_key is not None and body.url is not None:
            raise refused("give either the issuer's public key or the URL of its keys")
        issuer = Issuer(
            body.name, (), body.url, body.ca, body.audience or None, check_algorithms(body.algorithms)
        )
        return TrustedIssuer.of(await issuers.put(issuer, body.public_key))

    @router.delete("", status_code=204)
    async def remove_issuer(name: str) -> None:
        """Stop trusting an issuer. Its tokens stop working at once."""
        await issuers.remove(name)

    @router.get("/roles")
    async def list_issuer_roles() -> list[IssuerRole]:
        """List the issuers' roles that are mapped to rights."""
        return [IssuerRole.of(issuer.name, one) for issuer in issuers.outside() for one in issuer.roles]

    @router.put("/roles")
    async def put_issuer_role(body: IssuerRole) -> IssuerRole:
        """Give rights to the issuer's tokens that have `role` in `claim`, or replace those rights."""
        rights = Rights(tuple(body.publish), tuple(body.subscribe), purposes=tuple(body.purposes))
        mapping = RoleMapping(ClaimValue(body.claim, body.role), rights.checked(backend.limits))
        await issuers.put_role(body.issuer, mapping)
        return IssuerRole.of(body.issuer, mapping)

    @router.delete("/roles", status_code=204)
    async def remove_issuer_role(issuer: str, claim: str, role: str) -> None:
        """Take a role's rights away at once, on live connections too."""
        await issuers.remove_role(issuer, ClaimValue(claim, role))

    return router
