"""`Table` reads a CSV file as spreadsheets save it, and collects the faults in its rows."""

import csv
import re
from collections.abc import Collection, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, field
from difflib import get_close_matches
from functools import lru_cache
from heapq import nsmallest
from itertools import islice

from veilmq.errors import Refusal, quoted, refused
from veilmq.policy.consent.subject_table import folded

MAX_ROWS = 250_000
MAX_NAMED = 1000
LINES_ABOVE_HEADING = 30
SHARED_CELLS = 10_000
"""Subjects, purposes and dates recur, and cells that are alike share one string."""
_IGNORED = ""
_SEPARATORS = ",;\t|"
_LINE = re.compile(r"[^\r\n]*(?:\r\n?|\n)|[^\r\n]+")
_NO_DATE = ("", "-", "never", "none", "null", "n/a", "na")
_ROUNDED_NUMBER = re.compile(r"\d[.,]\d+E\+\d+")
_KEPT_AS_TEXT = re.compile(r'="(.*)"')

Columns = Mapping[str, Collection[str]]
"""For each column, the other headings that it goes by, in lower-case letters alone."""


@dataclass(frozen=True, slots=True)
class Headings:
    """The operator's mapping of a file's columns. A column with no heading is named by its number."""

    mapped: Mapping[str, str] = field(default_factory=dict)
    """For a heading in the file, the column that it stands for."""
    ignored: Collection[str] = ()


class Table:
    def __init__(
        self, text: str, columns: Columns, required: Collection[str], headings: Headings | None = None
    ) -> None:
        self._faults: list[tuple[int, str]] = []
        self._names = {alias: name for name, aliases in columns.items() for alias in (name, *aliases)}
        self._stated = self._read_headings(headings or Headings(), columns)
        first_lines = [line.rstrip("\n") for line in islice(_lines(text), LINES_ABOVE_HEADING)]
        above, separator, self._heading = self._find_heading(first_lines, required)
        self.labels = _labels(self._heading)
        if absent := sorted(self._stated.keys() - set(map(folded, self.labels))):
            raise refused(
                f"nothing was imported: the file has no column {quoted(absent[0])}. "
                f"It has {quoted(', '.join(self.labels), 500)}"
            )
        named = self._named(self._heading)
        for name in columns:
            if len(twice := [self.labels[index] for index, one in enumerate(named) if one == name]) > 1:
                raise refused(
                    f"two columns stand for {name!r}, {quoted(twice[0])} and {quoted(twice[1])}: "
                    "name one with --ignore-column"
                )
        self.columns = {name: index for index, name in enumerate(named) if name}
        self.rows = list(self._read(islice(_lines(text), above + 1, None), above + 1, separator))
        """The rows, each with its line number."""

    def cell(self, row: list[str], name: str) -> str:
        index = self.columns.get(name)
        return row[index] if index is not None and index < len(row) else ""

    def refuse_unread(self, read: Collection[str]) -> None:
        """Refuses a column that is neither read nor ignored by name, since it may hold a refusal."""
        indexes = {self.columns[name] for name in read if name in self.columns}
        unread = [
            label
            for index, label in enumerate(self.labels)
            if index not in indexes
            and self._stated.get(folded(label)) != _IGNORED
            and (self._heading[index] or any(any(row[index : index + 1]) for _, row in self.rows))
        ]
        if not unread:
            return
        missing = [name for name in read if name not in self.columns]
        aliases = [alias for alias, name in self._names.items() if name in missing]
        near = get_close_matches(_plain(unread[0]), aliases, n=1, cutoff=0.75)
        what = f"the column {quoted(unread[0])}" if unread[0] in self._heading else f"column {unread[0]}"
        text = f"nothing was imported: {what} is not read"
        if unread[1:]:
            text += f", nor {', '.join(map(quoted, unread[1:20]))}"
        text += f". Is it meant to be {self._names[near[0]]!r}? " if near else ". "
        if missing:
            ours = self._names[near[0]] if near else "|".join(missing)
            text += f"Map it with --column {quoted(f'{unread[0]}={ours}')}, or leave"
        else:
            text += "Leave"
        raise refused(f"{text} it out with --ignore-column {quoted(unread[0])}")

    @contextmanager
    def checking(self, number: int) -> Iterator[None]:
        try:
            yield
        except Refusal as refusal:
            self.fault(number, refusal.text)

    def fault(self, number: int, text: str) -> None:
        self._faults.append((number, text))

    def refuse_if_faulty(self) -> None:
        if self._faults:
            lines = [f"line {number}: {text}" for number, text in nsmallest(MAX_NAMED, self._faults)]
            if len(self._faults) > MAX_NAMED:
                lines.append(f"and {len(self._faults) - MAX_NAMED} more")
            raise refused("\n  ".join(["nothing was imported:", *lines]))
        if not self.rows:
            raise refused("nothing was imported: the file has a heading and no rows")

    def _read_headings(self, headings: Headings, columns: Columns) -> dict[str, str]:
        stated = {folded(theirs.strip()): _IGNORED for theirs in headings.ignored}
        for theirs, ours in headings.mapped.items():
            if not (name := self._names.get(_plain(ours))):
                raise refused(
                    f"{quoted(ours)} is none of {', '.join(columns)}: write --column THEIRS=OURS, "
                    "with the file's heading first"
                )
            if stated.setdefault(folded(theirs.strip()), name) != name:
                raise refused(f"the column {quoted(theirs)} is given two meanings: keep one")
        return stated

    def _named(self, heading: list[str]) -> list[str | None]:
        return [self._stated.get(folded(one), self._names.get(_plain(one))) for one in _labels(heading)]

    def _find_heading(self, lines: list[str], required: Collection[str]) -> tuple[int, str, list[str]]:
        for index, line in enumerate(lines):
            for separator in _SEPARATORS if len(line) < 1 << 16 else ():
                cells = [cell.strip() for cell in next(csv.reader([line], delimiter=separator), [])]
                if set(required) <= set(self._named(cells)):
                    return index, separator, cells
        raise refused(
            f"nothing was imported: the file needs a heading with the columns {' and '.join(required)}. "
            "If it calls them otherwise, map them with --column THEIRS=OURS"
        )

    def _read(self, lines: Iterator[str], above: int, separator: str) -> Iterator[tuple[int, list[str]]]:
        reader = csv.reader(lines, delimiter=separator, skipinitialspace=True)
        number, count = above + 1, 0
        shared = lru_cache(SHARED_CELLS)(_unwrapped)
        try:
            for raw in reader:
                row = [shared(cell.strip()) for cell in raw]
                is_remark = bool(row) and row[0].startswith(("# ", "```")) and not any(row[1:])
                if any(row[len(self._heading) :]):
                    self.fault(number, f"it has more cells than the heading: is there a stray {separator!r}?")
                elif any(row) and row != self._heading and not is_remark:
                    if (count := count + 1) > MAX_ROWS:
                        raise refused(f"a file may have at most {MAX_ROWS} rows: split it")
                    yield number, row
                number = above + reader.line_num + 1
        except csv.Error as error:
            self.fault(number, f"{error}: is a quote left open?")


def is_blank(date: str) -> bool:
    return date.lower() in _NO_DATE


def check_unrounded(cell: str, column: str) -> None:
    if _ROUNDED_NUMBER.fullmatch(cell):
        raise refused(f"a spreadsheet has rounded the {column} {quoted(cell)}: format that column as text")


def _lines(text: str) -> Iterator[str]:
    """Yields the lines lazily, since splitting a large text at once would hold the GIL too long."""
    start = 1 if text.startswith("\ufeff") else 0
    return (line[0].rstrip("\r\n") + "\n" for line in _LINE.finditer(text, start))


def _labels(heading: list[str]) -> list[str]:
    return [cell or str(number) for number, cell in enumerate(heading, 1)]


def _plain(heading: str) -> str:
    return "".join(filter(str.isalpha, heading.lower()))


def _unwrapped(cell: str) -> str:
    """Excel users write ="007" to keep the zeros."""
    return found[1] if cell[:1] == "=" and (found := _KEPT_AS_TEXT.fullmatch(cell)) else cell
