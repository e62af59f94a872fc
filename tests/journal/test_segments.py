from contextlib import closing

import pytest

from veilmq.broker import journal as j
from veilmq.errors import StoreError
from veilmq.journal import segments
from veilmq.journal.compaction import compact
from veilmq.store import backup

COMMITS = [[j.SessionSaved(name, 60, None, None)] for name in "abc"]
LAST = 16 + len(segments.encode(COMMITS[-1]))
VERSION_1 = (
    "7665696c6d71206a6f75726e616c0a01f55651c100000000000000a577abb422999501a1633ccb3ff800000000000096a174"
    "c4016d01c3c400d9247b2276223a312c226279223a2261222c22726576223a302c226f70656e223a747275657d9503a163a1"
    "740191039304a163a175950596a174c4016d01c3c400d9247b2276223a312c226279223a2261222c22726576223a302c226f"
    "70656e223a747275657dc0c39199a1630101c29103c0c200c294060102c39207019308a163049309a163049202a163"
)


@pytest.fixture
def log(tmp_path):
    with closing(segments.Appender.create(segments.path_of(tmp_path, 1, "log"))) as appender:
        for commit in COMMITS:
            appender.append(segments.encode(commit))
    return appender.path


def names(log):
    return "".join(record.client_id for record in segments.read([log], mend=True))


def test_a_commit_that_was_cut_short_anywhere_is_dropped_and_the_log_goes_on(log):
    whole, last = log.read_bytes(), log.read_bytes()[-LAST:]
    for missing in range(1, len(last) + 1):
        for filler in (b"", bytes(missing)):
            log.write_bytes(whole[:-missing] + filler)
            assert names(log) == "ab"
            assert log.read_bytes() + last == whole


def test_damage_before_the_last_commit_is_never_passed_over(log):
    whole = log.read_bytes()
    for position in range(len(whole) - LAST):
        log.write_bytes(whole[:position] + bytes([whole[position] ^ 0x40]) + whole[position + 1 :])
        with pytest.raises(StoreError, match=r"damaged|newer"):
            names(log)


def test_a_missing_log_is_noticed(log):
    with pytest.raises(StoreError, match=r"0000000001\.log is missing"):
        names(log.rename(segments.path_of(log.parent, 2, "log")))


def test_version_1_of_the_format_still_reads(tmp_path):
    content = j.Content("t", b"m", 1, True, b"", '{"v":1,"by":"a","rev":0,"open":true}')
    records = [
        j.SessionSaved("c", 60, 1.5, content),
        j.Subscribed("c", "t", 1, (3,)),
        j.Unsubscribed("c", "u"),
        j.Published(content, None, True, [j.Queued("c", 1, 1, False, (3,), None, False)]),
        j.Progressed(1, 2, True),
        j.Finished(1),
        j.Unreleased("c", 4),
        j.Released("c", 4),
        j.SessionEnded("c"),
    ]
    log = segments.path_of(tmp_path, 1, "log")
    log.write_bytes(bytes.fromhex(VERSION_1))
    assert list(segments.read([log])) == records


def test_a_copy_s_number_may_be_used_again_after_a_restart():
    def published(text):
        copy = j.Queued("c", 1, 1, False, (), None, False)
        return j.Published(j.Content("t", text, 1, False, b"", ""), None, False, [copy])

    _, alive = compact(
        [j.SessionSaved("c", 60, None, None), published(b"old"), j.Finished(1), published(b"new")], 0
    )
    assert alive.content.payload == b"new"


@pytest.mark.parametrize(
    ("later", "expected"),
    [
        ([], [b"new"]),
        ([j.SessionEnded("a")], [b"new"]),
        ([j.SessionEnded("a"), j.SessionEnded("b")], []),
        ([j.SessionEnded("b"), j.SessionEnded("a")], []),
        ([j.Finished(1), j.SessionEnded("a")], []),
    ],
)
def test_the_number_of_an_expired_copy_may_go_to_another_session(later, expected):
    def published(text, client_id, expires_at):
        copy = j.Queued(client_id, 1, 1, False, (), None, False)
        return j.Published(j.Content("t", text, 1, False, b"", ""), expires_at, False, [copy])

    sessions = [j.SessionSaved(name, 60, None, None) for name in "ab"]
    alive = compact([*sessions, published(b"expired", "a", 5), published(b"new", "b", None), *later], 10)
    assert [record.content.payload for record in alive if isinstance(record, j.Published)] == expected


def test_a_restore_that_was_cut_short_is_completed_at_the_next_start(launch, serve, tmp_path, monkeypatch):
    server = launch()
    server.publish("x", "kept", retain=True)
    backup.back_up(server.data, tmp_path / "backup")
    monkeypatch.setattr(backup, "complete_restore", lambda _: None)
    backup.commit(backup.stage(tmp_path / "backup", tmp_path / "copy"))
    restored = serve(data=tmp_path / "copy")
    assert restored.received(restored.reader("x")) == ["kept"]


def test_damage_is_not_hidden_by_a_torn_last_commit(log):
    whole = log.read_bytes()
    log.write_bytes(whole[:36] + b"?" + whole[37:-1])
    with pytest.raises(StoreError, match="damaged"):
        names(log)


def test_expired_retained_messages_leave_the_files():
    def kept(now):
        return len(list(compact([j.Published(j.Content("t", b"m", 0, True, b"", ""), 100, True, [])], now)))

    assert (kept(99), kept(101)) == (1, 0)


def test_after_a_clean_stop_even_the_last_message_s_damage_stops_server_and_backup(launch, serve, tmp_path):
    server = launch()
    server.publish("x", "PAYLOAD", retain=True)
    server.process.terminate()
    server.process.wait()
    [log] = server.data.glob("messages/*.log")
    log.write_bytes(log.read_bytes().replace(b"PAYLOAD", b"PAYLOAF"))
    for attempt in (
        lambda: serve(data=server.data),
        lambda: backup.back_up(server.data, tmp_path / "backup"),
    ):
        with pytest.raises(StoreError, match="damaged"):
            attempt()
    with pytest.raises(StoreError, match="inside the data folder"):
        backup.back_up(server.data, server.data / "veilmq.db")
