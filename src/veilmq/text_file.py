"""Reads a text file as editors and spreadsheets really save it."""

import codecs
import sys
import tomllib
from pathlib import Path
from typing import Any

from veilmq.errors import SettingsError

_PASTED = {"\xa0": "It holds a no-break space: type an ordinary one", "```": "Remove the lines with ```"}


def read_bytes(path: Path, max_size: int) -> bytes:
    try:
        with path.open("rb") as file:
            raw = file.read(max_size + 1)
    except OSError as error:
        raise SettingsError(f"cannot read {path}: {error.strerror}") from None
    if len(raw) > max_size:
        raise SettingsError(f"{path} is over {max_size} bytes: is it the right file?")
    return raw


def read_text(path: Path, max_size: int) -> str:
    try:
        return decode_text(read_bytes(path, max_size))
    except UnicodeDecodeError:
        raise SettingsError(f"{path} is not UTF-8 text: save it as UTF-8") from None


def read_table_text(path: Path, max_size: int) -> str:
    """Excel still saves CSV in the Windows code page, unless it is told otherwise."""
    raw = read_bytes(path, max_size)
    if raw.startswith((b"PK\x03\x04", b"\xd0\xcf\x11\xe0")):
        raise SettingsError(f"{path} is a workbook: save its sheet as CSV")
    try:
        return decode_text(raw)
    except UnicodeDecodeError:
        print(f"Warning: {path} is not UTF-8, so it is read as Windows-1252", file=sys.stderr)
        return raw.decode("cp1252", errors="replace")


def decode_text(raw: bytes) -> str:
    wide = raw.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE))
    return raw.decode("utf-16" if wide else "utf-8-sig").replace("\r\n", "\n").replace("\r", "\n")


def parse_toml(text: str, name: object) -> dict[str, Any]:
    try:
        return tomllib.loads(text)
    except (tomllib.TOMLDecodeError, RecursionError) as error:
        hint = next(
            (hint for sign, hint in _PASTED.items() if sign in text), "Text needs straight quotes around it"
        )
        raise SettingsError(f"{name} is not valid TOML: {error}. {hint}") from None
