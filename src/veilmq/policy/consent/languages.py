"""Language tags, and the choice among them that a browser's Accept-Language header makes."""

import re
from collections.abc import Collection

from veilmq.errors import quoted, refused

DEFAULT_LANGUAGE = "en"
MAX_HEADER = 1000
_TAG = re.compile(r"[a-z]{2,3}(-[a-z0-9]{2,8}){0,3}")
_WISH = re.compile(r"\s*([a-z0-9-]+)\s*(?:;\s*q\s*=\s*([01](?:\.[0-9]*)?)\s*)?")


def read_language(text: str) -> str:
    """Tags ignore letter case, so they are kept in lower case."""
    tag = text.strip().lower().replace("_", "-")
    if not _TAG.fullmatch(tag):
        raise refused(f"{quoted(text)} is no language code: write one such as en, de or pt-BR")
    return tag


def best_language(header: str, offered: Collection[str]) -> str | None:
    """The language that the browser likes best. A wish for `de-AT` also takes `de`, and then `de-CH`."""
    found = filter(None, map(_WISH.fullmatch, header[:MAX_HEADER].lower().split(",")))
    weights = {one[1]: float(one[2] or 1) for one in found}
    acceptable = [one for one in offered if weights.get(one, 1) > 0]
    for wish in sorted(filter(weights.get, weights), key=lambda one: -weights[one]):
        parts = wish.split("-")
        shortened = ["-".join(parts[:length]) for length in range(len(parts), 0, -1)]
        related = [one for one in acceptable if one.partition("-")[0] == parts[0]]
        for tag in *shortened, *related:
            if tag in acceptable:
                return tag
    return None
