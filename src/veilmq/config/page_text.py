"""The words of a subject's own page, and the file that translates them."""

import logging
import re
from collections.abc import Mapping
from pathlib import Path

import tomli_w

from veilmq.errors import Refusal, SettingsError, quoted
from veilmq.policy.consent.languages import DEFAULT_LANGUAGE, read_language
from veilmq.text_file import parse_toml, read_text

MAX_FILE_SIZE = 4 << 20
PLACEHOLDER = re.compile(r"\{([^{}]*)\}")
ENGLISH: dict[str, str] = parse_toml(Path(__file__).with_name("page_text.toml").read_text("utf-8"), __name__)

Translations = Mapping[str, Mapping[str, str]]
"""The texts by language, and then by name."""

log = logging.getLogger("veilmq")


def file_to_translate(language: str) -> str:
    try:
        table = tomli_w.dumps({read_language(language): ENGLISH})
    except Refusal as refusal:
        raise SettingsError(refusal.text) from None
    return f"# Translate what is in quotes, and keep each {{word}}. Add a table for each language.\n{table}"


def read_translations(path: Path | None) -> Translations:
    """A faulty entry refuses the file. One that is missing or empty stays in English, with a warning."""
    found: dict[str, dict[str, str]] = {}
    for heading, table in parse_toml(read_text(path, MAX_FILE_SIZE), path).items() if path else ():
        if not isinstance(table, dict):
            raise SettingsError(f"{path}: put a language, such as [de], above {quoted(heading)}")
        try:
            language = read_language(heading)
        except Refusal as refusal:
            raise SettingsError(f"{path}: {refusal.text}") from None
        if language in found:
            raise SettingsError(f"{path} has {language} twice: keep one")
        for name, text in table.items():
            if fault := _fault(name, text):
                raise SettingsError(f"{path}: {quoted(name)} under [{heading}] {fault}")
        found[language] = {name: text.strip() for name, text in table.items() if text.strip()}
        if (missing := ENGLISH.keys() - found[language].keys()) and language != DEFAULT_LANGUAGE:
            log.warning("%s: these stay in English for %s: %s", path, language, ", ".join(sorted(missing)))
    return found


def _fault(name: str, text: object) -> str | None:
    if name not in ENGLISH:
        return "is not on the page: `veilmq subject page-text` prints what is"
    if not isinstance(text, str):
        return "needs a text in quotes"
    wanted = set(PLACEHOLDER.findall(ENGLISH[name]))
    if text.strip() and set(PLACEHOLDER.findall(text)) != wanted:
        return f"must have {' and '.join(f'{{{one}}}' for one in sorted(wanted)) or 'nothing'} in braces"
    return None
