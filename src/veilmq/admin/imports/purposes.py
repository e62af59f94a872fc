"""This module reads catalog entries from plain CSV files, or from the W3C Data Privacy Vocabulary's."""

from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager

from veilmq.admin.imports.dpv import CORE, Class, Hierarchy, MissingParent, Name
from veilmq.admin.imports.table import Headings, Table
from veilmq.errors import Refusal, refused
from veilmq.policy.purposes.catalog import Basis, CatalogEntry

MAX_FILES = 500

_COLUMNS = {
    "purpose": ("path", "term", "name"),
    "basis": ("legalbasis", "lawfulbasis"),
    "description": ("definition",),
    "hasbroader": (),
    "type": (),
    "iri": (),
    "dpvtype": (),
}


def read_catalog_entries(
    texts: str | Sequence[str], present: Mapping[str, CatalogEntry], headings: Headings | None = None
) -> tuple[list[CatalogEntry], list[str]]:
    """Returns the entries of one file or several, and notes. An empty cell keeps the present value."""
    texts = [texts] if isinstance(texts, str) else texts
    if not 0 < len(texts) <= MAX_FILES:
        raise refused(f"give 1 to {MAX_FILES} files")
    tables = []
    for position, text in enumerate(texts, 1):
        with _naming_file(position, len(texts)):
            tables.append(Table(text, _COLUMNS, ("purpose",), headings))
    classes = {name: one for table in tables for name, one in _classes(table)}
    hierarchy = Hierarchy(classes, present)
    entries: dict[str, CatalogEntry] = {}
    for position, table in enumerate(tables, 1):
        with _naming_file(position, len(texts)):
            _read(table, hierarchy, present, entries)
    if not entries:
        raise refused(
            "nothing was imported: no class descends from dpv:Purpose. "
            "If these extend the vocabulary, give its purposes.csv too"
        )
    several = sum(len(one.parents) > 1 and bool(hierarchy.path_of(name)) for name, one in classes.items())
    notes = [f"{several} classes have several parents, and each stands under one alone"] if several else []
    return list(entries.values()), notes


def _read(
    table: Table, hierarchy: Hierarchy, present: Mapping[str, CatalogEntry], entries: dict[str, CatalogEntry]
) -> None:
    is_dpv = "hasbroader" in table.columns
    if not is_dpv:
        table.refuse_unread(("purpose", "basis", "description"))
    for number, row in table.rows:
        with table.checking(number):
            if not is_dpv:
                path = table.cell(row, "purpose")
            elif _is_class(table, row) and (placed := hierarchy.path_of(_name(table, row))):
                path = placed
            else:
                continue
            earlier, basis = present.get(path) or CatalogEntry(path), table.cell(row, "basis")
            description = table.cell(row, "description") or earlier.description
            entry = CatalogEntry(path, Basis.read(basis) if basis else earlier.basis, description).checked()
            other = entries.setdefault(path, entry)
            if is_dpv and other.basis == entry.basis:  # The DPV words a few classes differently in two files.
                entries[path] = max(other, entry, key=lambda one: (len(one.description), one.description))
            elif other != entry:
                raise refused(f"{path!r} stands twice, and differently: keep one")
    table.refuse_if_faulty()


@contextmanager
def _naming_file(position: int, count: int) -> Iterator[None]:
    try:
        yield
    except MissingParent as missing:
        raise refused(f"nothing was imported: {missing}") from None
    except Refusal as refusal:
        raise refused(f"file {position}: {refusal.text}" if count > 1 else refusal.text) from None


def _classes(table: Table) -> Iterator[tuple[Name, Class]]:
    for _, row in table.rows if "hasbroader" in table.columns else ():
        if _is_class(table, row):
            yield _name(table, row), Class(_names(table, row, "hasbroader"), _names(table, row, "dpvtype"))


def _is_class(table: Table, row: list[str]) -> bool:
    return table.cell(row, "type").lower() in ("class", "")


def _name(table: Table, row: list[str]) -> Name:
    iri = table.cell(row, "iri")
    return Name.of(iri) if iri else Name(CORE, table.cell(row, "purpose"))


def _names(table: Table, row: list[str], column: str) -> tuple[Name, ...]:
    """A file with no `iri` column has only terms to tell its classes apart."""
    names = (Name.of(iri) for iri in table.cell(row, column).split(";") if iri.strip())
    return tuple(name if "iri" in table.columns else Name(CORE, name.term) for name in names)
