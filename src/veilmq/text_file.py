"""Reads a text file as editors and spreadsheets really save it."""

import sys
import tomllib
from math import inf
from pathlib import Path
from typing import Any

from veilmq.errors import SettingsError

_PASTED = {"\xa0": "It holds a no-break space: type an ordinary one", "```": "Remove the lines with ```"}


def read_text(path: Path, max_size: int, *, legacy: bool = False) -> str:
    """Reads UTF-8 or UTF-16. With `legacy` it also reads Windows-1252."""
    text, _ = _decode(path, read_bytes(path, max_size), legacy)
    return text


def read_table_text(path: Path, max_size: int) -> str:
    """Reads a CSV file, which Excel saves as Windows-1252 by default."""
    text, warning = decode_table(path, read_bytes(path, max_size))
    if warning:
        print(f"Warning: {warning}", file=sys.stderr)
    return text


def decode_table(name: object, raw: bytes) -> tuple[str, str]:
    """Returns the text of a CSV file, and a warning or else an empty text."""
    if raw.startswith((b"PK\x03\x04", b"\xd0\xcf\x11\xe0")):
        raise SettingsError(f"{name} is a workbook: save its sheet as CSV")
    text, encoding = _decode(name, raw, legacy=True)
    return text, f"{name} is not UTF-8, so it is read as Windows-1252" if encoding == "cp1252" else ""


def read_bytes(path: Path, max_size: int) -> bytes:
    try:
        with path.open("rb") as file:
            raw = file.read(max_size + 1)
    except OSError as error:
        raise SettingsError(f"cannot read {path}: {error.strerror}") from None
    if len(raw) > max_size:
        raise SettingsError(f"{path} is over {max_size} bytes: is it the right file?")
    return raw


def _decode(path: object, raw: bytes, legacy: bool) -> tuple[str, str]:
    import charset_normalizer  # It is slow to import, and most commands read no file.

    encodings = ["utf_8", "utf_16", "cp1252"] if legacy else ["utf_8", "utf_16"]
    matches = charset_normalizer.from_bytes(raw, cp_isolation=encodings, threshold=inf)
    # The library's own ranking, `best()`, reads a short UTF-8 table with "Иван" in it as Windows-1252.
    match = min(matches, key=lambda one: encodings.index(one.encoding), default=None)
    if match is None:
        raise SettingsError(f"{path} is not UTF-8 text: save it as UTF-8")
    return str(match).replace("\r\n", "\n").replace("\r", "\n"), match.encoding


def parse_toml(text: str, name: object) -> dict[str, Any]:
    try:
        return tomllib.loads(text)
    except (tomllib.TOMLDecodeError, RecursionError) as error:
        hints = (hint for sign, hint in _PASTED.items() if sign in text)
        hint = next(hints, "Text needs straight quotes around it")
        raise SettingsError(f"{name} is not valid TOML: {error}. {hint}") from None
