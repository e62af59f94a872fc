"""The `ot` mode: a member takes the keys of k topics, and the authority does not learn which."""

import secrets
from collections.abc import Mapping, Sequence
from contextlib import suppress
from typing import NamedTuple

from veilmq.crypto import transfer
from veilmq.crypto.keys import Key
from veilmq.crypto.records import NONCE, TAG, BadRecord, Fields, cut, unwrap, wrap
from veilmq.errors import SettingsError
from veilmq.mqtt.topics import contains
from veilmq.sealed.grants import Grant, TopicKeys
from veilmq.sealed.modes import TransferOffer
from veilmq.sealed.signals import from_member
from veilmq.sealed.stream import Stream

MAX_BOXES = 4096
"""The limit on choices times topics."""
_BOX = NONCE + 64 + TAG


class Choice(NamedTuple):
    topic: str
    point: bytes
    key: bytes


def choose(offer: TransferOffer, menu: Sequence[str], filters: Sequence[str]) -> list[Choice]:
    """Chooses the wanted topics, and random others until the offer's number is reached."""
    wanted = [topic for topic in menu if any(contains(one, topic) for one in filters)]
    if not 0 < len(wanted) <= offer.choices:
        raise SettingsError(
            f"this key may choose up to {offer.choices} topics, once and for good, and its filters match "
            f"{len(wanted)}. The stream has {', '.join(menu)}"
        )
    others = [topic for topic in menu if topic not in wanted]
    return [
        Choice(topic, *transfer.choose(offer.point, menu.index(topic) + 1, transfer.new_scalar()))
        for topic in wanted + secrets.SystemRandom().sample(others, offer.choices - len(wanted))
    ]


def request(choices: Sequence[Choice], offer: TransferOffer, stream: Stream, member: Key) -> bytes:
    member_id = stream.member_id(member.public.signing)
    return member.record(stream.context("choice"), member_id, offer.point, *(one.point for one in choices))


def read_request(
    record: bytes, stream: Stream, members: Mapping[bytes, bytes]
) -> tuple[bytes, bytes, list[bytes]]:
    """The member, the offer that it answers, and its points."""
    member, fields = from_member(record, stream.context("choice"), members)
    offer, points = fields.take(transfer.POINT), cut(fields.rest(), transfer.POINT)
    if len(points) > MAX_BOXES or len(set(points)) != len(points):
        raise BadRecord("it repeats a point")
    return member, offer, [transfer.check_point(point) for point in points]


def answer(
    grants: Sequence[Grant], y: bytes, points: Sequence[bytes], stream: Stream, authority: Key, member: bytes
) -> bytes:
    """Builds the authority's answer. All generations use the same keys, so a choice cannot change."""
    rows = [transfer.keys_for(y, point, grants[0].settings.topics) for point in points]
    parts = [member, transfer.offer_of(y)]
    for grant in grants:
        parts.append(grant.gen.to_bytes(4))
        parts += (
            wrap(key, b"".join(keys), _context(grant, member))
            for row in rows
            for key, keys in zip(row, grant.topics.values(), strict=True)
        )
    return authority.record(stream.context("answer"), *parts)


def open_answer(record: bytes, grant: Grant, choices: Sequence[Choice], member: bytes) -> Grant | None:
    """The grant with the chosen keys in it, if the answer, already verified, covers its generation."""
    assert grant.settings.offer
    fields, menu = Fields.of(record), list(grant.topics)
    if (fields.take(16), fields.take(transfer.POINT)) != (member, grant.settings.offer.point):
        return None
    for part in cut(fields.rest(), 4 + len(choices) * len(menu) * _BOX):
        if int.from_bytes(part[:4]) == grant.gen:
            boxes, topics = cut(part[4:], _BOX), dict(grant.topics)
            for row, choice in enumerate(choices):
                box = boxes[row * len(menu) + menu.index(choice.topic)]
                with suppress(BadRecord):  # To complain would tell the authority which box was tried.
                    keys = unwrap(choice.key, box, _context(grant, member))
                    topics[choice.topic] = TopicKeys(*cut(keys, 32))
            return Grant(grant.gen, grant.sid, grant.publisher, grant.settings, topics)
    return None


def _context(grant: Grant, member: bytes) -> bytes:
    return grant.sid + grant.gen.to_bytes(4) + member
