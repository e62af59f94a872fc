"""This module opens the configured database, and checks that it belongs to the data folder."""

import json
from collections.abc import Iterator
from contextlib import AsyncExitStack, closing, contextmanager
from typing import TYPE_CHECKING

from veilmq.config.settings import Settings
from veilmq.errors import SettingsError, StoreError
from veilmq.folder import NOTE_VERSION, DataFolder, write_privately
from veilmq.store import copying
from veilmq.store.backup import complete_restore
from veilmq.store.database import Database, migrate, version_of
from veilmq.store.sqlite import SqliteDatabase

if TYPE_CHECKING:
    from veilmq.store.postgres import PostgresDatabase


def shared_store(url: str) -> "PostgresDatabase":
    if not url.startswith(("postgresql://", "postgres://")):
        raise SettingsError("the store must be a postgresql:// URL. Without one, SQLite is used")
    try:
        from veilmq.store.postgres import PostgresDatabase
    except ImportError:
        raise SettingsError(
            "a PostgreSQL store needs psycopg: install veilmq with its extra [postgres]"
        ) from None
    return PostgresDatabase(url)


def open_store(stack: AsyncExitStack, settings: Settings, folder: DataFolder) -> Database:
    database: Database
    if settings.store:
        stack.callback((database := shared_store(settings.store.get_secret_value())).close)
        link_to_shared_store(folder, database)
    else:
        folder.check_has_own_store("give that with --store")
        complete_restore(folder.path)
        stack.callback((database := SqliteDatabase(folder.database)).close)
    return database


def link_to_shared_store(folder: DataFolder, shared: Database) -> None:
    """Marks the folder as using a shared store, so that no server runs on old or empty rules by mistake."""
    with _opening(shared), shared.reading() as connection:
        is_in_use = version_of(connection) is not None
    if folder.store_note.exists():
        if not is_in_use:
            raise StoreError(
                f"{shared} is empty, so the rules of {folder.path} would not hold: check --store. "
                f"To start with no rules, delete {folder.store_note}"
            )
        return
    if folder.database.exists():
        with closing(SqliteDatabase(folder.database)) as own:
            if not (is_in_use and copying.was_copied(own, shared)):
                raise StoreError(
                    f"{folder.path} has rules that {shared} lacks: move them into an empty database "
                    "with `veilmq store copy`, or give another --data"
                )
    if not is_in_use:  # The workers come here next, and must not find it empty.
        with _opening(shared), shared.writing() as connection:
            migrate(connection)
    write_privately(folder.store_note, json.dumps({"version": NOTE_VERSION, "store": str(shared)}))


def unused_files(settings: Settings) -> list[str]:
    """Returns the files in the data folder that the present configuration no longer uses."""
    folder = DataFolder(settings.data)
    replaced = (folder.database, settings.store), (folder.messages, settings.upstream)
    return [path.name for path, successor in replaced if successor and path.exists()]


@contextmanager
def _opening(database: Database) -> Iterator[None]:
    try:
        yield
    except StoreError as error:
        raise StoreError(f"cannot open {database}: {error}") from None
