"""The routes for the outside issuers whose tokens are trusted."""

from fastapi import APIRouter
from pydantic import Field

from veilmq.errors import refused
from veilmq.identity.keys import check_algorithms
from veilmq.policy.access.accounts import Issuer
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


def routes(backend: Backend) -> APIRouter:
    router, issuers = APIRouter(prefix="/v1/issuers"), backend.identity.issuers

    @router.get("")
    async def list_issuers() -> list[TrustedIssuer]:
        """List the trusted issuers."""
        return [TrustedIssuer.of(issuer) for issuer in issuers.outside()]

    @router.put("")
    async def put_issuer(body: IssuerBody) -> TrustedIssuer:
        """Trust an issuer's tokens, or replace its keys. Give either `public_key` or the keys' `url`."""
        if (body.public_key is None) == (body.url is None):
            raise refused("give either the issuer's public key or the URL of its keys")
        issuer = Issuer(
            body.name, (), body.url, body.ca, body.audience or None, check_algorithms(body.algorithms)
        )
        return TrustedIssuer.of(await issuers.put(issuer, body.public_key))

    @router.delete("", status_code=204)
    async def remove_issuer(name: str) -> None:
        """Stop trusting an issuer. Its tokens stop working at once."""
        await issuers.remove(name)

    return router
