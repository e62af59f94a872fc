"""These are the changes that can be made to the policy. Each is applied only after it has been stored."""

from dataclasses import dataclass, field
from enum import StrEnum

from veilmq.policy.access.directory import DirectoryChange, DirectoryState
from veilmq.policy.blinded.rules import BlindChange, HolderCredentials, ScopePolicies
from veilmq.policy.consent.subject_changes import SubjectChange, SubjectsState
from veilmq.policy.declarations import NOTHING_DECLARED, Declarations
from veilmq.policy.history import ViewRule
from veilmq.policy.purposes.reservations import Reservation

BY_AN_ADMIN = ""


class Mode(StrEnum):
    """The mode decides how a SUBSCRIBE is checked. Every delivery is checked in every mode."""

    PUBLISH = "publish"
    HYBRID = "hybrid"
    SUBSCRIBE = "subscribe"


@dataclass(frozen=True, slots=True)
class Reserve:
    reservation: Reservation


@dataclass(frozen=True, slots=True)
class Unreserve:
    filter: str
    from_snapshot: bool = False


@dataclass(frozen=True, slots=True)
class Presubscribe:
    client_id: str
    filter: str
    purpose: str | None
    """None removes the presubscription."""
    owner: str = BY_AN_ADMIN
    """The principal whose subscriptions it holds for. An admin's holds for whoever has the client id."""


@dataclass(frozen=True, slots=True)
class SetMode:
    mode: Mode


@dataclass(frozen=True, slots=True)
class SetAllowWithoutReservation:
    allow: bool


@dataclass(frozen=True, slots=True)
class Clear:
    """Drops all reservations, presubscriptions and subscriptions."""


@dataclass(frozen=True, slots=True)
class TakeSnapshot:
    pass


@dataclass(frozen=True, slots=True)
class RestoreSnapshot:
    pass


@dataclass(frozen=True, slots=True)
class PutView:
    """Adds a view or ends one."""

    rule: ViewRule


@dataclass(frozen=True, slots=True)
class Declare:
    """Replaces what the operator states for the record of processing."""

    declarations: Declarations


PurposeChange = (
    Reserve
    | Unreserve
    | Presubscribe
    | SetMode
    | SetAllowWithoutReservation
    | Declare
    | Clear
    | TakeSnapshot
    | RestoreSnapshot
)
PolicyChange = PurposeChange | PutView | SubjectChange | DirectoryChange | BlindChange


@dataclass(slots=True)
class PolicyState:
    """The whole policy, as it is loaded from the store."""

    revision: int = 0
    last_counted_revision: int = -1
    """The last revision before the upgrade from schema 0007. No version 1 stamp of this store exceeds it."""
    mode: Mode = Mode.PUBLISH
    allow_without_reservation: bool = True
    reservations: list[Reservation] = field(default_factory=list)
    presubscriptions: dict[tuple[str, str], dict[str, str]] = field(default_factory=dict)
    """The purposes by client id and filter, and then by owner."""
    snapshot: list[Reservation] | None = None
    directory: DirectoryState = field(default_factory=DirectoryState)
    subjects: SubjectsState = field(default_factory=SubjectsState)
    declarations: Declarations = NOTHING_DECLARED
    views: list[ViewRule] = field(default_factory=list)
    scope_policies: list[ScopePolicies] = field(default_factory=list)
    holder_credentials: list[HolderCredentials] = field(default_factory=list)
