"""The two stores that a simulated server can have. Each keeps the rules, and can back up and restore them."""

import shutil
from contextlib import closing
from functools import cache
from pathlib import Path
from tempfile import TemporaryDirectory, mkdtemp
from types import SimpleNamespace
from unittest.mock import patch

from veilmq.admin.restore.carry_over import CarryOver
from veilmq.admin.restore.restoring import restore
from veilmq.folder import DataFolder
from veilmq.policy import revisions
from veilmq.policy.access.directory import AnonymousAccess
from veilmq.policy.changes import PolicyState
from veilmq.policy.consent.subject_changes import SubjectsState
from veilmq.policy.engine import Policy
from veilmq.store import backup, rows
from veilmq.store.sqlite import SqliteDatabase

SECRET = bytes(range(32))
"""It is fixed, so that a seed gives the same digests each time."""


class MemoryStore:
    """A log of the changes. It is quick, and restores by the real `CarryOver`."""

    def __init__(self, clock):
        self._clock, self._log, self._revision = clock, [], 0

    def write(self, changes):
        made = [self._next_revision() for _ in changes]
        self._log += zip(changes, made, strict=True)
        return made

    def load(self):
        policy = Policy(
            PolicyState(subjects=SubjectsState(SECRET)), AnonymousAccess(), self._clock.time_of_day
        )
        for change, revision in self._log:
            policy.apply(change, revision)
        policy.revision = self._revision
        return policy

    def back_up(self):
        return tuple(self._log), self._revision

    def restore(self, archive, *, over_folder):
        later = self.load() if over_folder else None
        self._log, self._revision = list(archive[0]), archive[1]
        if later:
            restored = self.load()
            steps = CarryOver(restored, later, same_store=True, descends=True)
            self._revision = later.revision
            revision = self._next_revision()
            for changes in steps.erasures((), ()):
                self._apply(restored, changes)
            self._apply(restored, steps.restrictions(revision))
        self._next_revision()

    def _apply(self, policy, changes):
        for change, revision in zip(changes, self.write(changes), strict=True):
            policy.apply(change, revision)

    def _next_revision(self):
        self._revision = revisions.next_revision(self._revision, self._clock.time_of_day())
        return self._revision


class SqliteStore:
    """The real database, backup and restore, on the simulated clock."""

    def __init__(self, clock, cleanup):
        self._clock, self._backups = clock, 0
        self._root = Path(cleanup.enter_context(_scratch()))
        for module in "veilmq.store.database", "veilmq.admin.restore.restoring":
            cleanup.enter_context(patch(f"{module}.time", SimpleNamespace(time=clock.time_of_day)))
        self._folder = DataFolder(Path(mkdtemp(dir=self._root)))
        self._folder.database.write_bytes(_new_database())
        self._database = SqliteDatabase(self._folder.database)
        cleanup.callback(lambda: self._database.close())

    def write(self, changes):
        self._database.known_time = self._clock.time_of_day
        return self._database.write(changes)

    def load(self):
        return Policy(
            self._database.open(None, with_sessions=False).policy, AnonymousAccess(), self._clock.time_of_day
        )

    def back_up(self):
        self._backups += 1
        backup.back_up(self._folder.path, archive := self._root / f"{self._backups}.zip")
        return archive

    def restore(self, archive, *, over_folder):
        self._database.close()
        if not over_folder:
            shutil.rmtree(self._folder.path)
        self._database = SqliteDatabase(self._folder.database)
        with self._folder.held():
            restore(archive, self._folder)


def _scratch():
    """In memory where the system offers that, since every change is synced."""
    return TemporaryDirectory(prefix="veilmq-", dir="/dev/shm" if Path("/dev/shm").is_dir() else None)


@cache
def _new_database():
    with _scratch() as folder:
        path = Path(folder, "veilmq.db")
        with closing(SqliteDatabase(path)) as database:
            database.open(None)
            with database.writing() as connection:
                rows.set_variable(connection, "erasure_secret", SECRET.hex())
        return path.read_bytes()
