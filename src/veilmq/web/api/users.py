"""The routes for users and their rights."""

import asyncio
from typing import Any

from fastapi import APIRouter, Response
from msgspec.structs import asdict
from pydantic import Field

from veilmq.identity.mosquitto.files import MosquittoFiles
from veilmq.pacing import sorted_in_runs
from veilmq.policy.access.accounts import ANONYMOUS, IMPORTED_PATTERNS, Account, Status
from veilmq.policy.access.rights import NO_RIGHTS, Action, Rights
from veilmq.policy.purposes.spelling import read_rights
from veilmq.web.common import Backend, Body, json_list_response, warn_of_purposes


class Topics(Body):
    publish: tuple[str, ...] = ()
    subscribe: tuple[str, ...] = ()
    reserve: tuple[str, ...] = ()
    deny: tuple[str, ...] = ()
    purposes: tuple[str, ...] = ()


class RestrictionBody(Body):
    action: Action
    filter: str
    unless: tuple[str, ...] = ()


class RightsBody(Topics):
    restrictions: tuple[RestrictionBody, ...] = Field(
        default=(), description="Each denies one action on a filter, and spares the filters in `unless`."
    )
    client_id: str = Field(default="", description="If set, the user can connect only with this client id.")
    admin: bool = False
    roles: tuple[str, ...] = Field(
        default=(), description="Any of `auditor`, `consent-recorder` and `privacy-officer`."
    )
    default_purpose: str | None = Field(
        default=None, description="For a subscription that declares none. Empty clears it, and null keeps it."
    )

    def stated(self) -> dict[str, Any]:
        return self.model_dump(include=set(RightsBody.model_fields), exclude_unset=True)


class UserBody(RightsBody):
    name: str
    password: str | None = Field(default=None, repr=False)


class User(RightsBody):
    name: str
    status: Status
    has_password: bool


class StatusBody(Body):
    name: str
    status: Status


class ImportBody(Body):
    mosquitto_passwords: str | None = Field(default=None, repr=False)
    mosquitto_acl: str | None = None
    mosquitto_dynsec: str | None = Field(default=None, repr=False)
    dry_run: bool = False


class Imported(Body):
    added: int
    changed: int
    notes: list[str]


def _shown(account: Account) -> dict[str, Any]:
    rights = {name: getattr(account.rights, name) for name in RightsBody.model_fields}
    rights["default_purpose"] = account.rights.implied_purpose
    rights["restrictions"] = [asdict(one) for one in account.rights.restrictions]
    return {"name": account.name, "status": account.status, "has_password": bool(account.password), **rights}


def routes(backend: Backend) -> APIRouter:
    router, users, directory = APIRouter(prefix="/v1/users"), backend.identity.users, backend.policy.directory

    def stated(body: UserBody) -> dict[str, Any]:
        earlier = directory.accounts.get(body.name)
        return read_rights(backend.policy, body.stated(), earlier.rights if earlier else NO_RIGHTS)

    @router.get("", response_model=list[User])
    async def list_users(name: str | None = None) -> Response:
        """List all users, or only the one called `name`."""
        present = directory.accounts
        found = list(present.values()) if name is None else list(filter(None, [present.get(name)]))
        in_order = await asyncio.to_thread(sorted_in_runs, found, lambda account: account.name)
        return await json_list_response(_shown(one) for one in in_order if one.name != IMPORTED_PATTERNS)

    @router.put("")
    async def put_user(body: UserBody, response: Response) -> User:
        """Add a user, or replace all of a user's rights.

        The password and the default purpose are kept unless the body sets them.
        """
        warn_of_purposes(response, backend.policy, body.purposes)
        return User(**_shown(await users.put(body.name, Rights(**stated(body)), body.password)))

    @router.patch("")
    async def edit_user(body: UserBody, response: Response) -> User:
        """Change only those of a user's fields that the body names."""
        warn_of_purposes(response, backend.policy, body.purposes)
        return User(**_shown(await users.edit(body.name, stated(body), body.password)))

    @router.put("/status")
    async def set_status(body: StatusBody) -> User:
        """Suspend, resume or revoke a user. Name an outside issuer's user as `<issuer>:<name>`."""
        return User(**_shown(await users.set_status(body.name, body.status)))

    @router.delete("", status_code=204)
    async def remove_user(name: str) -> None:
        """Delete a user and revoke their tokens. Their messages stay, and the name can be used again."""
        await users.remove(name)

    @router.post("/import")
    async def import_users(body: ImportBody) -> Imported:
        """Import users from the text of Mosquitto's files. If any line is invalid, nothing is imported."""
        texts = body.mosquitto_passwords, body.mosquitto_acl, body.mosquitto_dynsec
        files = await asyncio.to_thread(MosquittoFiles, *texts, backend.limits)
        present = set(directory.accounts)
        names = {account.name for account in await users.import_mosquitto(files, dry_run=body.dry_run)}
        if ANONYMOUS in names and not directory.honours_imported_guests:
            files.findings.note(
                "the anonymous rules apply only with allow_anonymous = true and no [anonymous]"
            )
        return Imported(added=len(names - present), changed=len(names & present), notes=files.findings.notes)

    return router
