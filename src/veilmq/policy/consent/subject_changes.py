"""These are the changes to subjects, consents, templates, fields, bindings and the purpose catalog."""

from dataclasses import dataclass, field
from typing import NamedTuple

from msgspec import Struct

from veilmq.policy.consent.notices import PurposeNotice
from veilmq.policy.consent.states import ConsentEvent, Consents
from veilmq.policy.history import Binding, FieldRule, TemplateRule
from veilmq.policy.purposes.catalog import Catalog, CatalogEntry
from veilmq.policy.revisions import THIS_REVISION


class Erasure(Struct, frozen=True):
    """The clean-up that an erasure still needs. It is stored until done, so that it survives a crash."""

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
    """What is kept of an erased subject, under a keyed digest of their id."""

    revision: int = 0
    shut: bool = False
    """Whether the erasure removed rules that protected the subject. Every purpose then needs consent."""


class Restriction(NamedTuple):
    at: float
    revision: int


@dataclass(frozen=True, slots=True)
class Restrict:
    subject: str
    at: float


@dataclass(frozen=True, slots=True)
class Unrestrict:
    subject: str


RestrictionChange = Restrict | Unrestrict


@dataclass(frozen=True, slots=True)
class PutNotice:
    notice: PurposeNotice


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
class PutField:
    rule: FieldRule


@dataclass(frozen=True, slots=True)
class PutBinding:
    binding: Binding


@dataclass(frozen=True, slots=True)
class PutPseudonymKeys:
    """Gives subjects the keys of their pseudonyms. One who has a key already keeps it."""

    keys: dict[str, bytes] = field(repr=False)
    """By the keyed digest of the subject's id."""


@dataclass(frozen=True, slots=True)
class PutConsents:
    acts: list[ConsentEvent]
    results: dict[str, Consents]
    """Each affected subject's complete consents after these events."""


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
    reference: str = ""
    """The random text that the receipt and the audit entry share."""


SubjectChange = (
    ChangeCatalog
    | ReplaceCatalog
    | PutTemplate
    | PutField
    | PutBinding
    | PutPseudonymKeys
    | PutConsents
    | PutNotice
    | Restrict
    | Unrestrict
    | BeginErasure
    | PutTombstones
    | FinishErasure
)


@dataclass(slots=True)
class SubjectsState:
    secret: bytes = field(default=b"", repr=False)
    catalog: Catalog = field(default_factory=Catalog)
    templates: list[TemplateRule] = field(default_factory=list)
    fields: list[FieldRule] = field(default_factory=list)
    bindings: list[Binding] = field(default_factory=list)
    pseudonym_keys: dict[str, bytes] = field(default_factory=dict, repr=False)
    consents: dict[str, Consents] = field(default_factory=dict)
    notices: list[PurposeNotice] = field(default_factory=list)
    restricted: dict[str, Restriction] = field(default_factory=dict)
    tombstones: dict[str, Tombstone] = field(default_factory=dict)
    unfinished: dict[str, Erasure] = field(default_factory=dict)
