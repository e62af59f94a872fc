"""Reads the form of an import, whose file becomes text as it would on the command line."""

import asyncio

from fastapi import Request
from starlette.exceptions import HTTPException

from veilmq.errors import SettingsError
from veilmq.text_file import decode_table
from veilmq.web.console.site import CONSOLE

MAX_FILE = 8 << 20
MAX_UPLOAD = 4 * MAX_FILE
"""The confirmation sends the file again as UTF-8, which may take three bytes where the file had one."""
TOO_LARGE = f"the console takes files of up to {MAX_FILE >> 20} MB: import this one on the command line"


def is_upload(request: Request) -> bool:
    is_multipart = request.headers.get("content-type", "").startswith("multipart/form-data")
    return is_multipart and request.scope["path"].startswith(f"{CONSOLE}/imports/")


async def read(request: Request, max_fields: int) -> dict[str, str]:
    """Return the fields that are not empty. `warning` says if the file's encoding is in doubt."""
    if "transfer-encoding" in request.headers or int(request.headers.get("content-length", 0)) > MAX_UPLOAD:
        raise HTTPException(413, TOO_LARGE)
    fields = {}
    async with request.form(max_files=1, max_fields=max_fields, max_part_size=MAX_UPLOAD) as form:
        for name, value in form.items():
            if isinstance(value, str):
                fields[name] = value
            elif len(raw := await value.read()) > MAX_FILE:
                raise HTTPException(413, TOO_LARGE)
            elif raw:
                try:
                    fields[name], fields["warning"] = await asyncio.to_thread(decode_table, "the file", raw)
                except SettingsError as error:
                    raise HTTPException(400, str(error)) from None
    return {name: value for name, value in fields.items() if value}
