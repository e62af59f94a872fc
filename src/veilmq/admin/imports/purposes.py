"""This module reads catalog entries from a plain CSV file, or from the W3C Data Privacy Vocabulary's."""

from collections.abc import Mapping

from veilmq.admin.imports.table import Headings, Table
from veilmq.errors import quoted, refused
from veilmq.policy.purposes.catalog import Basis, CatalogEntry

_COLUMNS = {
    "purpose": ("path", "term", "name"),
    "basis": ("legalbasis", "lawfulbasis"),
    "description": ("definition",),
    "hasbroader": (),
    "type": (),
}
_DPV_ROOT = "Purpose"


def read_catalog_entries(
    text: str, present: Mapping[str, CatalogEntry], headings: Headings | None = None
) -> tuple[list[CatalogEntry], list[str]]:
    """Returns the entries, and notes for the operator. An empty cell keeps the present value."""
    table = Table(text, _COLUMNS, ("purpose",), headings)
    rows, notes = table.rows, []
    parents: dict[str, list[str]] = {}
    if "hasbroader" in table.columns:
        rows = [(number, row) for number, row in rows if _is_dpv_purpose(table, row)]
        parents = {table.cell(row, "purpose"): _terms(table.cell(row, "hasbroader")) for _, row in rows}
        parents = {term: [one for one in above if one in parents] for term, above in parents.items()}
        if several := sum(len(above) > 1 for above in parents.values()):
            notes.append(f"{several} classes have several parents, and each stands under the first alone")
    else:
        table.refuse_unread(("purpose", "basis", "description"))
    entries: dict[str, CatalogEntry] = {}
    for number, row in rows:
        with table.checking(number):
            path, basis = _path_of(table.cell(row, "purpose"), parents), table.cell(row, "basis")
            earlier = present.get(path) or CatalogEntry(path)
            description = table.cell(row, "description") or earlier.description
            entry = CatalogEntry(path, Basis.read(basis) if basis else earlier.basis, description).checked()
            if entries.setdefault(path, entry) != entry:
                raise refused(f"{path!r} stands twice, and differently: keep one")
    table.refuse_if_faulty()
    return list(entries.values()), notes


def _is_dpv_purpose(table: Table, row: list[str]) -> bool:
    is_root = table.cell(row, "purpose") in (_DPV_ROOT, "Sector")
    return table.cell(row, "type").lower() in ("class", "") and not is_root


def _terms(iris: str) -> list[str]:
    return [iri.strip().rpartition("#")[2] for iri in iris.split(";")]


def _path_of(term: str, parents: Mapping[str, list[str]]) -> str:
    """Follows first parents only. With two paths, a reader could avoid a withdrawal by using the other."""
    path = [term]
    while above := parents.get(path[-1]):
        if above[0] in path or len(path) > 128:
            raise refused(f"the parents of {quoted(term)} go round in a circle")
        path.append(above[0])
    return "/".join(reversed(path))
