"""Puts an audit entry into words: a title, its details, and what it changed."""

from collections.abc import Mapping
from typing import Any, NamedTuple

from veilmq.audit.reports import Entry
from veilmq.policy.durations import written_duration
from veilmq.web.console.rendering import ending, moment

KINDS = (
    *("binding", "consent", "erasure", "fence", "field", "issuer", "link", "notice", "presubscription"),
    *("purpose", "record", "reservation", "server", "session", "setting", "subject", "template", "token"),
    *("user", "view", "webhook"),
)
_NOT_OF_THE_RULE = {"by", "revision", "password_id", "new_password"}
_LABELS = {
    "allow": "allows",
    "prohibit": "prohibits",
    "subscribe": "may read",
    "publish": "may publish to",
    "reserve": "may reserve",
    "deny": "is denied",
    "max_age": "maximum age",
    "allow_without_reservation": "topics with no reservation are open",
    "acts": "recorded",
}


class Line(NamedTuple):
    label: str
    before: str
    after: str


def title(entry: Entry) -> str:
    if entry.details.get("new_password"):
        return "user saved, with a new password"
    if is_removal(entry):
        return entry.kind.replace(".put", ".removed").replace(".", " ")
    return entry.kind.replace(".put", " saved").replace(".", " ")


def is_removal(entry: Entry) -> bool:
    if entry.kind == "presubscription.put":
        return entry.details.get("purpose", "") is None
    return entry.kind.endswith((".removed", ".retracted"))


def details(entry: Entry) -> dict[str, str]:
    return _worded(entry.details)


def comparison(entry: Entry, earlier: Entry | None) -> list[Line]:
    """Return every field of the rule, as it was before the entry and after it."""
    before: Mapping[str, Any]
    after: Mapping[str, Any]
    if entry.details.keys() & {"before", "after"}:
        shared = {name: one for name, one in entry.details.items() if name not in ("before", "after")}
        before, after = (
            shared | one if (one := entry.details.get(side)) else {} for side in ("before", "after")
        )
    elif is_removal(entry):
        before, after = (earlier or entry).details, {}
    else:
        before, after = earlier.details if earlier and not is_removal(earlier) else {}, entry.details
    old, new = _worded(before), _worded(after)
    lines = [Line(label, old.get(label, ""), new.get(label, "")) for label in old | new]
    if "password_id" in before or "password_id" in after:
        lines.append(_password(before, after))
    return lines


def _password(before: Mapping[str, Any], after: Mapping[str, Any]) -> Line:
    old, new = (
        ("set" if one["password_id"] else "none") if "password_id" in one else "" for one in (before, after)
    )
    is_changed = old == new == "set" and before["password_id"] != after["password_id"]
    return Line("password", old, "changed" if is_changed or after.get("new_password") else new)


def _worded(fields: Mapping[str, Any]) -> dict[str, str]:
    texts = {name: _text(name, value) for name, value in fields.items() if name not in _NOT_OF_THE_RULE}
    return {_LABELS.get(name, name.replace("_", " ")): text for name, text in texts.items() if text}


def _text(name: str, value: Any) -> str:
    match value:
        case bool():
            return "yes" if value else "no"
        case None | "" | []:
            return ""
        case list() if name == "acts":
            return "\n".join(_act(*one) for one in value)
        case list() if any(isinstance(one, dict | list) for one in value):
            return "\n".join(_text(name, one) for one in value)
        case list():
            return ", ".join(_text("", one) for one in value)
        case dict():
            return "; ".join(f"{label}: {text}" for label, text in _worded(value).items())
        case int() | float() if name in ("until", "starts", "ends", "given"):
            return moment(value)
        case str() if name == "until":
            return moment(value)
        case int() | float() if name == "max_age":
            return written_duration(int(value))
        case _:
            return str(value)


def _act(purpose: str, deed: str, until: float | None, source: str | None) -> str:
    end = f" until {ending(until)}" if until else ""
    return f"{deed.capitalize()} {purpose}{end}" + (f" ({source})" if source else "")
