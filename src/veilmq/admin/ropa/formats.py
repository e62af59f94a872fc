"""This module writes a record as a printable page, a spreadsheet or JSON."""

import csv
from io import StringIO
from typing import Literal

from jinja2 import Environment, PackageLoader, StrictUndefined
from msgspec import json

from veilmq.admin.ropa.outline import outline
from veilmq.admin.ropa.record import Record
from veilmq.spreadsheet import as_cell

Format = Literal["html", "csv", "json"]
MEDIA_TYPES = {"html": "text/html", "csv": "text/csv", "json": "application/json"}

_PAGES = Environment(
    loader=PackageLoader(__package__), autoescape=True, undefined=StrictUndefined, trim_blocks=True
)


def written(record: Record, format: Format) -> str:
    if format == "json":
        return json.format(json.encode(record)).decode() + "\n"
    if format == "html":
        return _PAGES.get_template("record.html").render(sections=outline(record)) + "\n"
    text = StringIO()
    writer = csv.writer(text, quoting=csv.QUOTE_ALL, lineterminator="\n")
    writer.writerow(["section", "article", "item", "value", "status"])
    for title, items in outline(record):
        for letter, label, lines in items:
            article = letter and f"30(1)({letter})"
            for line in lines:
                writer.writerow(map(as_cell, (title, article, label, line.text, line.status)))
    return text.getvalue()
