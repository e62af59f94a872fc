"""This module writes a policy file for what a survey found. Each new rule is a comment until it is chosen."""

import tomllib
from collections.abc import Iterator, Sequence
from itertools import islice
from json import dumps
from typing import Any

from veilmq.discovery.payloads import BARE
from veilmq.discovery.result import MAP, Group
from veilmq.discovery.shapes import Kind
from veilmq.policy.consent.templates import SUBJECT, Templates, template_filter
from veilmq.policy.consent.unassigned import is_directory
from veilmq.policy.filters import read_filter, written_filter
from veilmq.policy.payloads.formats import JSON, SPARKPLUG
from veilmq.policy.views.view import MAX_FIELDS

MAX_TEMPLATES = 100
NO_RULES = "version = 1\ntemplates = []\n"
OWN, OUTSIDE = "operations", "research"

_HEAD = """\
## A policy file from `veilmq discover`. Lines with ## explain, and lines with one # are suggested rules.
##
## `veilmq policy apply` REPLACES all templates, subject fields, purposes, reservations and views with
## those in the file. A rule that the file lacks is removed. Users, bindings and consents stay as they are.
## {basis}
##
## As it stands, the file adds no rule. Take the # off the rules that you want. Then run
## `veilmq policy apply FILE --dry-run`, which lists each change and each subscription that it affects.
## The marks are guesses, and a topic that was silent is missing. Check them against what you know.

version = 1

## A template reads from a topic level whom a message is about. Its topics then need that subject's consent,
## or another legal basis. If the level is a device's id and not a person's, use `veilmq subject import`."""
_WITH_RULES = "The server's rules are copied below. A rule that is added later would be removed."
_WITHOUT_RULES = "No server was running, so its rules are missing. Add those from `veilmq policy export`."
_PURPOSES = {OWN: "legitimate-interests", OUTSIDE: "consent"}
_PURPOSE_ADVICE = f"""
## The suggestions use two purposes: {OWN} for your own readers, and {OUTSIDE} for those who get less.
## Rename them, and check their legal bases. A reservation cuts off each reader that has none of its purposes.
## So first give one to each present reader, and to each device that takes commands:
## `veilmq user edit NAME --purpose PURPOSE --default-purpose PURPOSE`."""


def suggest(groups: Sequence[Group], exported: str | None) -> str:
    """`exported` is the policy file of the running server, if there is one."""
    present = tomllib.loads(exported or NO_RULES)
    lines = [_HEAD.format(basis=_WITH_RULES if exported else _WITHOUT_RULES), "templates = ["]
    lines += [f"  {_toml(one)}," for one in present["templates"]]
    lines += [
        f"#  {_toml(one)},"
        for one in islice(suggested_templates(groups, present["templates"]), MAX_TEMPLATES)
    ]
    lines.append("]")
    tables = (exported or "").split("\n[[")[1:]
    lines += [f"\n[[{table.rstrip()}" for table in tables if not table.startswith("users]]")]
    lines.append(_PURPOSE_ADVICE)
    for path, basis in _PURPOSES.items():
        if all(one["path"] != path for one in present.get("purposes", ())):
            lines += _commented("purposes", {"path": path, "basis": basis})
    sections = "subject_fields", "reservations"
    taken = {(section, one["filter"]) for section in sections for one in present.get(section, ())}
    taken |= {("views", one["filter"]) for one in present.get("views", ()) if one["purpose"] == OUTSIDE}
    for group in groups:
        lines += _description(group)
        topic_filter = written_filter(group.filter)
        for section, table in suggested_rules(group):
            if (section, topic_filter) not in taken:
                taken.add((section, topic_filter))
                lines += _commented(section, {"filter": topic_filter, **table})
    return "\n".join([*lines, ""])


def suggested_templates(groups: Sequence[Group], present: list[str]) -> Iterator[str]:
    chosen = list(map(read_filter, present))
    for group in groups:
        before, wildcard, _ = group.filter.partition("/+")
        is_personal = any(field.looks_like for field in group.fields) and group.records is None
        if wildcard and is_personal and group.product in (None, "OwnTracks") and not before.startswith("+"):
            template = f"{before}/{SUBJECT}/#"
            if not Templates(chosen).overlapping(template_filter(template)):
                chosen.append(template)
                yield written_filter(template)


def _description(group: Group) -> Iterator[str]:
    product = f" from {group.product}" if group.product else ""
    yield f"\n## {group.filter}: {group.format}{product}; topics: {group.topics}"
    for field in group.fields:
        if field.looks_like:
            yield f"##   {field.path} looks like: {field.looks_like}"
        if field.type == MAP:
            yield f"##   The keys of {field.path} are values, so a view can only keep or drop it whole."
    if is_directory(group.filter):
        yield "##   This lists everybody's devices. Allow it only to purposes that need no consent."
    elif "+" in group.filter and group.product not in (None, "OwnTracks"):
        yield "##   Say whose devices these are with `veilmq subject import`."
    if _device_field(group):
        yield "##   With the subject field, bind each device: `veilmq subject bind SUBJECT --device ID`."


def suggested_rules(group: Group) -> Iterator[tuple[str, dict[str, Any]]]:
    """The outside purpose is allowed only together with a view on the same filter."""
    if field := _device_field(group):
        yield "subject_fields", field
    view = _view(group)
    if view:
        yield "views", view
    yield "reservations", {"allow": [OWN, OUTSIDE] if view else [OWN]}


def _device_field(group: Group) -> dict[str, str] | None:
    """Returns a subject field, if the payload says better than the topic which device it is about."""
    ids = [one.path for one in group.fields if one.looks_like is Kind.HARDWARE_ID and one.type != MAP]
    if group.format != JSON or is_directory(group.filter):
        return None
    if group.product == "ChirpStack":
        return next(({"id": one} for one in ids if one.lower().endswith("deveui")), None)
    if group.records:
        prefix = "" if group.records == "." else f"{group.records}."
        inside = (one.removeprefix(prefix) for one in ids if one.startswith(prefix))
        return next(({"id": one, "each": group.records} for one in inside), None)
    return {"id": ids[0]} if ids and "+" not in group.filter else None


def _view(group: Group) -> dict[str, Any] | None:
    """The view keeps only numbers and booleans, since text can hold anything, and rounds positions."""
    unsafe = {
        one.path for one in group.fields if one.looks_like not in (None, Kind.POSITION) or one.type == MAP
    }
    plain = [one for one in group.fields if one.type in ("number", "boolean") and one.path not in unsafe]
    kept = [one for one in plain if one.path != "." or group.format == BARE][: MAX_FIELDS // 2]
    is_readable = group.format in (JSON, BARE, SPARKPLUG) and "#" not in group.filter
    is_sparkplug_topic = group.filter.startswith("spBv1.0/")
    if (
        not (kept and is_readable)
        or is_directory(group.filter)
        or is_sparkplug_topic != (group.format == SPARKPLUG)
    ):
        return None
    view = {
        "keep": list(dict.fromkeys(one.path for one in kept)),
        "round": {one.path: 2 for one in kept if one.looks_like},
        "pseudonymise_levels": [
            number for number, level in enumerate(group.filter.split("/"), 1) if level == "+"
        ],
    }
    return {"purpose": OUTSIDE, **{name: value for name, value in view.items() if value}}


def _commented(section: str, table: dict[str, Any]) -> list[str]:
    return [f"# [[{section}]]", *(f"# {name} = {_toml(value)}" for name, value in table.items())]


def _toml(value: object) -> str:
    """JSON spells strings, numbers and arrays as TOML does."""
    if isinstance(value, dict):
        return f"{{ {', '.join(f'{_toml(key)} = {_toml(item)}' for key, item in value.items())} }}"
    return dumps(value, ensure_ascii=False)
