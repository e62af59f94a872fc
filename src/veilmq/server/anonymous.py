"""Lets every client in as the one anonymous principal."""

from veilmq.errors import SettingsError
from veilmq.gate.turns import Steps
from veilmq.mqtt.packets import Connect
from veilmq.policy.rights import Boundless, Principal, Scope
from veilmq.server.settings import Settings


class Anonymous:
    def __init__(self, settings: Settings) -> None:
        if (exposed := settings.exposed_listener) and not settings.allow_anonymous:
            raise SettingsError(
                f"listening on {exposed.url} would let in anyone who can reach it: "
                "stay on 127.0.0.1, or set allow_anonymous = true"
            )
        rights = settings.anonymous
        admin = rights.admin if "admin" in rights.model_fields_set else settings.on_loopback
        publish, subscribe = (
            Boundless()
            if settings.on_loopback and name not in rights.model_fields_set
            else Scope(getattr(rights, name))
            for name in ("publish", "subscribe")
        )
        self.principal = Principal("anonymous", publish, subscribe, Scope(rights.reserve), admin)

    def authenticate(self, connect: Connect) -> Steps[Principal]:
        yield from ()
        return self.principal
