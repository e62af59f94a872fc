"""The routes of the authorization service and the orchestrator."""

import asyncio
from base64 import b64encode
from collections.abc import Iterable, Mapping
from typing import Annotated

from fastapi import APIRouter, Query, Response
from joserfc.jwk import RSAKey

from veilmq.arrowhead.authority import Authority
from veilmq.arrowhead.registry import forbidden
from veilmq.arrowhead.revocations import MAX_WAIT, public_jwks
from veilmq.errors import quoted
from veilmq.policy.access.service_registry import AuthorizationRule, System
from veilmq.web.arrowhead import replies
from veilmq.web.arrowhead.forms import Orchestration, RuleForm
from veilmq.web.arrowhead.guard import current_caller


def routes(authority: Authority) -> APIRouter:
    router = APIRouter()
    records, token_issuer = authority.records, authority.identity.token_issuer

    @router.get("/authorization/publickey")
    async def public_key() -> Response:
        """Return the current signing key, as base64 DER. It needs no login."""
        signing = (await token_issuer.public_keys()).keys[0]
        return replies.answer(b64encode(RSAKey.import_key(signing.jwk).as_der(private=False)).decode())

    @router.get("/authorization/jwks")
    async def public_keys() -> Response:
        """Return the current signing key and the earlier valid ones, as a JWKS. It needs no login."""
        return replies.answer({"keys": public_jwks(await token_issuer.public_keys())})

    @router.get("/authorization/revocations")
    async def revocations(seen: str = "", wait: Annotated[float, Query(ge=0, le=MAX_WAIT)] = 0) -> Response:
        """Return the valid keys and all revocations, for a gateway that follows this authority.

        If `seen` is the latest answer's tag, the request waits up to `wait` seconds for a change, and then
        ends with 204.
        """
        feed = await authority.revocations.poll(current_caller().name, seen, wait)
        return replies.answer(feed) if feed else Response(status_code=204)

    @router.post("/authorization/mgmt/intracloud")
    async def add_rules(form: RuleForm) -> Response:
        """Let a consumer get tokens for some services. A `consumerId` of `*` means every user."""
        consumer_id = None if isinstance(form.consumer_id, str) else form.consumer_id
        rules = await authority.rules.add(
            consumer_id, form.provider_ids, form.service_definition_ids, form.interface_ids
        )
        return _listing(records.systems, rules, 201)

    @router.get("/authorization/mgmt/intracloud")
    async def list_rules() -> Response:
        """List the rules that say which consumer may use which service."""
        return await asyncio.to_thread(_listing, dict(records.systems), list(records.rules.values()), 200)

    @router.delete("/authorization/mgmt/intracloud/{rule_id:int}")
    async def remove_rule(rule_id: int) -> Response:
        """Delete a rule, and revoke the tokens that were issued under it."""
        await authority.rules.remove(rule_id)
        return Response()

    @router.post("/orchestrator/orchestration")
    async def orchestrate(form: Orchestration) -> Response:
        """Find the requested services that the caller may use, and return a token for each."""
        caller = current_caller()
        requester, flags = form.requester_system.system_name, form.orchestration_flags
        if requester != caller.name:
            raise forbidden(f"requesterSystem is {quoted(requester)}, and the caller is {caller.name}")
        matches = await authority.orchestrator.orchestrate(
            requester,
            form.query(),
            form.preferred(),
            only_preferred=flags.only_preferred,
            only_one=flags.matchmaking,
        )
        return replies.answer({"response": list(map(replies.match, matches))})

    return router


def _listing(systems: Mapping[str, System], rules: Iterable[AuthorizationRule], status: int) -> Response:
    data = [replies.rule(systems.get(one.consumer or ""), systems[one.provider], one) for one in rules]
    return replies.listing(data, status)
