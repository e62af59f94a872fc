"""Reads a table as spreadsheets save it, and gathers what is wrong with its rows."""

import csv
import re
from collections.abc import Collection, Iterator, Mapping
from contextlib import contextmanager
from difflib import get_close_matches
from functools import lru_cache
from io import StringIO

from veilmq.mqtt.codes import Refusal, quoted, refused

MAX_ROWS = 250_000
MAX_NAMED = 1000
LINES_ABOVE_HEADING = 30
SHARED_CELLS = 10_000
"""Subjects, purposes and dates recur, and cells that are alike share one string."""
_SEPARATORS = ",;\t|"
_KEPT_AS_TEXT = re.compile(r'="(.*)"')

Columns = Mapping[str, Collection[str]]
"""For each column, the other headings that it goes by, in lower-case letters alone."""


class Sheet:
    def __init__(self, text: str, columns: Columns, required: Collection[str]) -> None:
        self._faults: list[tuple[int, str]] = []
        self._names = {alias: name for name, aliases in columns.items() for alias in (name, *aliases)}
        text = text.removeprefix("\ufeff").replace("\r\n", "\n").replace("\r", "\n")
        lines = text.split("\n", LINES_ABOVE_HEADING)
        above, separator, self._heading = self._find_heading(lines[:LINES_ABOVE_HEADING], required)
        named = [self._names.get(_plain(cell)) for cell in self._heading]
        if twice := [name for name in columns if named.count(name) > 1]:
            raise refused(f"two columns stand for {twice[0]!r}: keep one")
        self.columns = {name: place for place, name in enumerate(named) if name}
        self.rows = list(self._read("\n".join(lines[above + 1 :]), above + 1, separator))
        """Each with the number of its line."""

    def cell(self, row: list[str], name: str) -> str:
        place = self.columns.get(name)
        return row[place] if place is not None and place < len(row) else ""

    def unused(self) -> dict[str, set[str]]:
        """The other columns, with their first values. One that looks like a missing column is refused."""
        missing = [alias for alias, name in self._names.items() if name not in self.columns]
        found = {}
        for place, heading in enumerate(self._heading):
            if place not in self.columns.values():
                if near := get_close_matches(_plain(heading), missing, n=1, cutoff=0.75):
                    raise refused(
                        f"is the column {quoted(heading)} meant to be {self._names[near[0]]!r}? Rename it"
                    )
                if values := {row[place].lower() for _, row in self.rows[:1000] if place < len(row)} - {""}:
                    found[heading] = values
        return found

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
            lines = [f"line {number}: {text}" for number, text in sorted(self._faults)[:MAX_NAMED]]
            more = [f"and {len(self._faults) - MAX_NAMED} more"] * (len(self._faults) > MAX_NAMED)
            raise refused("\n  ".join(["nothing was imported:", *lines, *more]))
        if not self.rows:
            raise refused("nothing was imported: the file has a heading and no rows")

    def _find_heading(self, lines: list[str], required: Collection[str]) -> tuple[int, str, list[str]]:
        for place, line in enumerate(lines):
            for separator in _SEPARATORS if len(line) < 1 << 16 else ():
                cells = [cell.strip() for cell in next(csv.reader([line], delimiter=separator), [])]
                if set(required) <= {self._names.get(_plain(cell)) for cell in cells}:
                    return place, separator, cells
        raise refused(
            f"nothing was imported: the file needs a heading with the columns {' and '.join(required)}"
        )

    def _read(self, text: str, above: int, separator: str) -> Iterator[tuple[int, list[str]]]:
        reader = csv.reader(StringIO(text), delimiter=separator, skipinitialspace=True)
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


def _plain(heading: str) -> str:
    return "".join(filter(str.isalpha, heading.lower()))


def _unwrapped(cell: str) -> str:
    """Excel users write ="007" to keep the zeros."""
    return found[1] if cell[:1] == "=" and (found := _KEPT_AS_TEXT.fullmatch(cell)) else cell
