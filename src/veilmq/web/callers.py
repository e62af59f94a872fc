"""Who is calling over HTTP."""

from base64 import b64decode
from secrets import compare_digest

from veilmq.errors import Refusal
from veilmq.identity.service import Identity
from veilmq.mqtt.codes import Reason
from veilmq.policy.access.accounts import looks_like_token
from veilmq.policy.access.principals import Method, Principal
from veilmq.policy.access.rights import Rights
from veilmq.store.committer import caller

LOCAL_ADMIN = ":admin-token"
"""Whoever can read the data folder. No user or issuer can have this name."""

_NO_CREDENTIAL = (
    "send `Authorization: Bearer` with the token in the data folder's admin.token, "
    "or a user's token or password"
)


def caller_name() -> str:
    principal = caller.get()
    assert principal is not None
    return principal.name


class Callers:
    def __init__(self, identity: Identity, admin_token: str) -> None:
        self.time_of_day = identity.time_of_day
        self._identity = identity
        self._admin_token = admin_token.encode()
        self._local_admin = Principal(LOCAL_ADMIN, Method.TOKEN)
        self._local_admin.assume([Rights(admin=True)])

    async def identify(self, authorization: str, address: str) -> Principal:
        """Raises `Refusal`. Nobody is anonymous here, even on an open server."""
        scheme, _, credential = authorization.partition(" ")
        scheme, given = scheme.lower(), credential.strip().encode(errors="replace")
        if scheme == "bearer" and compare_digest(given, self._admin_token):
            return self._local_admin
        if scheme == "bearer" and looks_like_token(given):
            principal = await self._by_token(given.decode())
        elif scheme == "basic":
            principal = await self._by_password(given, address)
        else:
            raise Refusal(Reason.NOT_AUTHORIZED, _NO_CREDENTIAL)
        self._identity.directory.refresh(principal, self.time_of_day())
        return principal

    def admin_named(self, name: str) -> tuple[Principal, str]:
        """With a text that differs once their login has changed, or they were suspended. Raises `Refusal`."""
        if name == LOCAL_ADMIN:
            return self._local_admin, self._admin_token.decode()
        principal, directory = Principal(name, Method.CERTIFICATE), self._identity.directory
        directory.refresh(principal, self.time_of_day())
        if not principal.admin:
            raise Refusal(Reason.NOT_AUTHORIZED, f"{name} is not an admin")
        account = directory.accounts[name]
        return principal, f"{account.created} {account.since} {account.password and account.password.id}"

    def certified(self, common_name: str, system_name: str | None) -> Principal:
        """The user of a verified certificate's whole name, or else that of the system in it."""
        directory = self._identity.directory
        name = common_name if common_name in directory.accounts else system_name or common_name
        principal = Principal(name, Method.CERTIFICATE)
        directory.refresh(principal, self.time_of_day())
        return principal

    async def _by_token(self, token: str) -> Principal:
        grant = await self._identity.verifier.verify(token)
        if grant.stays:  # Or the broker that is shown one could use it to get its holder's other tokens.
            raise Refusal(Reason.NOT_AUTHORIZED, "a token for one topic is no login here")
        return Principal.bearing([grant])

    async def _by_password(self, encoded: bytes, address: str) -> Principal:
        try:
            raw_name, _, password = b64decode(encoded, validate=True).partition(b":")
            name = raw_name.decode()
        except ValueError:
            raise Refusal(Reason.NOT_AUTHORIZED, "Basic takes user:password in base64") from None
        logins = self._identity.logins
        password_id = logins.recall(name, password, address) or await logins.check(name, password, address)
        return Principal(name, Method.PASSWORD, password_id=password_id)
