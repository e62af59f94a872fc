"""What all editors share: a form's fields, and the steps of reading and saving a rule."""

from abc import ABC, abstractmethod
from collections.abc import Mapping
from typing import Any, ClassVar, Generic, NamedTuple, TypeVar

from veilmq.errors import NotFound
from veilmq.policy.filters import read_filter
from veilmq.web.console.site import Site

Form = Mapping[str, str]
R = TypeVar("R")

LIST_HINT = "Separate several with commas."
LINES_HINT = "One filter on each line."


class Field(NamedTuple):
    name: str
    label: str
    hint: str = ""
    kind: str = "text"
    choices: tuple[str, ...] = ()


class Editor(ABC, Generic[R]):
    section: ClassVar[str]
    noun: ClassVar[str]
    keys: ClassVar[tuple[Field, ...]]
    fields: ClassVar[tuple[Field, ...]]
    naming: ClassVar[str] = "{0}"
    """How a banner names a rule by its keys."""
    removal_note: ClassVar[str] = ""
    removal_fields: ClassVar[tuple[Field, ...]] = ()

    def __init__(self, site: Site) -> None:
        self._backend, self._policy, self._admin = site.backend, site.backend.policy, site.admin
        self.previewer = site.backend.previewer

    def key(self, form: Form) -> Any:
        if form.get("new") and "filter" in form:
            form = {**form, "filter": read_filter(form["filter"])}
        values = tuple(form.get(field.name, "") for field in self.keys)
        return values if len(values) > 1 else values[0]

    def existing(self, form: Form) -> R:
        if (rule := self.find(self.key(form))) is None:
            raise NotFound(f"there is no such {self.noun}: someone may have removed it")
        return rule

    def is_final(self, rule: R) -> bool:
        return False

    def title(self, form: Form) -> str:
        return f"the {self.noun} {self.naming.format(*(form.get(one.name, '') for one in self.keys))}"

    async def is_saved(self, form: Form) -> bool:
        """Whether the rule already is what the form says."""
        present = self.find(self.key(form))
        return present is not None and self.filled(present) == self.filled(self.read(form))

    def is_removed(self, form: Form) -> bool:
        """Whether the removal that the form asks for has nothing left to do."""
        return self.find(self.key(form)) is None

    @abstractmethod
    def find(self, key: Any) -> R | None: ...

    @abstractmethod
    def filled(self, rule: R) -> Form: ...

    @abstractmethod
    def read(self, form: Form) -> R: ...

    @abstractmethod
    async def save(self, rule: R, form: Form) -> None: ...

    @abstractmethod
    async def remove(self, rule: R, form: Form) -> None: ...


def lines_in(form: Form, name: str) -> tuple[str, ...]:
    return tuple(filter(None, map(str.strip, form.get(name, "").split("\n"))))


def words_in(form: Form, name: str) -> tuple[str, ...]:
    return tuple(filter(None, map(str.strip, form.get(name, "").split(","))))


def pairs_in(form: Form, name: str) -> dict[str, str]:
    return {
        field.strip(): value for field, _, value in (word.rpartition("=") for word in words_in(form, name))
    }
