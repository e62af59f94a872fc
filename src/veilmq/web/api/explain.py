"""The route that explains how the gateway would decide on a message."""

from base64 import b64encode
from typing import Annotated

from fastapi import APIRouter, Query, Response
from pydantic import Base64Bytes

from veilmq.admin.explaining import explain_client, explain_user
from veilmq.admin.readers import Wanted
from veilmq.admin.services import AdminServices
from veilmq.admin.view_samples import as_text
from veilmq.errors import NotFound, quoted, refused
from veilmq.mqtt.topics import check_topic
from veilmq.policy.access.accounts import ANONYMOUS, is_local
from veilmq.policy.explain import Explanation, explain
from veilmq.policy.purposes.paths import check_purpose
from veilmq.web.api.reservations import ReservationBody
from veilmq.web.callers import caller_name
from veilmq.web.common import Backend, Body, warn_of_purposes


class MatchingReservation(ReservationBody):
    decided: bool


class Question(Body):
    topic: str
    purpose: str | None = None
    user: str | None = None
    client_id: str = ""


class PayloadQuestion(Question):
    payload: str | None = None
    payload_base64: Base64Bytes | None = None
    """A payload that is not text, in place of `payload`."""


class StepBody(Body):
    step: str
    passed: bool
    reason: str


class ExplanationBody(Body):
    allowed: bool
    reason: str
    code: str
    topic: str
    purpose: str | None
    user: str | None
    subject: str | None
    observed: bool
    next_step: str | None
    steps: list[StepBody]
    reservations: list[MatchingReservation]


class PayloadExplanation(ExplanationBody):
    delivered_topic: str | None
    payload: str | None
    """The payload as it would be delivered. A Sparkplug payload is shown in protobuf's text format."""
    payload_base64: str | None


async def answer(backend: Backend, question: Question) -> Explanation:
    policy, user, client_id = backend.policy, question.user, question.client_id
    topic = question.topic if question.topic in policy.recent_payloads else question.topic.strip()
    check_topic(topic)
    backend.limits.check_topic(topic)
    purpose = None if question.purpose is None else check_purpose(question.purpose)
    if user is None and not client_id:
        return explain(policy, None, "", topic, purpose)
    wanted = Wanted(client_ids=frozenset([client_id])) if client_id else Wanted(users=frozenset([user or ""]))
    readers = [
        one
        for one in (await backend.previewer.readers.find(wanted)).readers
        if wanted.has(one.session) and user in (None, one.session.owner)
    ]
    if client_id and readers:
        return explain_client(policy, readers[0], topic, purpose)
    if user is None:
        raise NotFound(f"no client {quoted(client_id)} is connected or has a session: name its user too")
    if user not in (ANONYMOUS, *policy.directory.built_in):
        if is_local(user):
            backend.identity.users.find(user)
        elif not any(one.login or one.session.login for one in readers):
            raise refused("an outside principal's rights are in its token: use `veilmq token inspect`")
    return explain_user(policy, user, client_id, readers, topic, purpose)


def routes(backend: Backend) -> APIRouter:
    router, policy = APIRouter(prefix="/v1"), backend.policy

    @router.get("/explain")
    async def explain_delivery(question: Annotated[Question, Query()], response: Response) -> ExplanationBody:
        """Say whether a message published to `topic` now would reach a reader with `purpose`, and why.

        The reader's rights are checked only if `user` or `client_id` is given. A client that is connected,
        or has a session, is judged by its own login and subscriptions.
        """
        found = await answer(backend, question)
        warn_of_purposes(response, policy, filter(None, [question.purpose]))
        return _shown(found, question)

    return router


def payload_routes(backend: Backend, admin: AdminServices) -> APIRouter:
    router = APIRouter(prefix="/v1")

    @router.post("/explain")
    async def explain_payload(question: PayloadQuestion, response: Response) -> PayloadExplanation:
        """Show what a reader would get of this payload, if it were published now.

        The audit records the request if the answer has a subject's pseudonyms.
        """
        if (question.payload is None) == (question.payload_base64 is None):
            raise refused("give either payload or payload_base64")
        payload = question.payload_base64 or (question.payload or "").encode(errors="replace")
        found = await admin.pseudonyms.try_payload(await answer(backend, question), payload, caller_name())
        warn_of_purposes(response, backend.policy, filter(None, [question.purpose]))
        copy = found.delivered
        return PayloadExplanation(
            **dict(_shown(found, question)),
            delivered_topic=copy.topic if copy else None,
            payload=as_text(copy) if copy else None,
            payload_base64=b64encode(copy.payload).decode() if copy else None,
        )

    return router


def _shown(found: Explanation, question: Question) -> ExplanationBody:
    return ExplanationBody(
        allowed=found.verdict.allowed,
        reason=found.verdict.words(found.purpose),
        code=found.verdict.code,
        topic=found.topic,
        purpose=found.purpose,
        user=found.reader.name if question.client_id else question.user,
        subject=found.subject,
        observed=found.verdict.observed,
        next_step=found.next_step,
        steps=[StepBody(step=name, passed=passed, reason=words) for name, passed, words in found.steps],
        reservations=[
            MatchingReservation(**dict(ReservationBody.of(one)), decided=one in found.deciding)
            for one in found.matching
        ],
    )
