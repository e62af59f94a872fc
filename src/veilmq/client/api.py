"""The admin API from Python: plain calls for the command line, and `AdminClient` for applications."""

import json
import logging
import os
from base64 import b64encode
from collections.abc import Callable, Iterator, Mapping, Sequence
from copy import copy
from datetime import date, datetime
from pathlib import Path
from typing import TYPE_CHECKING, Any, Self, TypedDict, Unpack
from urllib.parse import unquote, urlencode, urlsplit

from veilmq.client import audit_export
from veilmq.errors import Refused, SettingsError, Unreachable
from veilmq.folder import DataFolder, default_path

if TYPE_CHECKING:
    from ssl import SSLContext

TIMEOUT = 600
"""An erasure may have to rewrite the files."""
PIECE = 1 << 16


class Api:
    def __init__(
        self,
        url: str,
        token: str,
        warn: Callable[[str], object],
        timeout: float = TIMEOUT,
        *,
        ca_file: str | Path | None = None,
        fingerprint: str = "",
    ) -> None:
        self._url = urlsplit(url)
        if self._url.scheme not in ("http", "https") or self._url.username is not None:
            raise SettingsError(
                "write the URL as http://HOST:PORT, or with https, and with no password in it"
            )
        self._headers = {"Authorization": f"Bearer {token.strip()}", "Content-Type": "application/json"}
        self._warn = warn
        self._timeout = timeout
        self._tls = _tls_context(ca_file, fingerprint) if ca_file or fingerprint else None

    @classmethod
    def local(cls, folder: DataFolder, warn: Callable[[str], object]) -> Self:
        server = folder.running_server()
        return cls(server.http, folder.token(), warn, fingerprint=server.fingerprint)

    @classmethod
    def from_environment(cls, warn: Callable[[str], object]) -> Self:
        from veilmq.fetching import check_url

        url, token = os.environ.get("VEILMQ_URL"), os.environ.get("VEILMQ_TOKEN")
        if not (url and token):
            raise SettingsError("set both VEILMQ_URL and VEILMQ_TOKEN. An admin issues the token")
        if not (token.isascii() and token.strip().isprintable()):
            raise SettingsError("VEILMQ_TOKEN must hold the token alone, on one line")
        return cls(check_url(url), token, warn, ca_file=os.environ.get("VEILMQ_CA_FILE"))

    def call(self, method: str, path: str, body: object = None, /, **query: str | None) -> Any:
        content = b"".join(self.stream(method, path, body, **query))
        try:
            return json.loads(content) if content else None
        except ValueError as error:
            raise self._unreachable(error) from None

    def stream(self, method: str, path: str, body: object = None, /, **query: str | None) -> Iterator[bytes]:
        """Yields the answer's first line, and then the rest in pieces."""
        from urllib.error import URLError
        from urllib.request import Request  # These imports are slow, and `--help` does not need them.

        from veilmq.fetching import FAILURES, send

        given = {name: value for name, value in query.items() if value is not None}
        route = path if path.startswith("/") else f"/v1/{path}"  # The authority's routes are Arrowhead's.
        target = f"{self._url.path.rstrip('/')}{route}?{urlencode(given, errors='replace')}"
        url = f"{self._url.scheme}://{self._url.netloc}{target}"
        data = None if body is None else json.dumps(body).encode()
        try:
            asked = Request(url, data, self._headers, method=method)
            # A proxy that the environment names must not see the admin token.
            with send(asked, self._timeout, self._tls, use_proxy=False) as response:
                if response.status >= 400:
                    answer = json.loads(response.read() or "null")
                    raise Refused(
                        (answer.get("error") or answer["errorMessage"]) if answer else response.reason
                    )
                if first := response.readline():
                    yield first
                yield from iter(lambda: response.read(PIECE), b"")
        except FAILURES as error:
            raise self._unreachable(error.reason if isinstance(error, URLError) else error) from None
        for warning in response.headers.get_all("Veilmq-Warning", []):
            self._warn(unquote(warning))

    def _unreachable(self, cause: object) -> Unreachable:
        return Unreachable(f"the server at {self._url.geturl()} did not answer ({cause}): see its log")


def _tls_context(ca_file: str | Path | None, fingerprint: str) -> "SSLContext":
    from veilmq.client.api_tls import context_trusting, pinned_context

    return context_trusting(Path(ca_file).expanduser()) if ca_file else pinned_context(fingerprint)


When = str | date | datetime | None
Rows = list[dict[str, Any]]

log = logging.getLogger("veilmq.client")


class NewNames(TypedDict, total=False):
    """These flags confirm that a subject or purpose which resembles a known one is really new."""

    new_subject: bool
    new_purpose: bool


class ViewEffects(TypedDict, total=False):
    """What a view does, as in `veilmq view add`."""

    keep: Sequence[str]
    drop: Sequence[str]
    round: dict[str, int]
    round_time: dict[str, str]
    pseudonymise: Sequence[str]
    pseudonymise_levels: Sequence[int]
    every: float
    format: str


class _Previewed(Exception):
    pass


class AdminClient:
    """Each change returns once it is on disk and in force, or raises `Refused` or `Unreachable`."""

    def __init__(
        self, url: str, token: str, *, timeout: float = TIMEOUT, ca_file: str | Path | None = None
    ) -> None:
        """`token` is the content of `admin.token`, or the login token of an admin or a user with a role.

        The server's certificate is checked against the CA in `ca_file`, or else against the system's.
        """
        self._use(Api(url, token, log.warning, timeout, ca_file=ca_file))

    @classmethod
    def local(cls, data: str | Path | None = None) -> Self:
        """Connects to the server on this data folder. Default: VEILMQ_DATA, or the usual folder."""
        folder = DataFolder(Path(data or os.environ.get("VEILMQ_DATA") or default_path()).expanduser())
        return cls.over(Api.local(folder, log.warning))

    @classmethod
    def over(cls, api: Api) -> Self:
        client = cls.__new__(cls)
        client._use(api)
        return client

    def preview(self, action: Callable[[Self], Any]) -> dict[str, Any]:
        """Says whom a change would affect, and changes nothing: `preview(lambda one: one.withdraw(…))`."""

        def stop(method: str, path: str, body: Any = None, /, **query: str | None) -> Any:
            raise _Previewed(self._call(method, path, body, **query, dry_run="true"))

        trial = copy(self)
        trial._call = stop
        try:
            action(trial)
        except _Previewed as previewed:
            return dict(previewed.args[0])
        raise SettingsError("the action made no call on the client that it was given")

    def grant(
        self,
        subject: str,
        purpose: str,
        *,
        until: When = None,
        source: str = "",
        notice: int | None = None,
        given: When = None,
        **new: Unpack[NewNames],
    ) -> None:
        """Records consent. `until` is in UTC unless it has a zone, and a date includes that day.

        `notice` is the version that was shown, by default the latest. `given` is evidence only.
        """
        stated = {"notice": notice, "given": _text(given)}
        evidence = {name: value for name, value in stated.items() if value is not None}
        self._act("granted", subject, purpose, until, source, {**new, **evidence})

    def add_notice(
        self, purpose: str, text: str, *, language: str = "en", requires_new_consent: bool = False
    ) -> dict[str, Any]:
        """Adds a version of a purpose's notice, or a translation if the latest lacks this language."""
        body = {
            "path": purpose,
            "text": text,
            "language": language,
            "requires_new_consent": requires_new_consent,
        }
        return dict(self._call("POST", "purposes/notices", body))

    def notices(self, purpose: str | None = None) -> Rows:
        return list(self._call("GET", "purposes/notices", path=purpose))

    def restrict(self, subject: str, *, new_subject: bool = False) -> None:
        """Withholds everything about a subject, except for vital interests and legal obligations."""
        self._call("PUT", "subjects/restrictions", {"subject": subject, "new_subject": new_subject})

    def unrestrict(self, subject: str) -> None:
        self._call("DELETE", "subjects/restrictions", subject=subject)

    def restrictions(self) -> Rows:
        return list(self._call("GET", "subjects/restrictions"))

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
        query = {"subject": subject, "reader": reader, "purpose": purpose}
        return list(self._call("GET", "audit/report", since=_text(since), until=_text(until), **query))

    def export_audit(
        self, file: str | Path, *, names: Sequence[str] = (), progress: audit_export.Progress | None = None
    ) -> int:
        """Writes the signed audit to a file, and returns its number of entries. It may name only `names`."""
        pieces = self._api.stream("POST", "audit/export", {"names": names})
        return audit_export.save(pieces, Path(file), progress)

    def audit_public_key(self) -> str:
        """The key that verifies the audit's exports, as PEM."""
        return str(self._call("GET", "audit/public-key")["public_key"])

    def rotate_audit_key(self) -> str:
        """Replaces the audit's signing key, and returns the new public key."""
        return str(self._call("POST", "audit/rotate-key")["public_key"])

    def export(self, subject: str, *, with_messages: bool = False) -> dict[str, Any]:
        return dict(self._call("GET", "subjects/export", subject=subject, with_messages=str(with_messages)))

    def erase(
        self, subject: str, *, keep_rules: bool = False, keep_closed: bool = False, new_subject: bool = False
    ) -> dict[str, Any]:
        """Erases a subject, and returns the receipt. Its `failures` list what a remote broker kept."""
        options = {"keep_rules": keep_rules, "keep_closed": keep_closed, "new_subject": new_subject}
        return dict(self._call("POST", "subjects/erase", {"subject": subject, **options}))

    def receipt(self, reference: str) -> dict[str, Any]:
        """An erasure's `recipients`, each with the time at which it `confirmed`, or None."""
        return dict(self._call("GET", "erasures/receipt", reference=reference))

    def add_webhook(
        self, url: str, *, reader: str | None = None, on: Sequence[str] = (), ca: str | None = None
    ) -> dict[str, Any]:
        """Returns its `id`, and its `secret`, which is not shown again. `ca` is PEM text."""
        return dict(self._call("POST", "webhooks", {"url": url, "reader": reader, "events": on, "ca": ca}))

    def webhooks(self) -> Rows:
        return list(self._call("GET", "webhooks"))

    def remove_webhook(self, webhook: str) -> None:
        self._call("DELETE", "webhooks", webhook=webhook)

    def leftovers(self) -> Rows:
        """The rules, users and sessions that still hold an erased id, each with `id` and `what`."""
        return list(self._call("GET", "subjects/leftovers"))

    def dismiss_leftover(self, leftover_id: str) -> None:
        """Removes a leftover from the list, and leaves the rule, user or session as it is."""
        self._call("DELETE", "subjects/leftovers", id=leftover_id)

    def bind(
        self,
        subject: str,
        filter: str | None = None,
        *,
        device: str | None = None,
        starts: When = None,
        until: When = None,
        new_subject: bool = False,
    ) -> dict[str, Any]:
        """Binds topics or a device to a subject."""
        period = {"starts": _text(starts), "until": _text(until)}
        body = {"subject": subject, "filter": filter, "device": device, "new_subject": new_subject, **period}
        return dict(self._call("PUT", "subjects/bindings", body))

    def unbind(
        self, subject: str, filter: str | None = None, *, device: str | None = None, retract: bool = False
    ) -> None:
        """Ends a binding. Earlier messages keep their subject, unless `retract` is set."""
        bound = {"filter": filter, "device": device}
        self._call("DELETE", "subjects/bindings", subject=subject, retract=str(retract), **bound)

    def bindings(self) -> Rows:
        return list(self._call("GET", "subjects/bindings"))

    def handover(
        self,
        subject: str,
        *,
        to: str | None = None,
        vacant: bool = False,
        filters: Sequence[str] = (),
        devices: Sequence[str] = (),
        at: When = None,
        new_subject: bool = False,
    ) -> dict[str, Any]:
        """Moves a subject's bindings, or those chosen, to another subject or to nobody, in one step."""
        body = {"subject": subject, "to": to, "vacant": vacant, "at": _text(at), "new_subject": new_subject}
        return dict(self._call("POST", "subjects/handover", {**body, "filters": filters, "devices": devices}))

    def import_bindings(self, csv: str, *, sync: bool = False, dry_run: bool = False) -> dict[str, Any]:
        """Binds all that the text of a CSV file lists, or nothing. `sync` ends the bindings that it lacks."""
        return dict(self._call("POST", "subjects/import", {"csv": csv, "sync": sync, "dry_run": dry_run}))

    def import_users(
        self,
        *,
        mosquitto_passwords: str | None = None,
        mosquitto_acl: str | None = None,
        mosquitto_dynsec: str | None = None,
        dry_run: bool = False,
    ) -> dict[str, Any]:
        """Imports all the users in the text of Mosquitto's files, or none."""
        files = {"mosquitto_passwords": mosquitto_passwords, "mosquitto_acl": mosquitto_acl}
        body = {**files, "mosquitto_dynsec": mosquitto_dynsec, "dry_run": dry_run}
        return dict(self._call("POST", "users/import", body))

    def add_field(self, filter: str, *, id: str, each: str | None = None) -> dict[str, Any]:
        """Reads a device's id from payloads. With `each`, every record of that array has its own."""
        return dict(self._call("PUT", "subjects/fields", {"filter": filter, "id": id, "each": each}))

    def remove_field(self, filter: str, *, retract: bool = False) -> None:
        """Removes such a rule. Earlier messages keep their subjects, unless `retract` is set."""
        self._call("DELETE", "subjects/fields", filter=filter, retract=str(retract))

    def pseudonyms(self, subject: str, *, reader: str) -> Rows:
        """The pseudonyms by which a reader knows a subject. The audit records the call."""
        return list(self._call("POST", "subjects/pseudonyms", {"subject": subject, "reader": reader}))

    def add_reservation(
        self,
        filter: str,
        *,
        allow: Sequence[str] = (),
        prohibit: Sequence[str] = (),
        max_age: str | None = None,
    ) -> None:
        """Adds a reservation, or replaces the one on this filter. `max_age` is a duration such as `30d`."""
        body = {"filter": filter, "allow": allow, "prohibit": prohibit, "max_age": max_age}
        self._call("PUT", "reservations", body)

    def add_view(self, filter: str, purpose: str, **effects: Unpack[ViewEffects]) -> None:
        """Adds a view, or replaces the one for this filter and purpose."""
        self._call("PUT", "views", {"filter": filter, "purpose": purpose, **effects})

    def explain(
        self,
        topic: str,
        *,
        purpose: str | None = None,
        user: str | None = None,
        client_id: str = "",
        payload: str | bytes | None = None,
    ) -> dict[str, Any]:
        """Says whether a message would reach a reader now. With `payload`, it also says what would arrive."""
        question = {"topic": topic, "purpose": purpose, "user": user, "client_id": client_id}
        if payload is None:
            return dict(self._call("GET", "explain", **question))
        raw = payload.encode() if isinstance(payload, str) else payload
        return dict(self._call("POST", "explain", {**question, "payload_base64": b64encode(raw).decode()}))

    def add_template(self, template: str) -> None:
        """A template, such as `fleet/{subject}/#`, reads each topic's subject from one of its levels."""
        self._call("PUT", "subjects/templates", {"template": template})

    def remove_template(self, template: str, *, retract: bool = False) -> None:
        """Removes a template. Earlier messages keep their subject, unless `retract` is set."""
        self._call("DELETE", "subjects/templates", template=template, retract=str(retract))

    def remove_view(self, filter: str, purpose: str, *, retract: bool = False) -> None:
        """Removes a view. It still applies to earlier messages, unless `retract` is set."""
        self._call("DELETE", "views", filter=filter, purpose=purpose, retract=str(retract))

    def add_issuer(self, url: str, *, audience: str | None = None, ca: str | None = None) -> None:
        """Trusts an OpenID Connect provider, whose keys are found by discovery. `ca` is PEM text."""
        self._call("PUT", "issuers", {"name": url, "audience": audience, "ca": ca})

    def add_issuer_role(
        self,
        issuer: str,
        role: str,
        *,
        claim: str,
        publish: Sequence[str] = (),
        subscribe: Sequence[str] = (),
        purposes: Sequence[str] = (),
    ) -> None:
        """Gives rights to the issuer's tokens that have the role in this claim."""
        rights = {"publish": publish, "subscribe": subscribe, "purposes": purposes}
        self._call("PUT", "issuers/roles", {"issuer": issuer, "claim": claim, "role": role, **rights})

    def remove_issuer_role(self, issuer: str, role: str, *, claim: str) -> None:
        self._call("DELETE", "issuers/roles", issuer=issuer, claim=claim, role=role)

    def ropa(self) -> dict[str, Any]:
        """The record of processing activities."""
        return dict(json.loads(self.ropa_document("json")))

    def ropa_document(self, format: str = "html") -> str:
        """The record of processing activities, as the text of an `html`, `csv` or `json` file."""
        return b"".join(self._api.stream("GET", "reports/ropa", format=format)).decode()

    def discovery(self) -> dict[str, Any]:
        """The last result of `veilmq discover`. Raises `Refused` if there is none."""
        return dict(self._call("GET", "discovery"))

    def sessions(self, search: str = "", *, limit: int = 100) -> Rows:
        """The embedded broker's sessions, with the longest queue first."""
        return list(self._call("GET", "sessions", search=search, limit=str(limit))["sessions"])

    def end_session(self, client_id: str) -> dict[str, Any]:
        """Disconnects the client, and deletes its subscriptions and its queue. Returns what it held."""
        return dict(self._call("DELETE", "sessions", client_id=client_id))

    def _use(self, api: Api) -> None:
        self._api = api
        self._call: Callable[..., Any] = api.call

    def _act(
        self, act: str, subject: str, purpose: str, until: When, source: str, new: Mapping[str, Any]
    ) -> None:
        body = {"act": act, "subject": subject, "purpose": purpose, "until": _text(until), "source": source}
        self._call("POST", "consents", {**new, **body})


def _text(when: When) -> str | None:
    return when.isoformat() if isinstance(when, date) else when
