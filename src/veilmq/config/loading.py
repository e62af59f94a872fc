"""Gathers the settings: flags win over `VEILMQ_*` variables, and those over the file."""

import json
import logging
import os
from collections.abc import Iterator, Mapping
from dataclasses import fields, is_dataclass
from difflib import get_close_matches
from pathlib import Path
from typing import Any, get_origin

from pydantic import BaseModel, ValidationError

from veilmq.config.bridges import BridgeSettings
from veilmq.config.settings import ListenerSettings, ServiceSettings, Settings
from veilmq.errors import SettingsError
from veilmq.text_file import parse_toml, read_text

MAX_FILE_SIZE = 1 << 20
PREFIX = "VEILMQ_"
CONFIG_VARIABLE = "VEILMQ_CONFIG"
_NO_SETTINGS = {CONFIG_VARIABLE, "VEILMQ_URL", "VEILMQ_TOKEN", "VEILMQ_CA_FILE"}

Key = tuple[str, ...]
Entry = tuple[Key, Any, str]
"""A setting's key, its value, and the flag, variable or file that it came from."""

log = logging.getLogger("veilmq")


def _known_keys(section: Any = Settings, above: Key = ()) -> Iterator[tuple[Key, Any]]:
    if is_dataclass(section):
        yield from (((*above, field.name), field.type) for field in fields(section))
        return
    for name, field in section.model_fields.items():
        if isinstance(field.default, BaseModel) or is_dataclass(field.default):
            yield from _known_keys(type(field.default), (*above, name))
        else:
            yield (*above, name), field.annotation


KEYS = dict(_known_keys())
_LISTS: dict[str, type[BaseModel]] = {
    "listeners": ListenerSettings,
    "services": ServiceSettings,
    "bridges": BridgeSettings,
}
_VARIABLES = {PREFIX + "__".join(key).upper(): key for key in KEYS}


def load_settings(config: Path | None, flags: Mapping[str, object]) -> Settings:
    if config is None and os.environ.get(CONFIG_VARIABLE):
        config = Path(os.environ[CONFIG_VARIABLE])
    entries = [*(_from_file(config) if config else ()), *_from_environment()]
    entries += [
        ((name,), value, "--" + name.replace("_", "-")) for name, value in flags.items() if value is not None
    ]

    values: dict[str, Any] = {}
    for (*sections, name), value, _ in entries:
        table = values
        for section in sections:
            table = table.setdefault(section, {})
        table[name] = value
    try:
        return Settings.model_validate(values)
    except ValidationError as error:
        raise SettingsError("; ".join(_describe(problem, entries) for problem in error.errors())) from None


def _from_file(path: Path) -> list[Entry]:
    found: dict[Key, Any] = {}
    for key, value in _flatten(parse_toml(read_text(path, MAX_FILE_SIZE), path), ()):
        if key in found:
            raise SettingsError(f"{path} sets {'.'.join(key)} twice: keep one")
        if key not in KEYS:
            raise SettingsError(
                f"{path}: there is no setting {'.'.join(key)!r}. Did you mean {_nearest(key)!r}?"
            )
        found[key] = _tables(path, key[0], value) if key[0] in _LISTS else _resolve_path(path, key, value)
    return [(key, value, str(path)) for key, value in found.items()]


def _tables(config: Path, heading: str, tables: Any) -> Any:
    each = heading.removesuffix("s")
    known = {field.alias or name for name, field in _LISTS[heading].model_fields.items()}
    if not isinstance(tables, list) or not all(isinstance(table, dict) for table in tables):
        raise SettingsError(f"{config}: write each {each} under a heading [[{heading}]], with two brackets")
    found = [
        {key[0]: _resolve_path(config, key, value) for key, value in _flatten(table, ())} for table in tables
    ]
    for name in {name for table in found for name in table} - known:
        near = get_close_matches(name, known, n=1, cutoff=0)[0]
        hint = f"Move it above the first [[{heading}]]" if (name,) in KEYS else f"Did you mean {near!r}?"
        raise SettingsError(f"{config}: a {each} has no setting {name!r}. {hint}")
    return found


def _resolve_path(config: Path, key: Key, value: object) -> object:
    """Resolve a relative path against the configuration file's folder, not the working directory."""
    is_path = key == ("data",) or key[-1].endswith("_file")
    return config.parent / Path(value).expanduser() if is_path and isinstance(value, str) else value


def _flatten(table: dict[str, Any], above: Key) -> Iterator[tuple[Key, Any]]:
    for name, value in table.items():
        key = (*above, name.lower().replace("-", "_"))
        if isinstance(value, dict) and key not in KEYS:
            yield from _flatten(value, key)
        else:
            yield key, value


def _nearest(key: Key) -> str:
    """Suggest the closest known key, preferring the same name in another table."""
    names = [".".join(known) for known in KEYS]
    if key[-1] in ListenerSettings.model_fields and key[0] != "upstream":
        return f"[[listeners]] {key[-1]}"
    misplaced = [name for name in names if name.rpartition(".")[2] == key[-1]]
    return get_close_matches(".".join(key), misplaced or names, n=1, cutoff=0)[0]


def _from_environment() -> Iterator[Entry]:
    for variable, text in os.environ.items():
        name = variable.upper()
        if not name.startswith(PREFIX) or name in _NO_SETTINGS or not text:
            continue
        if key := _VARIABLES.get(name):
            yield key, _as_list(variable, text) if get_origin(KEYS[key]) is list else text, variable
            continue
        known = [candidate.removeprefix(PREFIX) for candidate in (*_VARIABLES, CONFIG_VARIABLE)]
        if near := get_close_matches(name.removeprefix(PREFIX), known, n=1, cutoff=0.7):
            raise SettingsError(f"there is no setting {variable}. Did you mean {PREFIX}{near[0]}?")
        # Kubernetes, for one, makes up variables that start with a service's name.
        log.warning("%s is not a setting, and is ignored", variable)


def _as_list(variable: str, text: str) -> Any:
    if not text.lstrip().startswith("["):
        return [part.strip() for part in text.split(",")]
    try:
        return json.loads(text)
    except ValueError:
        raise SettingsError(f"{variable} must be a JSON list, or values with commas between them") from None


def _describe(problem: Mapping[str, Any], entries: list[Entry]) -> str:
    location = tuple(map(str, problem["loc"]))
    origins = [origin for key, _, origin in entries if key[: len(location)] == location[: len(key)]]
    message = problem["msg"].removeprefix("Value error, ")
    return f"{'.'.join(location)} (from {origins[-1]}): {message[0].lower()}{message[1:]}"
