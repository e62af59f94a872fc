"""The changes to subjects, their consents and the catalog, and what they add up to."""

from dataclasses import dataclass, field
from typing import NamedTuple

from msgspec import Struct

from veilmq.policy.consent.states import ConsentEvent, Consents
from veilmq.policy.history import Binding, TemplateRule
from veilmq.policy.purposes.catalog import Catalog, CatalogEntry
from veilmq.policy.revisions import THIS_REVISION


class Erasure(Struct, frozen=True):
    """What has yet to be cleaned up. It is stored until that is done, so a crash leaves nothing behind."""

    subject: str
    filters: tuple[str, ...]
    readers: tuple[str, ...]
    with_rules: bool
    """Whether the rules and the subscriptions that name the subject go too."""
    with_user: bool
    """Whether the user of that name goes, with its sessions."""
    spares_name: bool = False
    """Whether a user or client id of that name may be someone else's, and is to be left alone."""


class Tombstone(NamedTuple):
    revision: int = 0
    shut: bool = False
    """Whether rules that protected the subject's topics went with the erasure. All then rests on consent."""


@dataclass(frozen=True, slots=True)
class ChangeCatalog:
    put: tuple[CatalogEntry, ...] = ()
    removed: tuple[str, ...] = ()


@dataclass(frozen=True, slots=True)
class ReplaceCatalog:
    """A restore sets each basis together with the revision since which it has stood."""

    catalog: Catalog


@dataclass(frozen=True, slots=True)
class PutTemplate:
    rule: TemplateRule


@dataclass(frozen=True, slots=True)
class PutBinding:
    binding: Binding


@dataclass(frozen=True, slots=True)
class PutConsents:
    acts: list[ConsentEvent]
    results: dict[str, Consents]
    """All that each subject is left with."""


@dataclass(frozen=True, slots=True)
class BeginErasure:
    erasure: Erasure
    tag: str
    shut: bool
    keep_closed: bool = False
    revision: int = THIS_REVISION
    """A restore repeats an erasure at the revision that it had."""


@dataclass(frozen=True, slots=True)
class PutTombstones:
    """A restore carries over the erasures of subjects whom the backup does not name."""

    tombstones: dict[str, Tombstone]


@dataclass(frozen=True, slots=True)
class FinishErasure:
    erasure: Erasure
    tag: str


SubjectChange = (
    ChangeCatalog
    | ReplaceCatalog
    | PutTemplate
    | PutBinding
    | PutConsents
    | BeginErasure
    | PutTombstones
    | FinishErasure
)


@dataclass(slots=True)
class SubjectsState:
    secret: bytes = field(default=b"", repr=False)
    catalog: Catalog = field(default_factory=Catalog)
    templates: list[TemplateRule] = field(default_factory=list)
    bindings: list[Binding] = field(default_factory=list)
    consents: dict[str, Consents] = field(default_factory=dict)
    tombstones: dict[str, Tombstone] = field(default_factory=dict)
    unfinished: dict[str, Erasure] = field(default_factory=dict)
