"""The record of processing, as its JSON form has it. A field is None where nobody has stated it."""

from msgspec import Struct

VERSION = 1
UNUSED_DAYS = 90
DISCLAIMER = (
    "This record shows the gateway's rules, the deliveries in its audit, and what the policy file states. "
    "It covers no other processing, and is no statement that the processing complies with the law."
)


class Contact(Struct, frozen=True):
    name: str | None
    contact: str | None


class Recipient(Struct, frozen=True):
    reader: str
    may_read: bool
    messages: int
    last_delivered: str | None
    category: str | None
    third_country: str | None
    safeguards: str | None


class Bridge(Struct, frozen=True, order=True):
    reader: str
    address: str


class WebhookRecipient(Struct, frozen=True):
    host: str
    reader: str | None
    """None if it hears of every subject, by their id."""
    events: tuple[str, ...]


class Topics(Struct, frozen=True):
    filter: str | None
    """None stands for the topics that have no reservation."""
    may_read: bool
    messages: int
    max_age: str | None


class Marked(Struct, frozen=True, order=True):
    filter: str
    field: str
    looks_like: str


class ViewSummary(Struct, frozen=True, order=True):
    filter: str
    keeps: tuple[str, ...]
    """Empty if the view keeps every field that it does not drop."""
    effects: tuple[str, ...]


class Activity(Struct, frozen=True):
    purpose: str
    description: str | None
    basis: str
    subject_categories: tuple[str, ...] | None
    data_categories: tuple[str, ...] | None
    subjects: int
    topics: list[Topics]
    marked_fields: list[Marked]
    views: list[ViewSummary]
    recipients: list[Recipient]
    bridges: list[Bridge]
    time_limit: str | None
    security_measures: tuple[str, ...] | None


class UncoveredFlow(Struct, frozen=True):
    reader: str
    purpose: str | None
    filter: str | None
    messages: int
    last_delivered: str | None


class Unused(Struct, frozen=True, order=True):
    kind: str
    holder: str
    permission: str


class Gap(Struct, frozen=True):
    article: str
    purpose: str | None
    missing: str


class Record(Struct, frozen=True):
    version: int
    made_at: str | None
    disclaimer: str
    observing: bool
    audit_since: str | None
    audit_retention_days: int
    discovered_at: str | None
    controller: Contact
    joint_controllers: list[Contact]
    representative: Contact
    data_protection_officer: Contact
    purposes: list[Activity]
    webhooks: list[WebhookRecipient]
    uncovered_flows: list[UncoveredFlow]
    unused_permissions: list[Unused] | None
    """None if the audit does not reach back far enough to tell."""
    gaps: list[Gap]
