"""Carries out a command, if the client has the right to give it."""

from dataclasses import replace

from veilmq.errors import Refusal, quoted
from veilmq.gate.access import Access
from veilmq.gate.context import Context
from veilmq.mqtt.codes import Reason
from veilmq.mqtt.packets import Publish
from veilmq.mqtt.properties import user_values
from veilmq.mqtt.topics import split_share
from veilmq.policy.changes import Presubscribe, Reserve, Unreserve
from veilmq.policy.purposes.reservations import Reservation
from veilmq.policy.purposes.spelling import check_reservation
from veilmq.policy.wire.commands import AskAffected, AskCombined, Command, NoChange, Renew
from veilmq.policy.wire.syntax import TOKEN_PROPERTY
from veilmq.steps import Steps


def execute(context: Context, access: Access, packet: Publish) -> Steps[None]:
    """Returns once the command is on disk and in force. Raises `Refusal` if nothing was done."""
    services = context.services
    command = services.parser.command(packet.topic, packet.payload)
    _check_right(context, command)
    match command:
        case NoChange():
            pass
        case Renew(token):
            if token:
                yield from access.present([token.decode(errors="replace")])
            elif not user_values(packet.properties, TOKEN_PROPERTY):
                raise Refusal(Reason.PAYLOAD_FORMAT_INVALID, "give the new token as the payload")
        case AskCombined(topic_filter) | AskAffected(topic_filter):
            reservations = services.policy.reservations
            look_up = reservations.combined if isinstance(command, AskCombined) else reservations.affected
            answer = services.parser.syntax.write_answer(look_up(topic_filter))
            context.client.send(Publish(packet.topic, answer.encode()))
        case Presubscribe() if not context.principal.admin:
            yield from context.commit(replace(command, owner=context.principal.name))
        case Reserve(reservation):
            check_reservation(services.policy, reservation)
            yield from context.commit(command)
        case _:
            yield from context.commit(command)


def _check_right(context: Context, command: Command) -> None:
    principal = context.principal
    match command:
        case Reserve(Reservation(topic_filter)) | Unreserve(topic_filter):
            allowed, needed = (
                principal.may_reserve(topic_filter),
                f"the right to reserve {quoted(topic_filter)}",
            )
        case Presubscribe(client_id, name, purpose) if client_id == context.client.id:
            allowed = principal.admin or bool(principal.purposes_for(split_share(name)[1], purpose))
            needed = f"the right to read {quoted(name)} for that purpose"
        case Renew():
            return
        case _:
            allowed, needed = principal.admin, "the admin right that this command needs"
    if not allowed:
        raise Refusal(Reason.NOT_AUTHORIZED, f"{principal.name} lacks {needed}")
