"""The authority alone: users, tokens and the registry, with no MQTT."""

import time
from collections.abc import AsyncIterator
from contextlib import AsyncExitStack, asynccontextmanager
from dataclasses import dataclass

from veilmq.authority.service import Authority
from veilmq.errors import SettingsError
from veilmq.folder import Addresses, DataFolder
from veilmq.policy.directory import Guests
from veilmq.policy.engine import Policy
from veilmq.server import sockets
from veilmq.server.auditor import Auditor
from veilmq.server.http import start_http
from veilmq.server.identity import start_identity
from veilmq.server.settings import AUTHORITY_ISSUER, Settings
from veilmq.store.backup import complete_restore
from veilmq.store.database import Database
from veilmq.web.common import Backend

_FOR_GATEWAYS = {"listeners", "services", "upstream", "public_urls", "outside_authority"}


@dataclass(frozen=True, slots=True)
class AuthorityServer:
    http: str
    https: str | None
    folder: DataFolder
    authority: Authority


@asynccontextmanager
async def serving_authority(settings: Settings) -> AsyncIterator[AuthorityServer]:
    if misplaced := _FOR_GATEWAYS & settings.model_fields_set:
        raise SettingsError(f"{min(misplaced)} is for a gateway: take it out, or use `veilmq serve`")
    if "issuer_name" not in settings.model_fields_set:
        settings = settings.model_copy(update={"issuer_name": AUTHORITY_ISSUER})
    folder = DataFolder(settings.data)
    async with AsyncExitStack() as stack:
        stack.enter_context(folder.held())
        complete_restore(folder.path)
        database = Database(folder.database)
        stack.callback(database.close)
        stored = database.open(settings.stated_policy())
        listener = stack.enter_context(sockets.listen(settings.http_host, settings.http_port, "--http-port"))
        http = sockets.url_of("http", listener)

        policy = Policy(stored.policy, Guests(), time.time)
        auditor = Auditor(
            stack,
            settings,
            database,
            policy,
            lambda change, revision: authority.apply(change, revision, policy.apply),
        )
        committer = auditor.committer
        identity = start_identity(stack, settings, policy.directory, [], committer.confirm)
        authority = Authority(
            stored.registry, identity, None, settings.authority.token_lifetime, committer.confirm
        )

        backend = Backend(
            policy, settings.limits, settings.syntax, identity, committer.confirm, auditor, examine=list
        )
        https = await start_http(
            stack, settings.authority, backend, None, authority, folder.ensure_token(), listener
        )
        folder.announce(Addresses("", sockets.from_this_machine(http)))
        yield AuthorityServer(http, https, folder, authority)
