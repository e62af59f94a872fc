"""`veilmq subject` assigns topics to subjects, and exports or erases a subject's data."""

from typing import Annotated, Any

from cyclopts import App, Parameter

from veilmq.cli import bindings, restrictions
from veilmq.cli.changing import AS_USUAL, ChangeFlags
from veilmq.cli.common import Data, Json, NewSubject, call, print_json, print_list, print_result, visible
from veilmq.errors import SettingsError, VeilmqError

subject = App(name="subject", help="Say whom topics are about, and export or erase a person's data.")


@subject.command
def template(
    template: str, /, *, remove: bool = False, retract: bool = False, flags: ChangeFlags = AS_USUAL
) -> None:
    """Add a template, which says which level of a topic names its subject.

    Args:
        template: The template, such as 'fleet/{subject}/#', covers the topics that it matches and all topics
            below them.
        remove: Remove the template. Messages that were published under it keep their subject.
        retract: With --remove, treat the template as a mistake, so that those messages lose their subject.
    """
    if retract and not remove:
        raise SettingsError("--retract takes a template back: add --remove")
    if remove:
        report = f"{'Retracted' if retract else 'Removed'} the template {template}"
        flags.change(report, "DELETE", "subjects/templates", template=template, retract=str(retract))
    else:
        report = f"Topics under {template} now have a subject"
        flags.change(report, "PUT", "subjects/templates", {"template": template})


@subject.command
def field(
    filter: str,
    /,
    *,
    id: str | None = None,
    each: str | None = None,
    remove: bool = False,
    retract: bool = False,
    flags: ChangeFlags = AS_USUAL,
) -> None:
    """Read a device's id from the JSON payloads under a filter. `subject bind --device` says whose it is.

    Args:
        filter: The payloads on these topics name their device. An earlier rule on this filter is replaced.
        id: This field holds the id, such as deviceInfo.devEui. With --each, it is a field of a record.
        each: This array holds one record for each device, and `.` is the whole payload. A reader gets only
            the records that it may have.
        remove: Remove the rule. Messages that were published under it keep their subjects.
        retract: With --remove, treat the rule as a mistake, so that those messages lose their subjects.
    """
    if remove:
        report = f"{'Retracted' if retract else 'Removed'} the subject field on {filter}"
        flags.change(report, "DELETE", "subjects/fields", filter=filter, retract=str(retract))
        return
    if retract or id is None:
        raise SettingsError("name the field that holds the device's id with --id, or add --remove")
    what = "message" if each is None else "record"
    report = f"Each {what} on {filter} is about the subject of the device in its {id}"
    flags.change(report, "PUT", "subjects/fields", {"filter": filter, "id": id, "each": each})


subject.command(bindings.bind)
subject.command(bindings.unbind)
subject.command(bindings.handover)
subject.command(bindings.import_, name="import")
subject.command(restrictions.restrict)
subject.command(restrictions.unrestrict)
subject.command(restrictions.restrictions)


@subject.command
def pseudonym(subject: str, /, *, reader: str, as_json: Json = False, data: Data = None) -> None:
    """List the pseudonyms by which a reader knows a subject. The audit records that you have looked.

    Args:
        subject: List this subject's pseudonyms.
        reader: The pseudonyms are those of this principal. A client with no login is `anonymous`.
    """
    found = call(data, "POST", "subjects/pseudonyms", {"subject": subject, "reader": reader})
    empty = visible(f"{reader} has no pseudonym for {subject}.")
    print_list(found, ("pseudonym", "value", "place", "first_given"), empty, as_json=as_json)


@subject.command
def leftovers(*, dismiss: str | None = None, as_json: Json = False, data: Data = None) -> None:
    """List the rules, users and sessions that still contain the id of an erased subject.

    Args:
        dismiss: Keep the item with this id and stop listing it, as when it belongs to another person with a
            similar name. `all` dismisses every item.
    """
    if dismiss:
        chosen = call(data, "GET", "subjects/leftovers") if dismiss == "all" else [{"id": dismiss}]
        for one in chosen:
            print(visible(f"Dismissed {call(data, 'DELETE', 'subjects/leftovers', id=one['id'])['what']}"))
    else:
        found = call(data, "GET", "subjects/leftovers")
        print_list(found, ("id", "what"), "Nothing that an erasure left is waiting.", as_json=as_json)
        if found and not as_json:
            print("\nRemove each that was theirs, and keep any other with --dismiss ID.")
            print("`veilmq subject erase NAME` removes a user or session, and its name in the audit too.")


@subject.command(name="list")
def list_(*, as_json: Json = False, data: Data = None) -> None:
    """List the templates, the subject fields, and the current and future bindings."""
    found = {kind: call(data, "GET", f"subjects/{kind}") for kind in ("templates", "fields", "bindings")}
    if as_json:
        print_json(found)
        return
    rows = [{"filter": one, "subject": "(by template)"} for one in found["templates"]]
    for one in found["fields"]:
        where = one["id"] if one["each"] is None else f"{one['id']} in each of {one['each']}"
        rows.append({"filter": one["filter"], "subject": f"(by {where})"})
    rows += [{**one, "filter": bindings.bound_in(one)} for one in found["bindings"]]
    empty = "No topic has a subject. Start with: veilmq subject template 'fleet/{subject}/#'"
    print_list(rows, ("filter", "subject", "starts", "until"), empty)


@subject.command
def export(
    subject: str,
    /,
    *,
    with_messages: bool = False,
    as_json: Annotated[Json, Parameter(show=False)] = False,
    data: Data = None,
) -> None:
    """Print a subject's consents, their history, and who received how much for what, as JSON.

    Args:
        subject: Export the data of this subject.
        with_messages: Add the messages that the broker still holds about them, and about nobody else.
    """
    found = call(data, "GET", "subjects/export", subject=subject, with_messages=str(with_messages))
    print_json(found)
    if with_messages and not found["messages_complete"]:
        raise VeilmqError(f"the export is not complete: it lacks {found['beyond_reach'][-1]}")


@subject.command
def page_text(*, lang: str = "en") -> None:
    """Print the words of a subject's own page, as a file to translate and to name in `page_text_file`.

    Args:
        lang: Head the file with this language's code.
    """
    from veilmq.config.page_text import file_to_translate

    print(file_to_translate(lang), end="")


@subject.command
def erase(
    subject: str,
    /,
    *,
    yes: bool = False,
    keep_rules: bool = False,
    keep_closed: bool = False,
    new_subject: NewSubject = False,
    flags: ChangeFlags = AS_USUAL,
) -> None:
    """Erase a subject: delete their messages and records, and notify past readers. It cannot be undone.

    Args:
        subject: Erase the subject with this id.
        yes: Carry out the erasure. Without this flag, the command only shows what would be erased.
        keep_rules: Keep the rules, subscriptions and user that name the subject.
        keep_closed: Keep the filters that were bound to the subject closed until they are bound again. No
            reservation can reopen them.
    """
    body = {
        "subject": subject,
        "keep_rules": keep_rules,
        "keep_closed": keep_closed,
        "new_subject": new_subject,
    }
    answer = flags.submit("subjects/erase", {**body, "dry_run": flags.dry_run or not yes})
    flags.show(lambda receipt: print(_describe_receipt(receipt)), answer)
    if not (yes or flags.dry_run):
        raise SettingsError("nothing was erased: add --yes")
    if failures := answer["result"]["failures"]:
        raise VeilmqError(f"{failures[0]}. Run this again once the broker answers")


@subject.command
def link(
    subject: str,
    /,
    *,
    days: float = 7,
    revoke: bool = False,
    new_subject: NewSubject = False,
    as_json: Json = False,
    data: Data = None,
) -> None:
    """Print a link to a subject's own page.

    Anyone who has the link can change the subject's consents, and see, download and erase their data.

    Args:
        subject: Make the link for this subject.
        days: The link works for this many days, up to 90.
        revoke: Revoke all of the subject's links instead.
    """
    if revoke:
        call(data, "DELETE", "subjects/link", subject=subject)
        print(visible(f"Ended all links of {subject}"))
        return
    body = {"subject": subject, "lifetime": days * 86_400, "new_subject": new_subject}
    made = call(data, "POST", "subjects/link", body)
    print_result(made, made["url"], as_json=as_json)


def _describe_receipt(receipt: dict[str, Any]) -> str:
    kinds = ("consents", "bindings", "messages") if receipt["erased"] else ("consents", "bindings")
    shut = "every purpose now needs their consent, as rules that protected them are gone"
    sections = {
        "Reference": [receipt["reference"]] if receipt.get("reference") else [],
        "Removed": [", ".join(f"{kind}: {receipt[kind]}" for kind in kinds), *receipt["rules_removed"]],
        "Readers": [", ".join(receipt["readers"]) or "none"],
        "Shut": [shut] if receipt["shut"] else [],
        "Closed": [f"{one}, until it is bound again" for one in receipt["unbound"]],
        "Still named in": receipt["still_named_in"],
        "Beyond reach": receipt["beyond_reach"],
        "Note": [] if receipt["known"] else ["there was no record of this subject: check the spelling"],
    }
    lines = [f"{'Erased' if receipt['erased'] else 'Would erase'} {receipt['subject']}"]
    for heading, texts in sections.items():
        lines += [f"  {'' if index else heading:<16}{text}" for index, text in enumerate(texts)]
    return "\n".join(map(visible, lines))
