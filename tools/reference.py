"""`python -m tools.reference` writes the reference for the settings, the commands and the admin API.

In configuration.md it replaces the table under each heading. A setting's meaning is the docstring under it.
If the default value alone would mislead, a last paragraph that starts with `Default:` gives it in words.

In commands.md and api.md it replaces everything below a marker, from the cyclopts app and from the OpenAPI
document. The rest of each page is written by hand.
"""

import ast
import inspect
import json
import re
import subprocess
import sys
from collections.abc import Iterable, Iterator
from functools import cache, reduce
from itertools import compress, pairwise
from pathlib import Path
from typing import Any

from cyclopts import App, Argument

from veilmq import cli
from veilmq.config.loading import KEYS, Key
from veilmq.config.settings import Settings

FOLDER = Path(__file__).parents[1] / "docs/reference"
MARKER = "<!-- `make reference` writes the rest of this page from the code. -->"
HEADINGS = {
    "host": "Server",
    "store": "Store and broker",
    "mode": "Policy",
    "allow_anonymous": "Identity",
    "system_name": "Authority",
    "syntax": "Syntax",
    "limits": "Limits",
}
"""Each table starts at this field of `Settings`, and runs to the start of the next."""
COMMON_FLAGS = {"--data", "--json"}
"""commands.md describes these once, so they stand only in each command's usage line."""

Schema = dict[str, Any]


class Incomplete(Exception):
    """A setting has no description, or a page has no place for its generated part."""


def table_row(*cells: str) -> str:
    escaped = (" ".join(cell.split()).replace("|", r"\|") for cell in cells)
    return f"| {' | '.join(escaped)} |"


def table(headings: list[str], rows: list[list[str]]) -> str:
    """Return a Markdown table without the columns that are empty in every row."""
    if not rows:
        return ""
    used = [any(column) for column in zip(*rows, strict=True)]
    lines = [table_row(*compress(cells, used)) for cells in (headings, *rows)]
    lines.insert(1, "|---" * sum(used) + "|")
    return "\n".join(lines)


def with_generated_end(page: str, paragraphs: Iterable[str]) -> str:
    by_hand, marker, _ = page.partition(MARKER)
    if not marker:
        raise Incomplete(f"the page needs the line {MARKER}")
    return by_hand + "\n\n".join([marker, *filter(None, paragraphs)]) + "\n"


@cache
def docstrings(section: type) -> dict[str, str]:
    body = ast.parse(inspect.getsource(section)).body[0].body
    found = {}
    for pair in pairwise(body):
        match pair:
            case ast.AnnAssign(target=ast.Name(id=name)), ast.Expr(value=ast.Constant(value=str(text))):
                found[name] = " ".join(text.split())
    return found


def shown(value: object) -> str:
    if value is None or value == "":
        return "none"
    return f"`{str(value).lower() if isinstance(value, bool) else value}`"


def setting_row(key: Key, defaults: object) -> str:
    section, name = reduce(getattr, key[:-1], defaults), ".".join(key)
    meaning, _, stated = docstrings(type(section)).get(key[-1], "").partition("Default: ")
    if not meaning:
        raise Incomplete(f"{name} has no description: put a docstring under it in {type(section).__name__}")
    value = getattr(section, key[-1])
    default = stated or (f"{value:,}" if key[0] == "limits" else shown(value))
    return table_row(f"`{name}`", default, meaning)


def setting_tables() -> dict[str, list[str]]:
    defaults, found, heading = Settings(), {}, None
    for key in KEYS:
        heading = HEADINGS.get(key[0], heading)
        if heading not in found:
            last, rule = ("What happens beyond it", "--:") if key[0] == "limits" else ("Meaning", "---")
            found[heading] = [f"| Key | Default | {last} |", f"|---|{rule}|---|"]
        found[heading].append(setting_row(key, defaults))
    return found


def configuration_page(page: str) -> str:
    for heading, lines in setting_tables().items():
        old = re.search(rf"^## {heading}\n(?:(?!\||## ).*\n)*((?:\|.*\n)+)", page, re.MULTILINE)
        if not old:
            raise Incomplete(f"configuration.md needs a table under the heading '## {heading}'")
        page = page[: old.start(1)] + "\n".join(lines) + "\n" + page[old.end(1) :]
    return page


def escaped(text: str) -> str:
    """Keep Markdown from reading markup into plain help text. Code in backticks stays as it is."""
    return re.sub(r"(`[^`]*`)|[*<]", lambda found: found[1] or {"*": r"\*", "<": "&lt;"}[found[0]], text)


def subcommands(app: App) -> dict[str, App]:
    return {name: app[name] for name in sorted(app) if not name.startswith("-") and app[name].show}


def argument_name(argument: Argument) -> str:
    if argument.is_positional_only() or argument.is_var_positional():
        return argument.name.lstrip("-").upper() + ("..." if argument.is_var_positional() else "")
    if argument.is_flag():
        return ", ".join(argument.names)
    return f"{argument.name} VALUE"


def argument_row(argument: Argument) -> list[str]:
    default, meaning = argument.field_info.default, escaped(argument.parameter.help or "")
    if choices := argument.get_choices():
        meaning += f" One of {', '.join(f'`{choice}`' for choice in choices)}."
    has_default = not argument.is_flag() and isinstance(default, str | int | float) and default != ""
    return [f"`{argument_name(argument)}`", shown(default) if has_default else "", meaning]


def usage(name: str, arguments: list[Argument]) -> str:
    words, has_options = [name], False
    for argument in arguments:
        if argument.required:
            words.append(argument_name(argument))
        elif argument.name in COMMON_FLAGS or not argument_name(argument).startswith("-"):
            words.append(f"[{argument_name(argument)}]")
        else:
            has_options = True
    if has_options:
        words.append("[OPTIONS]")
    return " ".join(words)


def command_paragraphs(name: str, app: App, level: int) -> Iterator[str]:
    yield f"{'#' * level} `{name}`"
    yield escaped(inspect.cleandoc(app.help).partition("\nArgs:")[0].strip())
    if app.default_command:
        everything = app.assemble_argument_collection(
            default_parameter=cli.app.default_parameter, parse_docstring=True
        )
        arguments = [one for one in everything if one.show]
        rows = [argument_row(one) for one in arguments if one.name not in COMMON_FLAGS]
        yield f"```sh\n{usage(name, arguments)}\n```"
        # The usage line says all there is of a bare positional argument.
        yield table(
            ["Argument", "Default", "Meaning"], [row for row in rows if any(row[1:]) or "--" in row[0]]
        )
    for word, command in subcommands(app).items():
        yield from command_paragraphs(f"{name} {word}", command, level + 1)


def commands_page(page: str) -> str:
    commands = subcommands(cli.app)
    summaries = [
        [f"[`{name}`](#veilmq-{name})", escaped(app.help.strip().partition("\n\n")[0])]
        for name, app in commands.items()
    ]
    paragraphs = ["## All commands", table(["Command", "What it does"], summaries)]
    for name, app in commands.items():
        paragraphs += command_paragraphs(f"veilmq {name}", app, level=2)
    return with_generated_end(page, paragraphs)


@cache
def openapi() -> Schema:
    return json.loads(subprocess.check_output([sys.executable, "-m", "veilmq", "openapi"], timeout=60))


def resolved(schema: Schema) -> Schema:
    if "$ref" in schema:
        return openapi()["components"]["schemas"][schema["$ref"].rpartition("/")[2]]
    return schema


def shape(schema: Schema) -> str:
    """Describe a JSON schema on one line, such as `{name: string, topics: [string]}`."""
    match resolved(schema):
        case {"anyOf": options}:
            return " or ".join(map(shape, options))
        case {"enum": values}:
            return " or ".join(map(json.dumps, values))
        case {"properties": fields}:
            return "{" + ", ".join(f"{name}: {shape(field)}" for name, field in fields.items()) + "}"
        case {"type": "array", "items": items}:
            return f"[{shape(items)}]"
        case {"additionalProperties": dict(values)} if values:
            return f"{{string: {shape(values)}}}"
        case other:
            return other.get("type", "any")


def field_rows(fields: dict[str, Schema], required: Iterable[str]) -> list[list[str]]:
    rows = []
    for name, field in fields.items():
        default = f"`{json.dumps(field['default'])}`" if field.get("default") is not None else "optional"
        meaning = field.get("description", "")
        rows.append([f"`{name}`", f"`{shape(field)}`", "required" if name in required else default, meaning])
    return rows


def json_schema(body: Schema) -> Schema:
    return resolved(body.get("content", {}).get("application/json", {}).get("schema", {}))


def route_paragraphs(method: str, path: str, operation: Schema) -> Iterator[str]:
    yield f"### `{method.upper()} {path}`"
    yield operation.get("description") or f"{operation['summary'].capitalize()}."

    parameters = operation.get("parameters", [])
    query = {one["name"]: one["schema"] for one in parameters}
    required = [one["name"] for one in parameters if one["required"]]
    yield table(["Query parameter", "Type", "Default", "Meaning"], field_rows(query, required))

    body = json_schema(operation.get("requestBody", {}))
    if "properties" in body:
        rows = field_rows(body["properties"], body.get("required", []))
        yield table(["Body field", "Type", "Default", "Meaning"], rows)
    elif body:
        yield f"The body is `{shape(body)}`."

    status = min(operation["responses"])
    match shape(json_schema(operation["responses"][status])):
        case "any":
            yield f"It answers {status}."
        case "object" | "[object]" | "{string: string}" | "[{string: string}]":
            yield f"It answers {status} with [the JSON described above](#answers-without-a-schema)."
        case answer:
            yield f"It answers {status} with `{answer}`."


def api_page(page: str) -> str:
    paragraphs, section = [], None
    for path, operations in sorted(openapi()["paths"].items()):
        resource = re.match(r"(/v1)?/\w+", path)[0]
        if resource != section:
            paragraphs.append(f"## `{resource}`")
            section = resource
        for method, operation in operations.items():
            paragraphs += route_paragraphs(method, path, operation)
    return with_generated_end(page, paragraphs)


PAGES = {"configuration.md": configuration_page, "commands.md": commands_page, "api.md": api_page}
"""Each function takes a page's text, and returns it with the generated parts up to date."""

if __name__ == "__main__":
    for name, rewrite in PAGES.items():
        try:
            (FOLDER / name).write_text(rewrite((FOLDER / name).read_text(encoding="utf-8")), encoding="utf-8")
        except Incomplete as error:
            raise SystemExit(f"{name}: {error}") from None
