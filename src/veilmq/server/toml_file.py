"""Reads TOML as editors really save it."""

import tomllib
from pathlib import Path
from typing import Any

from veilmq.errors import SettingsError
from veilmq.text_file import read_text

MAX_FILE_SIZE = 1 << 20
_PASTED = {"\xa0": "It holds a no-break space: type an ordinary one", "```": "Remove the lines with ```"}


def read_toml(path: Path) -> dict[str, Any]:
    text = read_text(path, MAX_FILE_SIZE)
    try:
        return tomllib.loads(text)
    except (tomllib.TOMLDecodeError, RecursionError) as error:
        hint = next(
            (hint for sign, hint in _PASTED.items() if sign in text), "Text needs straight quotes around it"
        )
        raise SettingsError(f"{path} is not valid TOML: {error}. {hint}") from None
