"""Works out the rights of anonymous clients from the settings."""

from veilmq.config.settings import Settings
from veilmq.errors import SettingsError
from veilmq.policy.access.directory import AnonymousAccess, Directory
from veilmq.policy.access.rights import ANY_PURPOSE, Rights
from veilmq.policy.access.scopes import EVERY_TOPIC


def guests_of(settings: Settings) -> AnonymousAccess:
    """Anonymous clients have default rights while the server is open, and only the configured ones after."""
    stated = settings.anonymous.model_dump(exclude_unset=True)
    topics = (EVERY_TOPIC,) if settings.on_loopback else ("#",)
    defaults = {"publish": topics, "subscribe": topics, "purposes": (ANY_PURPOSE,)}
    stated = {name: tuple(value) if isinstance(value, list) else value for name, value in stated.items()}
    return AnonymousAccess(
        while_open=Rights(**{**defaults, "admin": settings.on_loopback, **stated}),
        once_closed=Rights(**stated) if settings.allow_anonymous else None,
        configured=bool(stated),
    )


def check_exposure(settings: Settings, *, closed: bool) -> None:
    if (exposed := settings.exposed_listener) and not (
        closed or settings.allow_anonymous or settings.has_first_admin
    ):
        raise SettingsError(
            f"listening on {exposed.url} would let in anyone who can reach it: start on 127.0.0.1 and "
            "add a user or an issuer first, or set first_admin_password_file, or set allow_anonymous = true"
        )


def describe_access(settings: Settings, directory: Directory) -> str:
    rights = directory.anonymous_rights
    if directory.closed:
        issuers = sum(map(bool, directory.issuers))
        guests = "let in, with the rights stated for them" if rights else "refused"
        return f"users: {directory.user_count}, issuers: {issuers}, anonymous clients: {guests}"
    if not settings.on_loopback:
        return "anyone who can reach the port may connect, with the rights in [anonymous]"
    if rights and rights.admin:
        return "open: anonymous clients on this machine have all rights"
    return "anonymous clients on this machine have the rights in [anonymous]"
