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
    router, catalogue, mint = APIRouter(prefix="/authorization"), authority.catalogue, authority.identity.mint

    @router.get("/publickey")
    async def public_key() -> Response:
        signing = (await mint.public_keys()).keys[0]
        return replies.answer(b64encode(RSAKey.import_key(signing.jwk).as_der(private=False)).decode())

    @router.get("/jwks")
    async def public_keys() -> Response:
        """With the earlier keys whose tokens still stand."""
        return replies.answer({"keys": public_jwks(await mint.public_keys())})

    @router.get("/revocations")
    async def revocations(seen: str = "", wait: Annotated[float, Query(ge=0, le=MAX_WAIT)] = 0) -> Response:
        bulletin = await authority.revocations.news(current_caller().name, seen, wait)
        return replies.answer(bulletin) if bulletin else Response(status_code=204)

    @router.post("/mgmt/intracloud")
    async def add_rules(form: RuleForm) -> Response:
        consumer_id = None if isinstance(form.consumer_id, str) else form.consumer_id
        rules = await authority.rules.add(
            consumer_id, form.provider_ids, form.service_definition_ids, form.interface_ids
        )
        return _listing(catalogue.systems, rules, 201)

    @router.get("/mgmt/intracloud")
    async def list_rules() -> Response:
        return await asyncio.to_thread(_listing, dict(catalogue.systems), list(catalogue.rules.values()), 200)

    @router.delete("/mgmt/intracloud/{rule_id:int}")
    async def remove_rule(rule_id: int) -> Response:
        """Its tokens are revoked by the time of the answer."""
        await authority.rules.remove(rule_id)
        return Response()

    return router


def orchestrator_routes(authority: Authority) -> APIRouter:
    router = APIRouter(prefix="/orchestrator")

    @router.post("/orchestration")
    async def orchestrate(form: Orchestration) -> Response:
        caller, requester, flags = (
            current_caller(),
            form.requester_system.system_name,
            form.orchestration_flags,
        )
        if requester != caller.name:
            raise forbidden(f"requesterSystem is {quoted(requester)}, and the caller is {caller.name}")
        matches = await authority.orchestrator.orchestrate(
            requester,
            form.requested_service.query(),
            [one.provider_system.system_name for one in form.preferred_providers],
            only_preferred=flags.only_preferred,
            only_one=flags.matchmaking,
        )
        return replies.answer({"response": list(map(replies.match, matches))})

    return router


def _listing(systems: Mapping[str, System], rules: Iterable[AuthorizationRule], status: int) -> Response:
    data = [replies.rule(systems.get(one.consumer or ""), systems[one.provider], one) for one in rules]
    return replies.listing(data, status)
