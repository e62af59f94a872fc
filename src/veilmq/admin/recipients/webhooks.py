"""`WebhookAdmin` adds, lists and removes webhooks."""

import secrets
from collections.abc import Sequence
from dataclasses import asdict, dataclass, replace
from functools import partial
from urllib.parse import urlsplit

from sqlalchemy import Connection, select

from veilmq.admin.context import AdminContext
from veilmq.admin.recipients.posting import new_secret
from veilmq.audit.chain import Draft
from veilmq.audit.events import EVENTS
from veilmq.audit.service import AuditedStore
from veilmq.errors import NotFound, SettingsError, quoted, refused
from veilmq.fetching import check_url
from veilmq.policy.access.accounts import ANONYMOUS, is_local
from veilmq.store import schema
from veilmq.store.committer import caller
from veilmq.store.tables import webhooks
from veilmq.store.tables.webhooks import Webhook
from veilmq.transport.tls import client_context

MAX_WEBHOOKS = 100
MAX_TEXT = 2000


@dataclass(frozen=True, slots=True)
class WebhookState:
    id: str
    url: str
    """Without its query, which may hold a credential. So may its path, which only an admin sees."""
    reader: str | None
    events: list[str]
    backlog: int = 0
    failures: int = 0
    lost: int = 0
    """The events that found its outbox full."""
    problem: str | None = None


@dataclass(frozen=True, slots=True)
class NewWebhook(WebhookState):
    secret: str = ""


class WebhookAdmin:
    def __init__(self, context: AdminContext, store: AuditedStore) -> None:
        self._context = context
        self._store = store

    async def add(
        self, url: str, reader: str | None, events: Sequence[str], ca: str | None, by: str
    ) -> NewWebhook:
        url = _checked(url, ca)
        if unknown := [one for one in events if one not in EVENTS]:
            raise refused(f"{quoted(unknown[0])} is not an event: there are {', '.join(EVENTS)}")
        if reader is not None and not (0 < len(reader) <= MAX_TEXT and reader.isprintable()):
            raise refused("name the reader, or leave it out to have the webhook hear of everyone")
        async with self._context.lock:
            chosen, revision = tuple(dict.fromkeys(events)), self._context.policy.revision
            hook = Webhook(f"wh_{secrets.token_hex(6)}", url, new_secret(), reader, chosen, ca, revision)

            def write(connection: Connection) -> None:
                webhooks.add(connection, hook)
                self._store.note(connection, _entry("webhook.put", hook, by))

            if len(await self._store.read(webhooks.read)) >= MAX_WEBHOOKS:
                raise refused(f"there may be at most {MAX_WEBHOOKS} webhooks: remove one")
            await self._store.write(write)
        return NewWebhook(**asdict(_state(hook)), secret=hook.secret)

    def doubts_about(self, reader: str | None) -> list[str]:
        accounts = self._context.policy.directory.accounts
        if reader and is_local(reader) and reader != ANONYMOUS and reader not in accounts:
            return [f"there is no user {quoted(reader)}, so the webhook may hear nothing: check the spelling"]
        return []

    async def remove(self, name: str, by: str) -> None:
        """`name` is an id, or a URL that only one webhook has. What has not been sent is deleted."""
        hooks = await self._store.read(webhooks.read)
        found = [one for one in hooks if name in (one.id, one.url, _state(one).url)]
        if not found:
            raise NotFound("there is no such webhook: see `veilmq webhook list`")
        if len(found) > 1:
            raise refused("several webhooks have that URL: give an id from `veilmq webhook list`")
        if await self._store.write(partial(remove_webhook, store=self._store, hook=found[0], by=by)):
            await self._store.scrub(None)

    async def states(self) -> list[WebhookState]:
        def read(connection: Connection) -> list[WebhookState]:
            backlogs = webhooks.backlogs(connection)
            row = {one.id: one for one in connection.execute(select(schema.webhooks))}
            return [
                _state(
                    one, backlogs.get(one.id, 0), row[one.id].failures, row[one.id].lost, row[one.id].problem
                )
                for one in webhooks.read(connection)
            ]

        found, asker = await self._store.read(read), caller.get()
        if asker and asker.admin:
            return found
        return [replace(one, url=urlsplit(one.url)._replace(path="").geturl()) for one in found]


def remove_webhook(connection: Connection, store: AuditedStore, hook: Webhook, by: str) -> bool:
    """Returns whether the files have to be scrubbed."""
    unsent = webhooks.backlogs(connection).get(hook.id, 0)
    store.note(connection, _entry("webhook.removed", hook, by, unsent=unsent))
    return webhooks.remove(connection, hook.id)


def _checked(url: str, ca: str | None) -> str:
    if len(url) > MAX_TEXT or not (url.isascii() and url.isprintable()) or " " in url:
        raise refused(f"write the URL in up to {MAX_TEXT} ASCII characters, with no spaces")
    try:
        parts = urlsplit(check_url(url))
        if ca is not None and parts.scheme != "https":
            raise refused("a CA certificate needs an https URL")
        if ca is not None:
            client_context(ca)
    except SettingsError as error:
        raise refused(str(error)) from None
    return parts._replace(fragment="").geturl()


def _state(
    hook: Webhook, backlog: int = 0, failures: int = 0, lost: int = 0, problem: str = ""
) -> WebhookState:
    url, events = hook.url.partition("?")[0], list(hook.events or EVENTS)
    return WebhookState(hook.id, url, hook.reader, events, backlog, failures, lost, problem or None)


def _entry(kind: str, hook: Webhook, by: str, **more: int) -> Draft:
    """It has only the URL's host, since a path may be a credential too."""
    details = {"webhook": hook.id, "host": hook.host, "reader": hook.reader}
    return Draft(kind, {**details, "events": list(hook.events or EVENTS), "by": by, **more})
