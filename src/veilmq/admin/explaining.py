"""This module explains a decision for a real client, by its own login and subscriptions."""

from collections.abc import Sequence
from dataclasses import replace

from veilmq.admin.readers import Reader
from veilmq.errors import Refusal, quoted
from veilmq.mqtt.packets import Options
from veilmq.mqtt.topics import contains
from veilmq.policy import verdicts
from veilmq.policy.engine import Policy, Via
from veilmq.policy.explain import Explanation, Step, explain, explain_for, refusing
from veilmq.policy.verdicts import Verdict

MAX_TRIED = 100
_NO_RIGHT = verdicts.NO_RIGHT, verdicts.UNDECLARABLE


def explain_client(policy: Policy, reader: Reader, topic: str, purpose: str | None) -> Explanation:
    """A stated purpose takes the place of the one that its subscription has."""
    session, principal = reader.session, reader.principal_in(policy)
    matching = [one for one in session.readings() if contains(one.filter, topic)][:MAX_TRIED]
    vias = [Via(one.filter, purpose or one.purpose, one.options) for one in matching]
    tried = [(explain_for(policy, principal, one, topic), one) for one in vias]
    if not tried:
        return _unsubscribed(policy, reader, topic, purpose)
    found, via = max(tried, key=lambda pair: pair[0].verdict.allowed)
    if found.verdict is verdicts.PAUSED:
        return _stopped(found, found.verdict, _why_paused(policy, reader, via))
    view = policy.rules_for(topic).present.compiled_view(found.purpose)
    if (
        found.verdict.allowed
        and view
        and view.levels
        and not policy.observing
        and session.names_level(topic, view.levels)
    ):
        return _stopped(found, verdicts.NAMES_LEVEL, "let the client subscribe with + at that level")
    state = "is connected" if reader.login else "is offline"
    step = Step("subscription", True, f"the client {state}, and has subscribed to {quoted(via.filter)}")
    return replace(found, steps=[step, *found.steps])


def explain_user(
    policy: Policy, user: str, client_id: str, readers: Sequence[Reader], topic: str, purpose: str | None
) -> Explanation:
    """The rights of the tokens that the user's clients hold count too."""
    found = explain(policy, user, client_id, topic, purpose)
    principals = (one.principal_in(policy) for one in readers[:MAX_TRIED] if not one.is_unknown(policy))
    by_token = [
        explain_for(policy, one, Via(topic, purpose, Options(1)), topic) for one in principals if one.grants
    ]
    best = max([found, *by_token], key=lambda one: (one.verdict.allowed, one.steps[0].passed))
    account = policy.directory.accounts.get(user)
    if best.verdict in _NO_RIGHT and not by_token and account and not account.password:
        advice = f"{user} has no password, and its token may state other rights: see `veilmq token inspect`"
        return replace(best, next_step=advice)
    return best


def _unsubscribed(policy: Policy, reader: Reader, topic: str, purpose: str | None) -> Explanation:
    verdict, next_step = refusing("not-subscribed", "the client has no subscription that matches"), None
    for topic_filter, (declared, why) in reversed((reader.session.refused or {}).items()):
        if contains(topic_filter, topic):
            verdict = refusing("refused", f"its subscription to {quoted(topic_filter)} was refused: {why}")
            next_step = "remove that cause if it still stands, and let the client subscribe again"
            purpose = purpose or declared
            break
    found = explain_for(policy, reader.principal_in(policy), Via(topic, purpose, Options(1)), topic)
    return _stopped(found, verdict, next_step)


def _stopped(found: Explanation, verdict: Verdict, next_step: str | None) -> Explanation:
    steps = [Step("subscription", False, verdict.words(found.purpose)), *found.steps]
    return replace(found, verdict=verdict, steps=steps, next_step=next_step or found.next_step)


def _why_paused(policy: Policy, reader: Reader, via: Via) -> str | None:
    try:
        policy.check_subscription(reader.principal_in(policy), via)
    except Refusal as refusal:
        return f"{refusal.text}: allow it there, or let the client subscribe to less"
    return None
