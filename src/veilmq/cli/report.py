"""`veilmq report` writes documents for people outside the server's administration."""

import sys
from pathlib import Path
from typing import Annotated, Literal

from cyclopts import App, Parameter

from veilmq.cli.common import Data, Json, api_of
from veilmq.client.api import AdminClient
from veilmq.errors import SettingsError, VeilmqError

report = App(name="report", help="Write reports from the rules and the audit.")


@report.command
def ropa(
    *,
    format: Literal["html", "csv", "json"] | None = None,
    as_json: Json = False,
    as_csv: Annotated[
        bool, Parameter(name="--csv", help="Print the result as CSV.", show_default=False)
    ] = False,
    output: Path | None = None,
    data: Data = None,
) -> None:
    """Write the record of processing activities, as in Article 30 of the GDPR.

    Args:
        format: Write this format. Default: that of the output file's extension, or html if it has none.
        output: Write to this file, instead of printing.
    """
    chosen = {one for one in (format, "json" if as_json else None, "csv" if as_csv else None) if one}
    if len(chosen) > 1:
        raise SettingsError("choose one format: --csv, --json or --format")
    extension = output.suffix[1:].lower() if output else ""
    if extension == "pdf":
        raise SettingsError(
            "the record is not written as PDF: write an .html file, and print it from a browser"
        )
    if not chosen and extension not in ("", "html", "htm", "csv", "json"):
        raise SettingsError("name an .html, .csv or .json file, or choose its format with --format")
    usual = extension if extension in ("csv", "json") else "html"
    text = AdminClient.over(api_of(data)).ropa_document(chosen.pop() if chosen else usual)
    if output is None:
        sys.stdout.buffer.write(text.removeprefix("\ufeff").encode())
        return
    try:
        output.write_bytes(text.encode())
    except OSError as error:
        raise VeilmqError(f"cannot write {output}: {error.strerror}") from None
