"""From the tokens that a client shows to the grants that its connection holds."""

from collections.abc import Sequence
from math import inf

from veilmq.errors import Refusal, quoted
from veilmq.gate.context import Services
from veilmq.limits import Limits
from veilmq.mqtt.codes import Reason
from veilmq.policy.access.accounts import Grant
from veilmq.policy.access.principals import Principal
from veilmq.steps import Steps


def verified(services: Services, tokens: Sequence[str], system_names: Sequence[str]) -> Steps[list[Grant]]:
    """All of them stand at this moment, or all are refused."""
    if len(tokens) > services.limits.tokens:
        raise services.limits.exceeded("tokens")
    grants = []
    for token in tokens:
        grants.append((yield from services.authenticator.verify(token)))
    for grant in grants:
        if objection := services.policy.directory.objection(grant, services.clock.time_of_day()):
            raise objection
        for name in system_names:
            if name != grant.user:
                text = f"the token was issued to another system than the systemName {quoted(name)}"
                raise Refusal(Reason.NOT_AUTHORIZED, text)
    return grants


def hold(principal: Principal, grants: Sequence[Grant], limits: Limits) -> None:
    """A renewed token takes the place of the one that it renews, so renewals do not pile up."""
    if any(grant.principal != principal.name for grant in grants):
        raise Refusal(
            Reason.NOT_AUTHORIZED, f"the token is another principal's, and this is {principal.name}"
        )
    renewed = {grant.rights: grant.expires_at or inf for grant in grants}
    held = {
        earlier.id: earlier
        for earlier in principal.grants.values()
        if (earlier.expires_at or inf) > renewed.get(earlier.rights, -inf)
    }
    held |= {grant.id: grant for grant in grants}
    if len(held) > limits.tokens:
        raise limits.exceeded("tokens")
    principal.grants = held
