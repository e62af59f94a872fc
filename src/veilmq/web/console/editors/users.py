"""The editor for users."""

from typing import Any

from msgspec.structs import replace

from veilmq.errors import quoted, refused
from veilmq.policy.access.accounts import Account, Status, check_user_name, is_local
from veilmq.policy.access.rights import FILTER_LISTS, NO_RIGHTS
from veilmq.policy.access.roles import Role
from veilmq.policy.filters import written_filter
from veilmq.policy.purposes.spelling import read_rights
from veilmq.web.console.editors.base import (
    LINES_HINT,
    LIST_HINT,
    Editor,
    Field,
    Form,
    lines_in,
    words_in,
)


class Users(Editor[Account]):
    section, noun = "users", "user"
    keys = (Field("name", "Name"),)
    fields = (
        Field(
            "password",
            "New password",
            "Empty keeps the present one, if any. After a preview, type it again.",
            "password",
        ),
        Field("subscribe", "May read", LINES_HINT, "lines"),
        Field("purposes", "May declare these purposes", LIST_HINT),
        Field(
            "default_purpose",
            "Default purpose",
            "For a subscription that declares none. A user's first and only purpose becomes it.",
        ),
        Field("publish", "May publish to", LINES_HINT, "lines"),
        Field("reserve", "May reserve", LINES_HINT, "lines"),
        Field("deny", "Is denied", "These win over all of the above.", "lines"),
        Field(Role.AUDITOR, "Is an auditor", "Reads the rules, reports and audit.", "flag"),
        Field(Role.CONSENT_RECORDER, "Is a consent recorder", "Records and looks up consents.", "flag"),
        Field(
            Role.PRIVACY_OFFICER, "Is a privacy officer", "Does both, and answers subjects' requests.", "flag"
        ),
        Field("admin", "Is an admin", "Can do everything.", "flag"),
        Field(
            "status", "Status", "A suspension can be ended. A revocation is final.", "choice", tuple(Status)
        ),
    )

    def find(self, key: str) -> Account | None:
        return self._policy.directory.accounts.get(key)

    def filled(self, rule: Account) -> Form:
        topics = {name: "\n".join(map(written_filter, getattr(rule.rights, name))) for name in FILTER_LISTS}
        default = rule.rights.implied_purpose or ""
        rest = {"purposes": ", ".join(rule.rights.purposes), "admin": "on" if rule.rights.admin else ""}
        rest |= {role: "on" if role in rule.rights.roles else "" for role in Role}
        return {**topics, **rest, "default_purpose": default, "shown_default": default, "status": rule.status}

    def read(self, form: Form) -> Account:
        account = self.find(self.key(form)) or Account(check_user_name(self.key(form)))
        if (status := form.get("status", Status.ACTIVE)) not in tuple(Status):
            raise refused(f"{quoted(status)} is no status: choose from {', '.join(Status)}")
        rights = account.rights.edited(self._stated(form), self._backend.limits)
        if not is_local(account.name) and rights != NO_RIGHTS:
            raise refused(
                f"{quoted(account.name)} belongs to an outside issuer, whose tokens state its rights"
            )
        return replace(account, rights=rights, status=Status(status))

    async def is_saved(self, form: Form) -> bool:
        users, password = self._backend.identity.users, form.get("password")
        return await super().is_saved(form) and (
            not password or await users.has_password(self.key(form), password)
        )

    def is_final(self, rule: Account) -> bool:
        return rule.status is Status.REVOKED

    async def save(self, rule: Account, form: Form) -> None:
        await self._backend.identity.users.set_all(
            rule.name, self._stated(form), form.get("password"), rule.status
        )

    async def remove(self, rule: Account, form: Form) -> None:
        await self._backend.identity.users.remove(rule.name)

    def _stated(self, form: Form) -> dict[str, Any]:
        earlier = account.rights if (account := self.find(self.key(form))) else NO_RIGHTS
        stated: dict[str, Any] = {name: lines_in(form, name) for name in FILTER_LISTS}
        stated |= {"purposes": words_in(form, "purposes"), "admin": bool(form.get("admin"))}
        stated["roles"] = tuple(role for role in Role if form.get(role))
        # A default that is left as the form showed it is not stated, so it follows the purposes.
        if (default := form.get("default_purpose", "").strip()) != form.get("shown_default", ""):
            stated["default_purpose"] = default
        return read_rights(self._policy, stated, earlier)
