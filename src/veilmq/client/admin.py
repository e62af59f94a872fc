"""The admin API from Python: consent, whom topics are about, and a subject's rights."""

import logging
import os
from datetime import date, datetime
from pathlib import Path
from typing import Any, Self, TypedDict, Unpack

from veilmq.client.api import TIMEOUT, Api
from veilmq.folder import DataFolder, default_path

When = str | date | datetime | None
Rows = list[dict[str, Any]]

log = logging.getLogger("veilmq.client")


class NewNames(TypedDict, total=False):
    """An act on a near miss of a known subject or purpose is refused, unless one of these says it is new."""

    new_subject: bool
    new_purpose: bool


class AdminClient:
    """Each change returns once it is on disk and in force, or raises `Refused` or `Unreachable`."""

    def __init__(self, url: str, token: str, *, timeout: float = TIMEOUT) -> None:
        """`token` is the content of `admin.token`, or an admin's login token."""
        self._call = Api(url, token, log.warning, timeout).call

    @classmethod
    def local(cls, data: str | Path | None = None) -> Self:
        """For the server that runs on this data folder. Default: VEILMQ_DATA, or the usual one."""
        folder = DataFolder(Path(data or os.environ.get("VEILMQ_DATA") or default_path()).expanduser())
        return cls(folder.running_server().http, folder.token())

    def grant(
        self, subject: str, purpose: str, *, until: When = None, source: str = "", **new: Unpack[NewNames]
    ) -> None:
        """A date lasts to the end of that day. It, and a time with no zone, are in UTC."""
        self._act("granted", subject, purpose, until, source, new)

    def withdraw(self, subject: str, purpose: str, *, source: str = "", **new: Unpack[NewNames]) -> None:
        self._act("withdrawn", subject, purpose, None, source, new)

    def object(self, subject: str, purpose: str, *, source: str = "", **new: Unpack[NewNames]) -> None:
        """Like `withdraw`, and recorded as an objection."""
        self._act("objected", subject, purpose, None, source, new)

    def expire(
        self, subject: str, purpose: str, *, at: When = None, source: str = "", **new: Unpack[NewNames]
    ) -> None:
        """Gives a grant an earlier end. Default: now."""
        self._act("expired", subject, purpose, at, source, new)

    def consents(self, subject: str | None = None) -> Rows:
        return list(self._call("GET", "consents", subject=subject))

    def history(self, subject: str) -> Rows:
        return list(self._call("GET", "consents/history", subject=subject))

    def report(
        self,
        *,
        subject: str | None = None,
        reader: str | None = None,
        purpose: str | None = None,
        since: When = None,
        until: When = None,
    ) -> Rows:
        """`since="withdrawal"` counts from the moment when the subject's last withdrawal took effect."""
        query = {
            "subject": subject,
            "reader": reader,
            "purpose": purpose,
            "since": _text(since),
            "until": _text(until),
        }
        return list(self._call("GET", "audit/report", None, **query))

    def export(self, subject: str) -> dict[str, Any]:
        return dict(self._call("GET", "subjects/export", subject=subject))

    def erase(
        self, subject: str, *, keep_rules: bool = False, keep_closed: bool = False, new_subject: bool = False
    ) -> dict[str, Any]:
        """Gives the receipt. Its `failures` say what is left undone at a remote broker."""
        body = {
            "subject": subject,
            "keep_rules": keep_rules,
            "keep_closed": keep_closed,
            "new_subject": new_subject,
        }
        return dict(self._call("POST", "subjects/erase", body))

    def leftovers(self) -> Rows:
        """The rules, users and sessions that still hold an erased id, each with `id` and `what`."""
        return list(self._call("GET", "subjects/leftovers"))

    def dismiss_leftover(self, leftover_id: str) -> None:
        """Takes it off the list, and leaves the rule, user or session as it is."""
        self._call("DELETE", "subjects/leftovers", id=leftover_id)

    def bind(
        self, subject: str, filter: str, *, starts: When = None, until: When = None, new_subject: bool = False
    ) -> dict[str, Any]:
        """Gives the binding. Its `cut_off` lists the subscriptions that no longer get some topics."""
        body = {
            "subject": subject,
            "filter": filter,
            "starts": _text(starts),
            "until": _text(until),
            "new_subject": new_subject,
        }
        return dict(self._call("PUT", "subjects/bindings", body))

    def unbind(self, subject: str, filter: str, *, retract: bool = False) -> None:
        """What was published under the binding keeps its subject, unless it is retracted as a mistake."""
        self._call("DELETE", "subjects/bindings", subject=subject, filter=filter, retract=str(retract))

    def add_template(self, template: str) -> None:
        """A template, such as `fleet/{subject}/#`, reads each topic's subject from one of its levels."""
        self._call("PUT", "subjects/templates", {"template": template})

    def remove_template(self, template: str, *, retract: bool = False) -> None:
        """What was published under the template keeps its subject, unless it is retracted as a mistake."""
        self._call("DELETE", "subjects/templates", template=template, retract=str(retract))

    def remove_view(self, filter: str, purpose: str, *, retract: bool = False) -> None:
        """The view goes on holding for what was published under it, unless it is retracted as a mistake."""
        self._call("DELETE", "views", filter=filter, purpose=purpose, retract=str(retract))

    def sessions(self, search: str = "", *, limit: int = 100) -> Rows:
        """The embedded broker's sessions, with the longest queue first."""
        return list(self._call("GET", "sessions", search=search, limit=str(limit))["sessions"])

    def end_session(self, client_id: str) -> dict[str, Any]:
        """Disconnects the client, and deletes its subscriptions and its queue. Gives what it held."""
        return dict(self._call("DELETE", "sessions", client_id=client_id))

    def _act(self, act: str, subject: str, purpose: str, until: When, source: str, new: NewNames) -> None:
        body = {"act": act, "subject": subject, "purpose": purpose, "until": _text(until), "source": source}
        self._call("POST", "consents", {**new, **body})


def _text(when: When) -> str | None:
    return when.isoformat() if isinstance(when, date) else when
