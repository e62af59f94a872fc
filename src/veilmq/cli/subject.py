"""`veilmq subject` assigns topics to subjects, and exports or erases a subject's data."""

from typing import Annotated, Any

from cyclopts import App, Parameter

from veilmq.cli.common import Data, Json, NewSubject, call, print_json, print_list, print_result, visible
from veilmq.errors import SettingsError, VeilmqError

subject = App(name="subject", help="Say whom topics are about, and export or erase a person's data.")


@subject.command
def template(template: str, /, *, remove: bool = False, retract: bool = False, data: Data = None) -> None:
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
        call(data, "DELETE", "subjects/templates", template=template, retract=str(retract))
        print(visible(f"{'Retracted' if retract else 'Removed'} the template {template}"))
    else:
        call(data, "PUT", "subjects/templates", {"template": template})
        print(visible(f"Topics under {template} now have a subject"))


@subject.command
def bind(
    subject: str,
    filter: str,
    /,
    *,
    starts: Annotated[str | None, Parameter(name="--from")] = None,
    until: str | None = None,
    new_subject: NewSubject = False,
    data: Data = None,
) -> None:
    """Assign the topics of a filter to one subject for a period. A binding wins over a template.

    Args:
        subject: The topics are about this subject.
        filter: Bind the topics that match this filter.
        starts: Start the binding at this time, which may be in the past. Default: now, though a topic's first
            binding also covers its earlier messages.
        until: End the binding at this time. Default: it lasts until `veilmq subject unbind`.
    """
    body = {"subject": subject, "filter": filter, "starts": starts, "until": until}
    bound = call(data, "PUT", "subjects/bindings", {**body, "new_subject": new_subject})
    period = (f" from {bound['starts']}" if starts else "") + (f" until {bound['until']}" if until else "")
    print(visible(f"{filter} is about {subject}{period}"))
    if not filter.endswith("#"):
        print(visible(f"The topics below it are not: to include them, bind {filter}/# instead."))
    if bound["cut_off"]:
        print("\nIt cuts these readers off. `veilmq explain TOPIC --user NAME` gives the next step.")
        print_list(bound["cut_off"], ("client_id", "user", "filter", "reason"), "")


@subject.command
def unbind(subject: str, filter: str, /, *, retract: bool = False, data: Data = None) -> None:
    """End a binding now. Messages that were published under it keep their subject.

    Until its topics are bound again, new messages go to no purpose that a subject can refuse.

    Args:
        subject: End this subject's binding.
        filter: End the binding on exactly this filter.
        retract: Treat the binding as a mistake, so that those messages are no longer about the subject.
    """
    call(data, "DELETE", "subjects/bindings", subject=subject, filter=filter, retract=str(retract))
    if retract:
        print(visible(f"Retracted the binding: {filter} was never about {subject}"))
    else:
        print(visible(f"{filter} is no longer about {subject}"))
        print("Until it is bound again, its new messages go to no purpose that a subject can refuse.")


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
    """List the templates, and the current and future bindings."""
    templates, bindings = (call(data, "GET", f"subjects/{kind}") for kind in ("templates", "bindings"))
    if as_json:
        print_json({"templates": templates, "bindings": bindings})
        return
    rows = [{"filter": one, "subject": "(by template)"} for one in templates] + bindings
    empty = "No topic has a subject. Start with: veilmq subject template 'fleet/{subject}/#'"
    print_list(rows, ("filter", "subject", "starts", "until"), empty)


@subject.command
def export(
    subject: str, /, *, as_json: Annotated[Json, Parameter(show=False)] = False, data: Data = None
) -> None:
    """Print a subject's consents, their history, and who received how much for what, as JSON.

    Args:
        subject: Export the data of this subject.
    """
    print_json(call(data, "GET", "subjects/export", subject=subject))


@subject.command
def erase(
    subject: str,
    /,
    *,
    yes: bool = False,
    keep_rules: bool = False,
    keep_closed: bool = False,
    new_subject: NewSubject = False,
    as_json: Json = False,
    data: Data = None,
) -> None:
    """Erase a subject: delete their messages and records, and notify past readers. It cannot be undone.

    Args:
        subject: Erase the subject with this id.
        yes: Carry out the erasure. Without this flag, the command only shows what would be erased.
        keep_rules: Keep the rules, subscriptions and user that name the subject.
        keep_closed: Keep the filters that were bound to the subject closed until they are bound again. No
            reservation can reopen them.
    """
    body = {"subject": subject, "keep_rules": keep_rules, "keep_closed": keep_closed, "dry_run": not yes}
    receipt = call(data, "POST", "subjects/erase", {**body, "new_subject": new_subject})
    print_result(receipt, _describe_receipt(receipt), as_json=as_json)
    if not yes:
        raise SettingsError("nothing was erased: add --yes")
    if receipt["failures"]:
        raise VeilmqError(f"{receipt['failures'][0]}. Run this again once the broker answers")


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
