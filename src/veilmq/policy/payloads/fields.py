"""A field is a dotted path into a payload, such as `trips.start.lat`. This module checks and splits them."""

import re
from typing import Final

from veilmq.errors import quoted, refused
from veilmq.policy.filters import is_quoted, unquoted

MAX_FIELD_LENGTH: Final = 256
WHOLE: Final = "."
"""The field that stands for a bare value, or for the whole payload."""

_TYPO = re.compile(r"""[ ;|="]|^'|'$""")


def steps_of(path: str) -> list[str]:
    """Splits a field or a payload's key. An empty key adds no step, so what lies below it can be named."""
    # Folding at most triples a field's length, so the rest of a long key cannot matter.
    return [step for step in path[: 4 * MAX_FIELD_LENGTH].casefold().split(".") if step]


def read_field(text: str) -> str:
    """Parses a field that a person typed. What looks like a typo is refused, unless it is quoted."""
    if not text:
        raise refused("a field is missing: write a path such as trips.start.lat")
    keys = [key for key in text.split(".") if key != '""']
    if any(_TYPO.search(key) and not is_quoted(key) for key in keys):
        raise refused(
            f"{quoted(text)} looks like several fields, or has a stray character: name each by itself. "
            'If a key really is spelt so, put it in double quotes, as in owner."first name"'
        )
    if text == WHOLE or not keys:
        return WHOLE
    return unquoted(".".join(keys).removeprefix("."), ".")


def written_field(field: str) -> str:
    return ".".join(f'"{key}"' if _TYPO.search(key) else key for key in field.split("."))


def check_field(field: str) -> str:
    """A path that can match nothing would drop nothing, and nobody would notice."""
    if "," in field:
        raise refused(f"{quoted(field)} looks like several fields: name each by itself")
    steps = field.split(".") if field != WHOLE else []
    unclear = any(step in ("", "*", "$") or step != step.strip() or "[" in step for step in steps)
    if unclear or len(field) > MAX_FIELD_LENGTH or not field.isprintable():
        raise refused(
            f"{quoted(field)} is no field: write a path such as trips.start.lat, with no index or *"
        )
    return field
