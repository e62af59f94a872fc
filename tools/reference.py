"""Rewrites the tables of docs/reference/configuration.md from the settings: `python -m tools.reference`.

A setting's meaning is the docstring under it. Where its value alone would mislead, a last paragraph that
starts with `Default:` says what stands in the table. The rest of the page is left as it is.
"""

import ast
import inspect
import re
from functools import cache, reduce
from itertools import pairwise
from pathlib import Path

from veilmq.config.loading import KEYS, Key
from veilmq.config.settings import Settings

PAGE = Path(__file__).parents[1] / "docs/reference/configuration.md"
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


class Incomplete(Exception):
    """A setting has no description, or its table has no place on the page."""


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


def row(key: Key, defaults: object) -> str:
    section, name = reduce(getattr, key[:-1], defaults), ".".join(key)
    meaning, _, stated = docstrings(type(section)).get(key[-1], "").partition("Default: ")
    if not meaning:
        raise Incomplete(f"{name} has no description: put a docstring under it in {type(section).__name__}")
    value = getattr(section, key[-1])
    default = stated or (f"{value:,}" if key[0] == "limits" else shown(value))
    cells = (cell.strip().replace("|", r"\|") for cell in (f"`{name}`", default, meaning))
    return f"| {' | '.join(cells)} |"


def tables() -> dict[str, list[str]]:
    defaults, found, heading = Settings(), {}, None
    for key in KEYS:
        heading = HEADINGS.get(key[0], heading)
        if heading not in found:
            last, rule = ("Past it", "--:") if key[0] == "limits" else ("Meaning", "---")
            found[heading] = [f"| Key | Default | {last} |", f"|---|{rule}|---|"]
        found[heading].append(row(key, defaults))
    return found


def rewritten(page: str) -> str:
    for heading, lines in tables().items():
        table = re.search(rf"^## {heading}\n(?:(?!\||## ).*\n)*((?:\|.*\n)+)", page, re.MULTILINE)
        if not table:
            raise Incomplete(f"{PAGE.name} needs a table under the heading '## {heading}'")
        page = page[: table.start(1)] + "\n".join(lines) + "\n" + page[table.end(1) :]
    return page


if __name__ == "__main__":
    try:
        PAGE.write_text(rewritten(PAGE.read_text(encoding="utf-8")), encoding="utf-8")
    except Incomplete as error:
        raise SystemExit(str(error)) from None
