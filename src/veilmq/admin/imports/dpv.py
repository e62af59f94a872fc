"""Finds the purposes among the classes of the W3C Data Privacy Vocabulary (DPV), and gives each a path.

A level of a path is a class's term. It has a prefix, as in `sector-health:ServiceProvision`, wherever the
class is from another vocabulary than its parent. So a path tells which class it stands for.
"""

from collections.abc import Iterable, Mapping
from typing import NamedTuple

from veilmq.errors import quoted, refused

MAX_DEPTH = 128
CORE = "dpv"


class Name(NamedTuple):
    """A class's IRI, in short."""

    vocabulary: str
    term: str

    @classmethod
    def of(cls, iri: str) -> "Name":
        namespace, _, term = iri.strip().rpartition("#" if "#" in iri else "/")
        place = namespace.rpartition("://")[2].strip("/").removeprefix("w3id.org/").removeprefix("dpv/")
        return cls(place.replace("/", "-") or CORE, term)

    @classmethod
    def at(cls, path: str) -> "Name":
        before, colon, _ = path.rpartition(":")
        return cls(before.rpartition("/")[2] if colon else CORE, path.rpartition("/")[2].rpartition(":")[2])

    def __str__(self) -> str:
        return f"{self.vocabulary}:{self.term}"


ROOT = Name(CORE, "Purpose")


class Class(NamedTuple):
    parents: tuple[Name, ...]
    kinds: tuple[Name, ...]
    """Its `dpvtype`. Some measures have a purpose as their parent, and only this tells them from purposes."""


class Hierarchy:
    def __init__(self, classes: Mapping[Name, Class], listed: Iterable[str]) -> None:
        """`listed` are the catalog's paths, among which a parent from an earlier import is found."""
        self._classes = classes
        self._listed: dict[Name, list[str]] = {}
        for path in listed:
            self._listed.setdefault(Name.at(path), []).append(path)
        self._paths: dict[Name, str | None] = {}
        self._given = {name.vocabulary for name in classes}
        parents = (parent for one in classes.values() for parent in one.parents)
        self._imported = {parent.vocabulary for parent in parents if parent in self._listed}

    def path_of(self, name: Name, below: tuple[Name, ...] = ()) -> str | None:
        """Returns None if the class is no purpose. `below` are the classes that have led to it."""
        if name == ROOT:
            return None
        if name not in self._classes:
            return self._listed_path(name)
        if name in below or len(below) > MAX_DEPTH:
            if ROOT in self._classes[name].kinds:
                raise refused(f"the parents of {quoted(name.term)} go round in a circle")
            return None
        if name not in self._paths:
            self._paths[name] = self._place(name, (*below, name))
        return self._paths[name]

    def _place(self, name: Name, below: tuple[Name, ...]) -> str | None:
        """Follows one parent only. With two paths, a reader could avoid a withdrawal by using the other."""
        parents, kinds = self._classes[name]
        if kinds and ROOT not in kinds:
            return None
        # A parent in another extension comes last, so that one sector does not need another's file.
        ordered = sorted(parents, key=lambda one: one.vocabulary not in (name.vocabulary, CORE))
        for parent in ordered:
            if above := self.path_of(parent, below):
                return f"{above}/{_level(name, parent)}"
            if kinds and self._is_missing(parent, has_other=parent != ordered[-1]):
                raise MissingParent(name, parent)
        return _level(name, ROOT) if kinds or ROOT in parents else None

    def _is_missing(self, parent: Name, *, has_other: bool) -> bool:
        """The DPV names a few parents that it never defines. Only an absent vocabulary is a fault."""
        if parent == ROOT or parent.vocabulary in self._given:
            return False
        return not (has_other and parent.vocabulary in self._imported)

    def _listed_path(self, name: Name) -> str | None:
        paths = self._listed.get(name, [])
        if len(paths) > 1:
            raise refused(
                f"{quoted(str(name))} could be {quoted(paths[0], 256)} or {quoted(paths[1], 256)}: "
                "give that parent's file in the same command"
            )
        return paths[0] if paths else None


class MissingParent(Exception):
    """A purpose cannot be placed yet. Consents name paths, so it could not be moved later."""

    def __init__(self, name: Name, parent: Name) -> None:
        source = "the core's purposes.csv" if parent.vocabulary == CORE else "that vocabulary's file"
        super().__init__(
            f"{quoted(str(name), 256)} stands under {quoted(str(parent), 256)}, which is not in the catalog. "
            f"Give {source} in the same command, or import it first"
        )


def _level(name: Name, parent: Name) -> str:
    if "/" in name.term or ":" in name.term:
        raise refused(f"the term {quoted(name.term)} cannot be one level of a purpose")
    return name.term if name.vocabulary == parent.vocabulary else str(name)
