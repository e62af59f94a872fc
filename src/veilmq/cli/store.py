"""`veilmq store` copies a server's data to a shared database."""

from contextlib import closing
from typing import Annotated

from cyclopts import App, Parameter

from veilmq.cli.common import Config, Data, Json, print_json
from veilmq.errors import SettingsError, StoreError
from veilmq.folder import DataFolder

store = App(name="store", help="Move to a database that several gateways share.")


@store.command
def copy(
    to: Annotated[str | None, Parameter(name=["--to", "--store"])] = None,
    *,
    config: Config = None,
    as_json: Json = False,
    data: Data = None,
) -> None:
    """Copy a stopped server's rules, users, keys, sessions and audit into an empty PostgreSQL database.

    Args:
        to: Copy into the database at this postgresql:// URL. Default: the setting `store`.
    """
    from veilmq.config.loading import load_settings
    from veilmq.store import backup, copying
    from veilmq.store.opening import link_to_shared_store, shared_store
    from veilmq.store.sqlite import SqliteDatabase

    settings = load_settings(config, {"store": to, "data": data})
    if not settings.store:
        raise SettingsError("name the database: veilmq store copy --to postgresql://…")
    folder = DataFolder(settings.data)
    folder.check_has_own_store("copy them with pg_dump")
    if not folder.database.exists():
        raise StoreError(f"{folder.path} has no data to copy: check --data")
    with folder.held(), closing(shared_store(settings.store.get_secret_value())) as target:
        backup.complete_restore(folder.path)
        with closing(SqliteDatabase(folder.database)) as source:
            counts = copying.copy(source, target)
        link_to_shared_store(folder, target)
    if as_json:
        print_json(counts)
        return
    print(f"Copied {sum(counts.values())} rows to {target}. Start each gateway with that --store.")
    print(f"Then delete {folder.database}, which no later erasure will reach.")
    if folder.messages.exists():
        print(
            f"Only the embedded broker reads {folder.messages}. If you move to an upstream, delete that too."
        )
