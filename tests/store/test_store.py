import resource
from contextlib import closing

import pytest
from alembic import command
from alembic.autogenerate import compare_metadata
from alembic.config import Config
from alembic.migration import MigrationContext
from alembic.script import ScriptDirectory
from sqlalchemy import NullPool, create_engine

from tests.support.process import veilmq
from veilmq.errors import StoreError
from veilmq.mqtt.packets import Options
from veilmq.policy import changes
from veilmq.sessions import model
from veilmq.store import schema
from veilmq.store.database import MIGRATIONS
from veilmq.store.opening import shared_store
from veilmq.store.sqlite import SqliteDatabase


class Place:
    """An empty database of one kind."""

    def __init__(self, url, connect):
        self.connect = connect
        self.engine = create_engine(url, poolclass=NullPool)


@pytest.fixture(params=["SQLite", "PostgreSQL"])
def place(request, tmp_path):
    if request.param == "SQLite":
        return Place(f"sqlite:///{tmp_path}/veilmq.db", lambda: SqliteDatabase(tmp_path / "veilmq.db"))
    url = request.getfixturevalue("postgres").new_database()
    return Place(url.replace("://", "+psycopg://"), lambda: shared_store(url))


def reopen(place, *written, **configured):
    with closing(place.connect()) as database:
        database.open(configured)
        database.write(written)
        return database.open(configured)


def migrate(connection, version):
    config = Config(attributes={"connection": connection})
    config.set_main_option("script_location", str(MIGRATIONS))
    command.upgrade(config, version)


def test_the_migrations_build_the_schema_that_the_code_uses(place):
    assert ScriptDirectory(MIGRATIONS).get_heads() == [schema.HEAD]
    with place.engine.connect() as connection:
        migrate(connection, "head")
        assert compare_metadata(MigrationContext.configure(connection), schema.metadata) == []


def test_the_first_schema_opens_whole(place):
    with place.engine.begin() as connection:
        migrate(connection, "0001")
        connection.exec_driver_sql("""INSERT INTO reservations VALUES ('a/#', '["billing"]', '[]')""")
        connection.exec_driver_sql("INSERT INTO sessions VALUES ('car', 'anonymous', 60, NULL, 1)")
        connection.exec_driver_sql(
            "INSERT INTO subscriptions VALUES ('car', 'a', 'a', 'billing', 1, 1, NULL, false)"
        )
    policy, [session] = reopen(place)[:2]
    assert (policy.reservations[0].purposes.allowed, policy.directory.closed) == (("billing",), False)
    assert (session.by_name["a"].purpose, session.grants) == ("billing", ())


def test_the_last_schema_with_no_gateways_opens_whole(place):
    with place.engine.begin() as connection:
        migrate(connection, "0005")
        connection.exec_driver_sql("""INSERT INTO reservations VALUES ('a/#', '["billing"]', '[]')""")
    assert len(reopen(place, changes.SetMode("hybrid")).policy.reservations) == 1


def test_a_database_from_a_newer_release_is_left_alone(place):
    reopen(place)
    with place.engine.begin() as connection:
        connection.exec_driver_sql("UPDATE alembic_version SET version_num = '9999'")
    with pytest.raises(StoreError, match="upgrade veilmq"):
        reopen(place)


def test_another_program_s_tables_are_left_alone(place):
    with place.engine.begin() as connection:
        connection.exec_driver_sql("CREATE TABLE accounts (iban TEXT)")
    with pytest.raises(StoreError, match="its own database"):
        reopen(place)


def test_a_damaged_database_is_named(tmp_path):
    (damaged := tmp_path / "veilmq.db").write_bytes(b"not a database" * 100)
    with (
        pytest.raises(StoreError, match=f"cannot open {damaged}"),
        closing(SqliteDatabase(damaged)) as database,
    ):
        database.open({})


def test_sessions_come_back_with_their_purposes_and_what_is_left_to_sweep(place):
    def shared(upstream, purpose):
        return model.Subscription("x", purpose, Options(1, False, True, 2), "$share/g/x", upstream, 3, 9)

    old, new = shared("$share/g-1/x", "billing"), shared("$share/g-2/x", "research")
    saved = [model.SaveSubscriptions("c", [subscription], 3) for subscription in (old, new)]
    [session] = reopen(place, model.SaveSession("c", "ann", 60, None, fresh=True), *saved).sessions
    assert (session.owner, session.last_identifier) == ("ann", 3)
    assert (session.by_identifier, session.stale) == ({3: new}, {old.upstream_name})

    [session] = reopen(place, changes.Clear()).sessions
    assert (session.by_name, session.stale) == ({}, {old.upstream_name, new.upstream_name})
    assert reopen(place, model.SaveSession("c", "bob", 60, None, fresh=True)).sessions[0].stale == set()


def test_a_setting_follows_whichever_changed_it_last(place):
    assert reopen(place, changes.SetMode("subscribe"), mode="hybrid").policy.mode == "subscribe"
    assert reopen(place, mode="hybrid").policy.mode == "subscribe"
    assert reopen(place, mode="publish").policy.mode == "publish"
    assert not reopen(place, allow_without_reservation=False).policy.allow_without_reservation
    assert reopen(place).policy.allow_without_reservation


def test_every_confirmed_change_survives_kill_9(launch):
    server = launch()
    server.reserve("snapshot", "billing")
    server.publish("!PBAC/PERSIST")
    server.reserve("snapshot", "")
    server.reserve("by/mqtt", "billing|billing/debt")
    server.publish("!PBAC/PRESUB/meter/by/PLUS{billing}")
    server.publish("!PBAC/SET/filter_hybrid", "true")
    assert veilmq("reservation", "add", "by/cli", "--allow", "billing", "--data", server.data).returncode == 0
    server.kill()

    server = launch()
    meter, plain = server.reader("by/+", client_id="meter"), server.reader("by/+", "snapshot")
    assert server.client().subscribe("!AP/by/mqtt{billing/debt}") == [0x87]
    for topic in ("by/mqtt", "by/cli", "snapshot"):
        server.publish(topic, topic)
    assert server.received(meter, plain) == [["by/mqtt", "by/cli"], ["snapshot"]]
    server.publish("!PBAC/RELOAD")
    assert server.client().subscribe("snapshot", "by/cli") == [0x87, 1]


def test_a_full_disk_refuses_the_change_and_says_so(launch):
    server, kept = launch(), []
    unlimited = resource.prlimit(server.process.pid, resource.RLIMIT_FSIZE)
    resource.prlimit(
        server.process.pid,
        resource.RLIMIT_FSIZE,
        ((server.data / "veilmq.db-wal").stat().st_size + 200_000, unlimited[1]),
    )
    while (answer := server.operator.publish(f"!RESERVE/t/{len(kept)}{{billing}}")).reason == 0:
        kept.append(f"t/{len(kept)}")
    assert "nothing was changed" in answer.properties["reason_string"]

    plain = server.reader("t/#")
    for topic in (kept[-1], f"t/{len(kept)}"):
        server.publish(topic, topic)
    assert server.received(plain) == [f"t/{len(kept)}"]
    resource.prlimit(server.process.pid, resource.RLIMIT_FSIZE, unlimited)
    server.reserve("t/#", "billing")
