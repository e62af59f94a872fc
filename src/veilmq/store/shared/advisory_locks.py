"""These statements take PostgreSQL's advisory locks, and free those that a dead gateway still holds.

A connection is named "veilmq RUN GENERATION". Ending one is safe: its transaction is rolled back, and a
write under its lock is refused.
"""

from veilmq.store.database import LockScope

LOCK_SPACE = 0x7665696C
"""The first key of veilmq's advisory locks: "veil" in ASCII."""
EVERYTHING_LOCK, RULES_LOCK = 0, 1
SILENT_SECONDS = 5

_SHARING = f"pg_advisory_xact_lock_shared({LOCK_SPACE}, {EVERYTHING_LOCK})"
TAKE = {
    LockScope.OWN: f"SELECT {_SHARING}",
    LockScope.RULES: f"SELECT {_SHARING}, pg_advisory_xact_lock({LOCK_SPACE}, {RULES_LOCK})",
    LockScope.EVERYTHING: f"SELECT pg_advisory_xact_lock({LOCK_SPACE}, {EVERYTHING_LOCK})",
}

_END_HOLDERS = f"""
    SELECT pg_terminate_backend(pid)
    FROM pg_stat_activity JOIN pg_locks USING (pid)
    LEFT JOIN gateways ON run = split_part(application_name, ' ', 2)
    WHERE usename = current_user AND datname = current_database()
      AND locktype = 'advisory' AND classid = {LOCK_SPACE}
"""
_OF_THE_EVICTED = "NOT live"
# A gateway that is still starting has no row either, but it holds no `LockKey` lock.
_OF_THE_REPLACED = f"run IS NULL AND objid > {RULES_LOCK}"
_OF_OUR_OLD_CONNECTIONS = "run = %s AND application_name <> current_setting('application_name')"

FREE_ABANDONED = f"{_END_HOLDERS} AND ({_OF_THE_EVICTED} OR {_OF_THE_REPLACED} OR {_OF_OUR_OLD_CONNECTIONS})"
FREE_UNRESPONSIVE = f"{_END_HOLDERS} AND seen_at < extract(epoch FROM now()) - {SILENT_SECONDS}"
