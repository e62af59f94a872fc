"""Registers the gateway's `[[services]]`: with its own authority, or with the outside one that it follows."""

import asyncio
import logging
from contextlib import AsyncExitStack
from functools import partial

from veilmq.arrowhead.authority import Authority
from veilmq.arrowhead.follower import Follower
from veilmq.arrowhead.remote import RemoteAuthority
from veilmq.arrowhead.services import configured_entry, gateway_system
from veilmq.config.settings import Settings
from veilmq.errors import Refusal, SettingsError
from veilmq.identity.keys import MAX_KEY_TEXT
from veilmq.mqtt.codes import Reason
from veilmq.policy.access.accounts import Issuer
from veilmq.policy.access.directory import PutAccounts
from veilmq.server.retrying import retry
from veilmq.store.committer import Committer
from veilmq.text_file import read_text
from veilmq.transport import tls_contexts

log = logging.getLogger("veilmq")


async def provide_services(
    stack: AsyncExitStack, settings: Settings, authority: Authority, committer: Committer
) -> None:
    identity, outside, name = authority.identity, settings.outside_authority, settings.system_name
    url = next(iter(identity.audience.urls))
    gateway = gateway_system(name, url)
    entries = [
        configured_entry(name, url, one.name, one.topic, one.action, one.purposes)
        for one in settings.services
    ]
    register = partial(authority.adopt, gateway, [] if outside.url else entries)
    try:
        await register()
    except Refusal as refusal:
        if refusal.code != Reason.UNSPECIFIED_ERROR:  # That is the code of a store that fails.
            raise SettingsError(f"cannot register the [[services]]: {refusal.text}") from None
        log.error("cannot register the [[services]] yet, and will keep trying: %s", refusal.text)
        stack.callback(asyncio.create_task(retry(register)).cancel)
    if not outside.url:
        return

    if not (outside.password or settings.provider_cert_file):
        raise SettingsError(
            "the outside authority needs a login: set outside_authority.password or provider_cert_file"
        )
    if outside.issuer == settings.issuer_name:
        raise SettingsError("outside_authority.issuer and issuer_name are the same: change issuer_name")
    ca = read_text(outside.ca_file, MAX_KEY_TEXT) if outside.ca_file else None
    context = tls_contexts.client_context(ca, settings.provider_cert_file, settings.provider_key_file)
    password = outside.password.get_secret_value() if outside.password else None
    remote = RemoteAuthority(outside.url, name, password, context)
    if not identity.directory.closed:  # Or the gateway would be open for as long as its authority is away.
        await committer.confirm(PutAccounts(()))
    issuer = Issuer(outside.issuer, (), f"{remote.url}/authorization/jwks", ca)
    follower = Follower(remote, issuer, gateway, entries, identity, committer.confirm)
    stack.push_async_callback(follower.close)
    await follower.start()
