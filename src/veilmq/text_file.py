"""Reads a text file as editors and spreadsheets really save it."""

import codecs
from pathlib import Path

from veilmq.errors import SettingsError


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


def decode_text(raw: bytes) -> str:
    wide = raw.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE))
    return raw.decode("utf-16" if wide else "utf-8-sig").replace("\r\n", "\n").replace("\r", "\n")
