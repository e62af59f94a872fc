"""`Links` issues and verifies the signed links to a subject's own consent page.

A link holds the subject's random id and not their name. It is signed with their own key, so it fits nobody
else, and ends with their erasure.
"""

import hmac
import struct
from base64 import urlsafe_b64decode, urlsafe_b64encode
from math import inf

from sqlalchemy import Connection, select

from veilmq.admin.context import AdminContext
from veilmq.audit.chain import Draft
from veilmq.audit.service import AuditedStore
from veilmq.dates import format_time
from veilmq.errors import NotFound, quoted, refused
from veilmq.store import schema
from veilmq.store.tables import login_tokens, subjects

VERSION = 2
USUAL_LIFETIME, LONGEST_LIFETIME = 7 * 86_400, 90 * 86_400

_TERMS = struct.Struct("!Bqdddx")
"""The version, the subject's random id, their last revocation, and the end by each of the two clocks."""
_FIRST_TERMS = struct.Struct("!Bqdd")
"""Version 1: the version, the subject's random id, and when the link was made and ends."""
_SIGNATURE_BYTES = 23


class Links:
    def __init__(self, context: AdminContext, store: AuditedStore) -> None:
        self._context = context
        self._store = store

    async def issue(self, subject: str, lifetime: float, by: str) -> tuple[str, float]:
        """Returns the link's token and its expiry time."""
        self._context.check_subject(subject)
        if not 0 < lifetime <= LONGEST_LIFETIME:
            raise refused(f"give the link a lifetime above 0, of at most {LONGEST_LIFETIME // 86_400} days")

        def sign(connection: Connection) -> tuple[str, float]:
            own, now = subjects.ensure(connection, [subject])[subject], self._context.policy.time_of_day()
            draft = Draft("link.issued", {"by": by, "until": format_time(now + lifetime)}, own)
            self._store.note(connection, draft)
            revoked = login_tokens.until(connection, _revocation(own.ref))
            steady = self._context.policy.steady_time()
            terms = _TERMS.pack(VERSION, own.ref, revoked, now + lifetime, steady + lifetime)
            return urlsafe_b64encode(terms + _signature(terms, own.key)).decode(), now + lifetime

        async with self._context.lock:  # An erasure takes this lock too.
            if self._context.policy.subjects.is_erased(subject):
                raise refused(
                    f"{quoted(subject)} was erased, and a link would store the id again: "
                    "if they have come back, record their grant or bind their topics first"
                )
            return await self._store.write(sign)

    async def revoke(self, subject: str, by: str) -> None:
        """Revokes every link that has been issued to the subject so far."""

        def void(connection: Connection) -> bool:
            if own := subjects.find(connection, [subject]).get(subject):
                last = login_tokens.until(connection, _revocation(own.ref)) - LONGEST_LIFETIME
                now = max(self._context.policy.time_of_day(), last + 1)
                login_tokens.add(connection, _revocation(own.ref), now, LONGEST_LIFETIME)
                self._store.note(connection, Draft("link.revoked", {"by": by}, own))
            return own is not None

        if not await self._store.write(void):
            raise NotFound(f"there is no record of {quoted(subject)}: check the spelling")

    async def subject_of(self, token: str) -> str | None:
        try:
            raw = urlsafe_b64decode(token)
            if raw.startswith(b"\1"):
                _, ref, made, ends = _FIRST_TERMS.unpack(terms := raw[: _FIRST_TERMS.size])
                revoked, steady_end = made + LONGEST_LIFETIME, inf
            else:
                _, ref, revoked, ends, steady_end = _TERMS.unpack(terms := raw[: _TERMS.size])
        except (ValueError, struct.error):
            return None

        def check(connection: Connection) -> str | None:
            row = connection.execute(select(schema.subjects).where(schema.subjects.c.ref == ref)).first()
            if not row or not hmac.compare_digest(raw[len(terms) :], _signature(terms, row.key)):
                return None
            return row.name if revoked >= login_tokens.until(connection, _revocation(ref)) else None

        policy = self._context.policy
        is_current = raw[0] <= VERSION and policy.time_of_day() < ends and policy.steady_time() < steady_end
        return await self._store.read(check) if is_current else None


def _signature(terms: bytes, key: str) -> bytes:
    return hmac.digest(bytes.fromhex(key), b"veilmq subject link" + terms, "sha256")[:_SIGNATURE_BYTES]


def _revocation(ref: int) -> str:
    return f"revoked links {ref}"
