"""`Declarations` holds what the record of processing needs and only the operator knows."""

from collections import Counter

from msgspec import Struct, json
from msgspec.structs import replace

from veilmq.errors import quoted, refused
from veilmq.policy.purposes.paths import check_purpose

MAX_SIZE = 256 << 10


class _Table(Struct, frozen=True, omit_defaults=True, forbid_unknown_fields=True):
    pass


class Party(_Table, frozen=True):
    name: str = ""
    contact: str = ""


class DeclaredPurpose(_Table, frozen=True):
    """A field that is left empty is inherited from the purpose above."""

    path: str
    subject_categories: tuple[str, ...] = ()
    data_categories: tuple[str, ...] = ()
    time_limit: str = ""
    security_measures: tuple[str, ...] = ()


class DeclaredRecipient(_Table, frozen=True):
    reader: str
    """A user, or a bridge as `bridge:NAME`."""
    category: str = ""
    third_country: str = ""
    """The country or international organisation, or `none`."""
    safeguards: str = ""


class Declarations(_Table, frozen=True):
    controller: Party = Party()
    joint_controllers: tuple[Party, ...] = ()
    representative: Party = Party()
    data_protection_officer: Party = Party()
    security_measures: tuple[str, ...] = ()
    purposes: tuple[DeclaredPurpose, ...] = ()
    recipients: tuple[DeclaredRecipient, ...] = ()

    def checked(self) -> "Declarations":
        if len(json.encode(self)) > MAX_SIZE:
            raise refused(f"it may hold at most {MAX_SIZE >> 10} KiB")
        paths = Counter(check_purpose(one.path) for one in self.purposes)
        for names in paths, Counter(one.reader for one in self.recipients):
            if twice := [name for name, count in names.items() if count > 1]:
                raise refused(f"{quoted(twice[0])} stands twice: keep one")
        return self

    def without(self, reader: str) -> "Declarations":
        return replace(self, recipients=tuple(one for one in self.recipients if one.reader != reader))


NOTHING_DECLARED = Declarations()
