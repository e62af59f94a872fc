"""Authenticates HTTP callers by token, password or client certificate."""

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
"""The name of a caller who has the data folder's admin token. No user or issuer can have it."""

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
        self.local_admin = Principal(LOCAL_ADMIN, Method.TOKEN)
        self.local_admin.assume([Rights(admin=True)])

    async def identify(self, authorization: str, address: str) -> Principal:
        """Authenticate an `Authorization` header, or raise `Refusal`. Even an open server needs one."""
        scheme, _, credential = authorization.partition(" ")
        scheme, given = scheme.lower(), credential.strip().encode(errors="replace")
        if scheme == "bearer" and compare_digest(given, self._admin_token):
            return self.local_admin
        if scheme == "bearer" and looks_like_token(given):
            principal = await self._by_token(given.decode())
        elif scheme == "basic":
            principal = await self._by_password(given, address)
        else:
            raise Refusal(Reason.NOT_AUTHORIZED, _NO_CREDENTIAL)
        self._identity.directory.refresh(principal, self.time_of_day())
        return principal

    def console_user(self, name: str) -> tuple[Principal, str]:
        """Return an admin or a user with a role, and a fingerprint of their login, or raise `Refusal`.

        The fingerprint changes with a new password or a suspension, which ends their console sessions.
        """
        if name == LOCAL_ADMIN:
            return self.local_admin, self._admin_token.decode()
        principal, directory = Principal(name, Method.CERTIFICATE), self._identity.directory
        directory.refresh(principal, self.time_of_day())
        if not (principal.admin or principal.roles):
            raise Refusal(Reason.NOT_AUTHORIZED, f"{name} is not an admin, and has no role")
        account = directory.accounts[name]
        return principal, f"{account.created} {account.since} {account.password and account.password.id}"

    def certified(self, common_name: str, system_name: str | None) -> Principal:
        """Return the user named by a certificate's common name, or else by the system name in it."""
        directory = self._identity.directory
        name = common_name if common_name in directory.accounts else system_name or common_name
        principal = Principal(name, Method.CERTIFICATE)
        directory.refresh(principal, self.time_of_day())
        return principal

    async def _by_token(self, token: str) -> Principal:
        grant = await self._identity.verifier.verify(token)
        if grant.stays:  # Otherwise a broker could use a client's token to get that client's other tokens.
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
