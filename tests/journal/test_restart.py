"""A real server, killed."""

import resource

import pytest

from tests.support.process import veilmq
from tests.support.raw import texts
from tests.support.waiting import eventually
from veilmq.journal.writer import MIN_COMPACTED_BYTES
from veilmq.mqtt import packets as p

SESSION = {"client_id": "c", "persistent": True}


def test_sessions_queues_and_retained_messages_survive_with_their_purposes_and_stamps(launch, version):
    server = launch()
    server.reserve("x/#", "billing")
    server.reader("!AP/x/#{marketing}", "$share/g/!AP/y{any}", version=version, **SESSION).disconnect()
    server.publish("x/1", "forbidden then", retain=True)
    server.reserve("x/#", "marketing")
    server.publish("x/2", "allowed", retain=True, content_type="text", message_expiry=1000)
    server.publish("x/3", "cleared", retain=True, qos=0)
    server.publish("x/3", "", retain=True, qos=0)
    server.publish("y", "shared")
    server.kill()

    server = launch()
    resumed = server.client(version=version, **SESSION)
    server.publish("x/4", "after")
    assert (resumed.connack.session_present, server.received(resumed)) == (
        True,
        ["allowed", "shared", "after"],
    )
    [retained] = server.messages(server.reader("!AP/x/#{marketing}"))
    assert (retained.payload, retained.properties["content_type"]) == (b"allowed", "text")
    assert 900 < retained.properties["message_expiry"] <= 1000


@pytest.mark.slow
def test_qos_2_resumes_where_each_side_stood(launch):
    server = launch()
    reader, publisher = server.reader("x", qos=2, **SESSION), server.client("p", persistent=True)
    for number, text in enumerate([b"released", b"unanswered"], 1):
        publisher.send(p.Publish("x", text, 2, packet_id=number))
        publisher.expect(p.Pubrec)
    released, unanswered = reader.receive(), reader.receive()
    reader.send(p.Pubrec(released.packet_id))
    reader.expect(p.Pubrel)
    publisher.send(p.Pubrel(1))
    publisher.expect(p.Pubcomp)
    server.kill()

    server = launch()
    reader, publisher = server.client(**SESSION), server.client("p", persistent=True)
    assert reader.receive() == p.Pubrel(released.packet_id)
    assert reader.receive() == p.Publish("x", b"unanswered", 2, False, True, unanswered.packet_id)
    publisher.send(
        p.Publish("x", b"unanswered", 2, dup=True, packet_id=2), p.Publish("x", b"new", 2, packet_id=1)
    )
    publisher.expect(p.Pubrec), publisher.expect(p.Pubrec)
    assert server.received(reader) == ["new"]


@pytest.mark.slow
def test_a_delayed_will_and_the_will_of_a_connected_client_survive(launch):
    server = launch()
    server.reader("will", **SESSION).disconnect()
    server.client(will=p.Publish("will", b"polite", 1)).disconnect()
    server.client(will=p.Publish("will", b"connected", 1))
    delayed = p.Publish("will", b"delayed", 1, properties={"will_delay": 3})
    leaver = server.client("car", will=delayed, persistent=True)
    leaver.send(p.Disconnect(0x04))
    leaver.closing_reason()
    server.publish("flush", "m", retain=True)
    server.kill()

    reader = launch().client(**SESSION)
    assert texts([reader.message(), reader.message()]) == ["connected", "delayed"]


@pytest.mark.slow
def test_a_full_disk_refuses_the_publish_and_loses_nothing(launch):
    server, acknowledged = launch(), []
    server.reader("x", **SESSION).disconnect()
    unlimited = resource.prlimit(server.process.pid, resource.RLIMIT_FSIZE)
    resource.prlimit(server.process.pid, resource.RLIMIT_FSIZE, (500_000, unlimited[1]))
    while not (answer := server.operator.publish("x", text := f"{len(acknowledged):.<9000}")).reason:
        acknowledged.append(text)
    assert (answer.reason, answer.properties["reason_string"]) == (
        0x97,
        "not stored: the server's disk is full",
    )
    older = server.client(version=4)
    older.send(p.Publish("x", b"." * 9000, 1, packet_id=1))
    assert older.receive() is None
    assert "cannot write to" in server.log()

    resource.prlimit(server.process.pid, resource.RLIMIT_FSIZE, unlimited)
    server.publish("x", "room again")
    server.kill()
    server = launch()
    assert server.received(server.client(**SESSION)) == [*acknowledged, "room again"]


@pytest.mark.slow
def test_the_files_stay_compact_under_churn_and_shrink_when_a_queue_is_drained(launch):
    def size():
        return sum(path.stat().st_size for path in server.data.glob("messages/*") if path.suffix != ".draft")

    def settles(condition):
        def holds():
            try:
                return condition()
            except FileNotFoundError:
                return False

        eventually(holds)

    server, big = launch(), "." * 100_000
    server.reader("queue", **SESSION).disconnect()
    for number in range(200):
        server.publish("churn", f"{number}{big}", retain=True)
    settles(lambda: size() < MIN_COMPACTED_BYTES)
    for _ in range(200):
        server.publish("queue", big)
    settles(lambda: any(server.data.glob("messages/*.pages")))
    assert len(server.messages(server.client(**SESSION))) == 200
    settles(lambda: size() < MIN_COMPACTED_BYTES)
    server.kill()
    server = launch()
    assert server.received(server.reader("churn")) == [f"199{big}"]


@pytest.mark.slow
def test_backup_of_a_running_server_and_restore(launch, serve, tmp_path):
    server, archive, copy = launch(), tmp_path / "backup.zip", tmp_path / "copy"
    server.reserve("x", "billing")
    server.reader("!AP/x{billing}", **SESSION).disconnect()
    server.publish("x", "before", retain=True)
    assert veilmq("backup", archive, "--data", server.data).returncode == 0
    server.publish("x", "after", retain=True)
    assert archive.stat().st_mode & 0o077 == 0
    assert "exists" in veilmq("backup", archive, "--data", server.data).stderr
    assert "already using" in veilmq("restore", archive, "--replace", "--data", server.data).stderr

    server.kill()
    assert "--replace" in veilmq("restore", archive, "--data", server.data).stderr
    for folder in (copy, server.data):
        assert veilmq("restore", archive, "--replace", "--data", folder).returncode == 0
        restored = serve(data=folder)
        readers = restored.client(**SESSION), restored.reader("!AP/x{billing}"), restored.reader("x")
        assert restored.received(*readers) == [["before"], ["before"], []]


@pytest.mark.parametrize(
    "damage", [lambda data: data[:-40], lambda data: data[:200] + b"damage" + data[206:]]
)
@pytest.mark.slow
def test_a_damaged_backup_changes_nothing(launch, tmp_path, damage):
    server, archive = launch(), tmp_path / "backup.zip"
    veilmq("backup", archive, "--data", server.data)
    server.kill()
    archive.write_bytes(damage(archive.read_bytes()))
    before = {path: path.read_bytes() for path in server.data.glob("veilmq.db*")}
    assert "is damaged" in veilmq("restore", archive, "--replace", "--data", server.data).stderr
    assert {path: path.read_bytes() for path in server.data.glob("veilmq.db*")} == before
