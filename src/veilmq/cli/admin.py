"""Calls the admin API of the server that runs on a data folder."""

import sys
from pathlib import Path
from typing import Any

from veilmq.cli.common import data_folder, visible
from veilmq.client.api import Api


def call(data: Path | None, method: str, path: str, body: object = None, /, **query: str | None) -> Any:
    folder = data_folder(data)
    return Api(folder.running_server().http, folder.token(), _warn).call(method, path, body, **query)


def _warn(text: str) -> None:
    print(visible(f"Warning: {text}"), file=sys.stderr)
