"""All that a stream's authority knows and decides. It touches neither the broker nor the clock."""

import os
import secrets
from collections.abc import Iterable, Sequence
from typing import Self

import msgspec

from veilmq.client.batch.key_authority import AuthorityState
from veilmq.crypto import transfer
from veilmq.crypto.keys import Key, PublicKey
from veilmq.crypto.records import BadRecord
from veilmq.errors import Refusal, SettingsError, VeilmqError
from veilmq.mqtt.topics import check_filter, check_topic, contains
from veilmq.sealed import choosing
from veilmq.sealed.frames import NO_KEY
from veilmq.sealed.grants import MAX_GENERATIONS, Grant, Roster, TopicKeys, grant_size
from veilmq.sealed.modes import MAX_TOPIC_BYTES, MAX_TOPICS, Offer, Settings
from veilmq.sealed.stream import Stream

MAX_MEMBERS = 10_000

Announcement = tuple[str, bytes]
"""An MQTT topic, and its retained message."""


class Generation(msgspec.Struct):
    gen: int
    sid: bytes
    made_at: float
    keys: list[TopicKeys]


class Member(msgspec.Struct):
    name: str
    key: PublicKey
    since: dict[str, int] = {}
    """For each of its topics, the first generation that it may read."""
    decoys: list[str] = []
    choices: int = 0
    y: bytes = b""
    points: list[bytes] = []
    revoked_in: int | None = None


class Ledger(AuthorityState):
    FORMAT = "veilmq-stream-authority"

    key: Key
    stream: Stream
    settings: Settings
    topics: list[str]
    publisher: PublicKey
    generations: list[Generation]
    members: list[Member]

    @classmethod
    def new(
        cls, key: Key, publisher: PublicKey, topics: Sequence[str], settings: Settings, now: float
    ) -> Self:
        _check_topics(topics)
        if publisher.signing == key.public.signing:
            raise SettingsError("the publisher and the authority each need a key of their own")
        stream = Stream(secrets.token_hex(16), key.public.signing, grant_size(topics))
        ledger = cls(key, stream, settings, list(topics), publisher, [], [])
        ledger.rotate(now, renew=True)
        return ledger

    @property
    def gen(self) -> int:
        return self.generations[-1].gen

    @property
    def current_members(self) -> list[Member]:
        return [member for member in self.members if member.revoked_in is None]

    def rotate(self, now: float, *, renew: bool = False) -> None:
        """`renew` also starts the stream's counters again, under a new stream id."""
        last = self.generations[-1] if self.generations else None
        keys = [TopicKeys(os.urandom(32), os.urandom(32)) for _ in self.topics]
        if last and self.settings.exact:  # The names that offline members wait on stay valid.
            keys = [new._replace(name=old.name) for new, old in zip(keys, last.keys, strict=True)]
        sid = last.sid if last and not renew else os.urandom(16)
        self.generations.append(Generation(last.gen + 1 if last else 1, sid, now, keys))
        # A publisher may go on with a generation until it next connects, so each is kept twice as long.
        horizon = now - 2 * self.settings.retention
        while len(self.generations) > MAX_GENERATIONS or (
            self.generations[1:] and self.generations[1].made_at < horizon
        ):
            del self.generations[0]
        self.revision += 1

    def grant(
        self, name: str, key: PublicKey, filters: Sequence[str], choices: int, now: float, *, fresh: bool
    ) -> Member:
        """Replaces what the member had. If it loses a topic, the keys change."""
        topics = (
            self._on_offer(filters, choices)
            if self.settings.mode == "ot"
            else self._matching(filters, choices)
        )
        member = self._member_for(name, key)
        if choices and member.y and member.choices != choices:
            raise VeilmqError(
                f"{member.name} has had its {member.choices} choices: give it a new key for others"
            )
        if fresh or member.revoked_in is not None or member.since.keys() - set(topics):
            self.rotate(now)
        if self.settings.decoys:
            # Decoys that change would give the real topics away, so nothing ever leaves this set.
            heard = [*member.since, *member.decoys]
            others = [topic for topic in self.topics if topic not in topics]
            drawn = secrets.SystemRandom().sample(others, min(self.settings.decoys, len(others)))
            member.decoys = list(dict.fromkeys(heard or drawn))
        member.since = {topic: member.since.get(topic, self.gen) for topic in topics}
        member.choices, member.revoked_in = choices, None
        member.y = member.y or (transfer.new_scalar() if choices else b"")
        self.revision += 1
        return member

    def revoke(self, who: str | PublicKey, now: float) -> Member:
        member = next((one for one in self.current_members if who in (one.name, one.key)), None)
        if not member:
            raise VeilmqError("that is not a member of this stream: `veilmq sealed list` shows who is")
        self.rotate(now)
        member.decoys += [
            topic for topic in member.since if self.settings.decoys and topic not in member.decoys
        ]
        member.since, member.revoked_in = {}, self.gen
        return member

    def take_choice(self, record: bytes) -> Member:
        """A member chooses once. The same choice again only repeats the answer."""
        members = {self.stream.member_id(one.key.signing): one for one in self.current_members if one.y}
        signers = {member_id: one.key.signing for member_id, one in members.items()}
        member_id, offer, points = choosing.read_request(record, self.stream, signers)
        member = members[member_id]
        if offer != transfer.offer_of(member.y) or len(points) != member.choices:
            raise BadRecord("it does not answer the offer")
        if member.points not in ([], points):
            raise BadRecord(f"{member.name} has already chosen: if it lost its state file, give it a new key")
        member.points = points
        return member

    def announcements(self, members: Iterable[Member] | None = None) -> list[Announcement]:
        """The roster comes first and the publisher last, so that nobody is asked for what it lacks."""
        signers = [self.publisher.signing, *(member.key.signing for member in self.current_members)]
        said = [
            (self.stream.roster, Roster(self.revision, signers).signed(self.stream, self.key, self.publisher))
        ]
        for member in self.members if members is None else members:
            said += self._for_member(member)
        everything = [
            self._grant(one, dict(zip(self.topics, one.keys, strict=True))) for one in self.generations
        ]
        return [*said, self._bundle(self.publisher, everything)]

    def _for_member(self, member: Member) -> list[Announcement]:
        member_id = self.stream.member_id(member.key.signing)
        if member.revoked_in is not None and member.revoked_in < self.generations[0].gen:
            return [(self.stream.grants(member_id), b""), (self.stream.transfers(member_id), b"")]
        grants = [self._grant(one, self._keys_of(member, one)) for one in self.generations]
        if not member.y:
            return [self._bundle(member.key, grants)]
        offer = Offer(transfer.offer_of(member.y), member.choices)
        settings = msgspec.structs.replace(self.settings, offer=offer)
        menus = [
            Grant(
                one.gen,
                one.sid,
                one.publisher,
                settings,
                dict.fromkeys(one.topics, TopicKeys(NO_KEY, NO_KEY)),
            )
            for one in grants
        ]
        said = [self._bundle(member.key, menus)]
        if member.points and (due := [grant for grant in grants if grant.topics]):
            reply = choosing.answer(due, member.y, member.points, self.stream, self.key, member_id)
            said.append((self.stream.transfers(member_id), reply))
        return said

    def _keys_of(self, member: Member, generation: Generation) -> dict[str, TopicKeys]:
        keys, decoys = {}, set(member.decoys if member.revoked_in is None else ())
        for topic, pair in zip(self.topics, generation.keys, strict=True):
            if member.since.get(topic, generation.gen + 1) <= generation.gen:
                keys[topic] = pair
            elif topic in decoys:
                keys[topic] = pair._replace(data=NO_KEY)
        return keys

    def _grant(self, generation: Generation, keys: dict[str, TopicKeys]) -> Grant:
        return Grant(generation.gen, generation.sid, self.publisher.signing, self.settings, keys)

    def _bundle(self, holder: PublicKey, grants: Iterable[Grant]) -> Announcement:
        records = (grant.signed(self.stream, self.key, holder) for grant in grants)
        return self.stream.grants(self.stream.member_id(holder.signing)), b"".join(records)

    def _member_for(self, name: str, key: PublicKey) -> Member:
        if key.signing in (self.publisher.signing, self.stream.authority):
            raise VeilmqError(
                "that key is the publisher's or the authority's: make one with `veilmq key new`"
            )
        if any(one.name == name and one.key != key for one in self.current_members):
            raise VeilmqError(
                f"a member with another key is called {name!r}: revoke it, or give another name"
            )
        if not (member := next((one for one in self.members if one.key.signing == key.signing), None)):
            if len(self.current_members) >= MAX_MEMBERS:
                raise VeilmqError(
                    f"a stream has at most {MAX_MEMBERS} members: revoke some, or start another"
                )
            self.members.append(member := Member(name, key))
        if member.key != key:
            raise VeilmqError(f"that key is half of {member.name}'s: ask for its file again")
        member.name = name
        return member

    def _matching(self, filters: Sequence[str], choices: int) -> list[str]:
        if choices or not filters:
            raise SettingsError("name the member's topics or filters. Only the mode ot takes choices")
        for one in filters:
            check_reaches(one, self.topics, "the stream has")
        return [topic for topic in self.topics if any(contains(one, topic) for one in filters)]

    def _on_offer(self, filters: Sequence[str], choices: int) -> list[str]:
        most = min(len(self.topics), choosing.MAX_BOXES // len(self.topics))
        if filters or not 1 <= choices <= most:
            raise SettingsError(
                f"in the mode ot a member picks its own topics: give choices, from 1 to {most}"
            )
        return self.topics


def check_reaches(topic_filter: str, topics: Sequence[str], whose: str) -> None:
    try:
        check_filter(topic_filter)
    except Refusal as refusal:
        raise SettingsError(str(refusal)) from None
    if not any(contains(topic_filter, topic) for topic in topics):
        raise VeilmqError(f"{topic_filter!r} matches none of the topics that {whose}: {listed(topics)}")


def listed(topics: Sequence[str]) -> str:
    return ", ".join(map(repr, topics[:10])) + (f" and {len(topics) - 10} more" if topics[10:] else "")


def _check_topics(topics: Sequence[str]) -> None:
    if not 1 <= len(topics) <= MAX_TOPICS:
        raise SettingsError(f"a stream has from 1 to {MAX_TOPICS} topics")
    for number, topic in enumerate(topics):
        try:
            check_topic(topic)
        except Refusal as refusal:
            raise SettingsError(str(refusal)) from None
        if len(topic.encode()) > MAX_TOPIC_BYTES:
            raise SettingsError(f"a sealed topic has at most {MAX_TOPIC_BYTES} bytes: shorten {topic[:40]!r}")
        if topic in topics[:number]:
            raise SettingsError(f"{topic!r} is given twice")
