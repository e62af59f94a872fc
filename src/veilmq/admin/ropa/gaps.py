"""This module lists what Article 30(1) asks for and the policy file does not state."""

from collections.abc import Iterator

from veilmq.admin.ropa.record import Activity, Contact, Gap


def says_none(text: str | None) -> bool:
    """Whether the operator has stated that an item does not apply."""
    return (text or "").strip().casefold() == "none"


def gaps_in(parties: list[tuple[str, Contact]], activities: list[Activity]) -> Iterator[Gap]:
    for role, party in parties:
        if not party.name:
            yield Gap("30(1)(a)", None, f"the name of the {role}")
        if not party.contact and not says_none(party.name):
            yield Gap("30(1)(a)", None, f"the contact details of the {role}")
    if not activities:
        yield Gap("30(1)(b)", None, "the purposes, as the catalog is empty")
    for one in activities:
        items: list[tuple[str, str, object]] = [
            ("b", "a description", one.description),
            ("c", "the categories of subjects", one.subject_categories),
            ("c", "the categories of data", one.data_categories),
            ("f", "the time limit for erasure", one.time_limit),
            ("g", "the security measures", one.security_measures),
        ]
        for recipient in one.recipients:
            name, country = recipient.reader, recipient.third_country
            items.append(("d", f"the category of the recipient {name}", recipient.category))
            items.append(("e", f"whether {name} is in a third country", country))
            if country and not says_none(country):
                items.append(("e", f"the safeguards for the transfer to {name}", recipient.safeguards))
        missing = sorted({(letter, what) for letter, what, value in items if not value})
        yield from (Gap(f"30(1)({letter})", one.purpose, what) for letter, what in missing)
