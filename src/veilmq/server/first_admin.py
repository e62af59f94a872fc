"""Adds the admin that the settings name, on a store that has never had a user or an issuer."""

import logging

from veilmq.config.settings import Settings
from veilmq.errors import Refusal, SettingsError
from veilmq.identity.service import Identity
from veilmq.text_file import read_text

MAX_PASSWORD_FILE = 1 << 16

log = logging.getLogger("veilmq")


async def add_first_admin(settings: Settings, identity: Identity) -> None:
    if not settings.has_first_admin or identity.directory.closed:
        return
    try:
        is_added = await identity.users.add_first_admin(settings.first_admin, _password(settings))
    except Refusal as refusal:
        raise SettingsError(f"cannot add the first admin: {refusal.text}") from None
    if is_added:
        log.info("added the first admin, %s", settings.first_admin)


def _password(settings: Settings) -> str:
    given, path = settings.first_admin_password, settings.first_admin_password_file
    if given and path:
        raise SettingsError("set first_admin_password or first_admin_password_file, and not both")
    text = read_text(path, MAX_PASSWORD_FILE) if path else given.get_secret_value() if given else ""
    lines = text.strip("\r\n").splitlines()
    if len(lines) != 1:
        raise SettingsError("the first admin's password must be one line that is not empty")
    return lines[0]
