"""Real clients on real brokers."""

import os
import shutil
from itertools import islice

import pytest

from tests.sealed.home import TOPICS, Home, taken
from tests.support.waiting import eventually
from veilmq import PurposeClient, Refused, Unreachable, VeilmqError
from veilmq.sealed import Key, SealedAuthority, SealedPublisher
from veilmq.sealed.modes import MAX_MESSAGE

LONG = os.urandom(3000)


@pytest.mark.parametrize("mode", ["fast", "paced", "exact", "full", "subset", "ot"])
def test_a_member_gets_its_topics_and_retained_values_across_a_change_of_keys(make_home, mode):
    home = make_home(mode)
    home.grant("ann", choices=3) if mode == "ot" else home.grant("ann", "kitchen/#")
    home.running(home.authority.serving())
    with home.publisher() as publisher:
        publisher.publish("kitchen/heat", LONG, retain=True)
        publisher.publish("kitchen/light", "before she came")

    with home.subscriber("ann", "kitchen/+") as ann, home.publisher() as publisher:
        [snapshot] = islice(ann.messages(timeout=15), 1)
        assert (snapshot.payload, snapshot.retain) == (LONG, True)
        for number, payload in enumerate([b"", LONG, bytes(256), b"last"]):
            if number == 2:
                home.authority.rotate()
                assert home.authority.publisher_is_current(15)
            publisher.publish("door", "not hers")
            publisher.publish("kitchen/light", payload)
            assert taken(ann, 1) == [("kitchen/light", payload)]


def test_behind_the_gateway_a_purpose_covers_the_stream(gateway, tmp_path, cleanup):
    home = Home(gateway.url, tmp_path, cleanup, login={"purpose": "care"})
    gateway.reserve(f"{home.stream.prefix}/#", "care")
    home.authority.announce()
    home.grant("ann", "#")
    home.grant("eve", "#")
    with home.subscriber("ann") as ann, home.publisher() as publisher:
        publisher.publish("door", LONG)
        assert taken(ann, 1) == [("door", LONG)]
        with pytest.raises(Refused, match="no grant"), home.subscriber("eve", purpose="ads", timeout=0.2):
            pass


def test_the_broker_sees_no_topic_and_no_content(home):
    with PurposeClient(home.url) as broker:
        broker.subscribe("#")
        home.grant("annabel", "#")
        with home.subscriber("annabel") as ann, home.publisher() as publisher:
            publisher.publish("kitchen/light", "switched on", retain=True)
            assert taken(ann, 1)
        broker.publish("end")
        seen = list(_until_end(broker))
    trace = b"".join(one.topic.encode() + one.payload for one in seen)
    assert len(seen) > len(TOPICS)
    secrets = (
        b"kitchen",
        b"garden",
        b"switched",
        b"annabel",
        Key.load(home.folder / "annabel.key").public.signing,
    )
    assert [word for word in secrets if word in trace] == []


def _until_end(client):
    for message in client.messages(timeout=15):
        if message.topic == "end":
            return
        yield message


def test_a_revoked_member_is_told_and_the_others_go_on(home):
    home.grant("ann", "#")
    home.grant("bob", "#")
    with home.subscriber("ann") as ann, home.subscriber("bob") as bob, home.publisher() as publisher:
        home.authority.revoke("bob")
        assert home.authority.publisher_is_current(15)
        publisher.publish("door", "open")
        assert taken(ann, 1) == [("door", b"open")]
        with pytest.raises(Refused, match="revoked"):
            taken(bob, 1)
    assert [holder.name for holder in home.authority.members()] == ["ann"]


def test_a_narrower_grant_changes_the_keys(home):
    home.grant("ann", "#")
    with home.subscriber("ann") as ann, home.publisher() as publisher:
        home.grant("ann", "door")
        assert home.authority.publisher_is_current(15)
        publisher.publish("garden/1", "no longer hers")
        publisher.publish("door", "open")
        assert taken(ann, 1) == [("door", b"open")]


def test_junk_is_dropped_and_counted(home, mosquitto):
    home.grant("ann", "#")
    stream = home.stream
    with home.subscriber("ann") as ann, home.publisher() as publisher, PurposeClient(home.url) as meddler:
        meddler.subscribe(stream.all_data)
        publisher.publish("door", "once")
        assert taken(ann, 1) == [("door", b"once")]
        publisher.flush()
        meddler.subscribe("end")
        meddler.publish("end")
        frames = list(_until_end(meddler))
        for frame in frames:
            topic, payload = frame.topic, frame.payload
            for junk in (payload, payload[:-1], b"\2" + payload[1:], payload[:-1] + bytes([payload[-1] ^ 1])):
                meddler.publish(topic, junk)
        member = stream.member_id(Key.load(home.folder / "ann.key").public.signing)
        places = stream.beacons, stream.joins, stream.repairs, stream.roster, f"{stream.prefix}/d/xyz"
        for place in (*places, stream.replays(member), stream.grants(member), stream.transfers(member)):
            for size in (0, 1, 80, 81, 93, 105, 418, 434, stream.grant_size):
                meddler.publish(place, (b"\1" + os.urandom(size))[:size])
        publisher.publish("door", "twice")
        assert taken(ann, 1) == [("door", b"twice")]
        assert (ann.dropped["repeated"] >= 1, ann.dropped["forged"]) == (True, 1)
        assert ann.dropped["malformed"] >= 2 * len(frames)


def test_messages_that_were_accepted_while_the_broker_was_away_arrive(home, mosquitto):
    home.grant("ann", "#")
    with home.subscriber("ann") as ann, home.publisher(timeout=0.2) as publisher:
        mosquitto.stop()
        publisher.publish("door", "while away")
        with pytest.raises(Unreachable, match="safe in"):
            publisher.flush()
        mosquitto.start()
        assert taken(ann, 1) == [("door", b"while away")]


def test_a_publisher_with_lost_or_older_state_refuses_to_start_until_renewed(home):
    home.grant("ann", "door")
    with home.subscriber("ann") as ann:
        with home.publisher() as publisher:
            publisher.publish("door", "1")
        [state] = home.folder.glob("home.*.publisher")
        shutil.copy(state, home.folder / "copy")
        with home.publisher() as publisher:
            publisher.publish("door", "2")
        assert taken(ann, 2) == [("door", b"1"), ("door", b"2")]
        for other in ("copy", "new"):
            with pytest.raises(VeilmqError, match="--renew"), home.publisher(state_file=home.folder / other):
                pass
        home.authority.rotate(renew=True)
        with home.publisher(state_file=home.folder / "copy") as publisher:
            publisher.publish("door", "3")
        assert taken(ann, 2) == [("door", "gap"), ("door", b"3")]


def test_a_message_whose_handling_failed_comes_again(home):
    home.grant("ann", "#")
    with pytest.raises(KeyError), home.subscriber("ann") as ann, home.publisher() as publisher:  # noqa: PT012
        publisher.publish("door", "1")
        raise KeyError(taken(ann, 1))
    with home.subscriber("ann") as ann:
        assert taken(ann, 1) == [("door", b"1")]
    with home.subscriber("ann") as ann, home.publisher() as publisher:
        publisher.publish("door", "2")
        assert taken(ann, 1) == [("door", b"2")]


def test_files_are_their_owners_alone_and_used_by_one_client(home):
    home.grant("ann", "#")
    with home.subscriber("ann"), home.publisher():
        with pytest.raises(VeilmqError, match="another client is using"), home.publisher():
            pass
        files = [path for path in home.folder.iterdir() if path.is_file()]
        shared = {path.name for path in files if path.stat().st_mode & 0o077}
    assert shared == {"home.stream", "home.pub", "ann.pub"}
    [state] = home.folder.glob("ann.*.subscriber")
    with pytest.raises(VeilmqError, match="another stream, key or role"), home.publisher(state_file=state):
        pass
    (home.folder / "ann.key").chmod(0o644)
    with pytest.raises(VeilmqError, match="chmod 600"):
        home.subscriber("ann")


def test_what_cannot_work_is_refused_with_its_cause(home):
    home.grant("ann", "door")
    with home.publisher() as publisher, home.subscriber("ann") as ann:
        for cause, attempt in {
            "no topic 'attic'": lambda: publisher.publish("attic"),
            "at most": lambda: publisher.publish("door", bytes(MAX_MESSAGE + 1)),
            "matches none": lambda: ann.subscribe("garden/#"),
            "not a member": lambda: home.authority.revoke("bob"),
            "publisher's or": lambda: home.grant("home", "#"),
            "would be lost": lambda: SealedAuthority.create(home.url, home.folder / "home", TOPICS),
            "which topics are busy": lambda: SealedAuthority.create(home.url, "x", TOPICS, mode="subset"),
            "given twice": lambda: SealedAuthority.create(home.url, "x", ["a", "a"]),
            "give a 'veilmq-public-key'": lambda: home.authority.grant(home.folder / "ann.key", "#"),
        }.items():
            with pytest.raises(VeilmqError, match=cause):
                attempt()
    impostor = SealedPublisher(home.url, home.stream, home.folder / "ann.key")
    with pytest.raises(VeilmqError, match="subscriber's key"), impostor:
        pass


def test_a_change_with_no_broker_leaves_the_authority_as_it_was(home, mosquitto):
    home.grant("ann", "#")
    mosquitto.stop()
    with pytest.raises(Unreachable):
        home.authority.revoke("ann")
    mosquitto.start()
    assert len(home.authority.members()) == 1


def test_the_running_authority_rotates_and_refills_a_broker_that_forgot(home, mosquitto):
    home.grant("ann", "#")
    with home.authority.serving(rotate_every=0.5):
        mosquitto.stop()
        mosquitto.start()
        with PurposeClient(home.url) as watcher:
            watcher.subscribe(f"{home.stream.prefix}/g/+")
            assert any(len(one.payload) > home.stream.grant_size for one in watcher.messages(timeout=15))


def test_a_member_who_is_let_back_in_does_not_get_the_time_between(home):
    home.grant("ann", "#")
    with home.subscriber("ann"):
        home.authority.revoke("ann")
    with home.publisher() as publisher:
        publisher.publish("door", "while revoked")
        home.grant("ann", "#")
        assert home.authority.publisher_is_current(15)
        publisher.publish("door", "back")
        with home.subscriber("ann") as ann:
            assert taken(ann, 1) == [("door", b"back")]


def test_a_loss_that_no_publisher_repairs_is_a_gap_once_patience_ends(home, mosquitto):
    home.grant("ann", "door")
    with home.subscriber("ann"), home.publisher():
        pass
    mosquitto.stop()
    mosquitto.start()
    with home.publisher() as publisher:
        publisher.publish("door", "lost with the session")
    with home.subscriber("ann") as ann:
        eventually(lambda: ann.missing)
    with home.subscriber("ann", patience=0) as ann:
        assert taken(ann, 1) == [("door", "gap")]
