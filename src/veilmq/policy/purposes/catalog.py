"""The catalog lists the purposes that the operator has described, each with its legal basis."""

from collections.abc import Collection, Iterable
from difflib import get_close_matches
from enum import StrEnum
from typing import NamedTuple

from msgspec import Struct, field

from veilmq.errors import quoted, refused
from veilmq.policy.purposes.paths import check_purpose, descendants, lineage
from veilmq.policy.revisions import NEVER

MAX_DESCRIPTION = 2000


class Basis(StrEnum):
    CONSENT = "consent"
    LEGITIMATE_INTERESTS = "legitimate-interests"
    PUBLIC_TASK = "public-task"
    CONTRACT = "contract"
    LEGAL_OBLIGATION = "legal-obligation"
    VITAL_INTERESTS = "vital-interests"

    @classmethod
    def read(cls, text: str) -> "Basis":
        word = "".join(filter(str.isalpha, text.lower())).removesuffix("s")
        for basis in cls:
            if word == basis.replace("-", "").removesuffix("s"):
                return basis
        raise refused(f"{quoted(text)} is no legal basis: choose from {', '.join(cls)}")

    @property
    def always_passes(self) -> bool:
        return self in (Basis.CONTRACT, Basis.LEGAL_OBLIGATION, Basis.VITAL_INTERESTS)

    @property
    def outweighs_restriction(self) -> bool:
        return self in (Basis.LEGAL_OBLIGATION, Basis.VITAL_INTERESTS)

    @property
    def looseness(self) -> int:
        """0 if it needs a grant, 1 if a subject can object, and 2 if they cannot."""
        return 2 if self.always_passes else int(self is not Basis.CONSENT)


class CatalogEntry(Struct, frozen=True, omit_defaults=True, forbid_unknown_fields=True):
    path: str
    basis: Basis | None = None
    """None inherits the basis of the parent purpose."""
    description: str = ""

    def checked(self) -> "CatalogEntry":
        check_purpose(self.path)
        if len(self.description) > MAX_DESCRIPTION:
            raise refused(f"a description may have at most {MAX_DESCRIPTION} characters")
        return self


class EffectiveBasis(NamedTuple):
    """A purpose's basis, with the revisions since which it has held. It opens no earlier message."""

    basis: Basis = Basis.CONSENT
    unless_opposed_since: int = NEVER
    always_since: int = NEVER
    recorded: int = 0
    """The revision that first listed the purpose, or one above it."""


UNLISTED = EffectiveBasis(recorded=NEVER)


class Catalog(Struct, frozen=True):
    listings: dict[str, CatalogEntry] = {}
    effective_bases: dict[str, EffectiveBasis] = field(default_factory=dict, name="footings")
    """For each listed purpose, and for a removed one whose history differs from its parent's."""

    def effective_basis(self, purpose: str) -> EffectiveBasis:
        bases = self.effective_bases
        return next((bases[step] for step in lineage(purpose) if step in bases), UNLISTED)

    def after(self, put: Iterable[CatalogEntry], removed: Collection[str], revision: int) -> "Catalog":
        listings = {path: one for path, one in self.listings.items() if path not in removed}
        listings |= {one.path: one for one in put}
        catalog = Catalog(listings, {})
        for path in sorted({*listings, *self.effective_bases}, key=len):
            earlier, inherited = self.effective_basis(path), catalog.effective_basis(path)
            basis = (path in listings and listings[path].basis) or inherited.basis
            effective_basis = EffectiveBasis(
                basis,
                NEVER if basis is Basis.CONSENT else min(earlier.unless_opposed_since, revision),
                min(earlier.always_since, revision) if basis.always_passes else NEVER,
                min(earlier.recorded, revision if path in listings else inherited.recorded),
            )
            if path in listings or effective_basis != inherited:
                catalog.effective_bases[path] = effective_basis
        return catalog

    def lacks(self, purpose: str) -> bool:
        """Whether the purpose is missing from a catalog that is in use, which an empty one is not."""
        return bool(self.listings) and purpose not in self.listings

    def warning_for(self, purpose: str) -> str | None:
        if not self.lacks(purpose) or descendants(self.listings, purpose):
            return None
        spellings = {path.rpartition("/")[2].lower(): path for path in self.listings}
        spellings |= {path.lower(): path for path in self.listings}
        near = get_close_matches(purpose.lower(), spellings, n=1)
        hint = f"Did you mean {spellings[near[0]]!r}?" if near else "See `veilmq purpose list`."
        return f"the purpose {purpose!r} is not in the catalog. {hint}"
