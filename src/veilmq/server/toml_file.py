"""Reads TOML as editors really save it."""

import codecs
import tomllib
from pathlib import Path
from typing import Any

from veilmq.errors import SettingsError

MAX_FILE_SIZE = 1 << 20
_PASTED = {"\xa0": "It holds a no-break space: type an ordinary one", "```": "Remove the lines with ```"}


def read_toml(path: Path) -> dict[str, Any]:
    try:
        with path.open("rb") as file:
            raw = file.read(MAX_FILE_SIZE + 1)
    except OSError as error:
        raise SettingsError(f"cannot read {path}: {error.strerror}") from None
    if len(raw) > MAX_FILE_SIZE:
        raise SettingsError(f"{path} is over {MAX_FILE_SIZE} bytes: is it the right file?")
    try:
        text = raw.decode(
            "utf-16" if raw.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)) else "utf-8-sig"
        )
        return tomllib.loads(text.replace("\r\n", "\n").replace("\r", "\n"))
    except UnicodeDecodeError:
        raise SettingsError(f"{path} is not UTF-8 text: save it as UTF-8") from None
    except (tomllib.TOMLDecodeError, RecursionError) as error:
        hint = next(
            (hint for sign, hint in _PASTED.items() if sign in text), "Text needs straight quotes around it"
        )
        raise SettingsError(f"{path} is not valid TOML: {error}. {hint}") from None
