"""`subject`."""

from typing import Annotated, Any

from cyclopts import App, Parameter

from veilmq.cli.admin import call
from veilmq.cli.common import Data, Json, NewSubject, print_json, print_list, visible
from veilmq.errors import SettingsError, VeilmqError

subject = App(name="subject", help="Say whom topics are about, and export or erase a person's data.")


@subject.command
def template(template: str, /, *, remove: bool = False, retract: bool = False, data: Data = None) -> None:
    """Read each topic's subject from one of its levels.

    Args:
        template: Such as 'fleet/{subject}/#'. It covers the topics that it matches, and all below them.
        remove: Take the template away. What was published under it keeps its subject.
        retract: With --remove: it was a mistake, so what was published under it is no longer theirs.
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
    """Make a filter's topics one subject's for a period. This wins over a template.

    Args:
        starts: It may be in the past. Default: now, and for a topic's first binding also all before.
        until: Default: until `unbind`.
    """
    body = {
        "subject": subject,
        "filter": filter,
        "starts": starts,
        "until": until,
        "new_subject": new_subject,
    }
    bound = call(data, "PUT", "subjects/bindings", body)
    period = (f" from {bound['starts']}" if starts else "") + (f" until {bound['until']}" if until else "")
    print(visible(f"{filter} is about {subject}{period}"))
    if not filter.endswith("#"):
        print(visible(f"The topics below it are not: to include them, bind {filter}/# instead."))
    if bound["cut_off"]:
        print("\nIt cuts these readers off. `veilmq explain TOPIC --user NAME` gives the next step.")
        print_list(bound["cut_off"], ("client_id", "user", "filter", "reason"), "")


@subject.command
def unbind(subject: str, filter: str, /, *, retract: bool = False, data: Data = None) -> None:
    """End a binding now. What was published under it keeps its subject, and its topics stay closed.

    Args:
        retract: It was a mistake, so what was published under it is no longer theirs.
    """
    call(data, "DELETE", "subjects/bindings", subject=subject, filter=filter, retract=str(retract))
    if retract:
        print(visible(f"Retracted the binding: {filter} was never about {subject}"))
    else:
        print(visible(f"{filter} is no longer about {subject}"))
        print("Until it is bound again, its new messages go to no purpose that a subject can refuse.")


@subject.command
def leftovers(*, dismiss: str | None = None, as_json: Json = False, data: Data = None) -> None:
    """List the rules, users and sessions that still hold an erased id. Each is listed until it is removed.

    Args:
        dismiss: The id of one that is to stay, such as another person's with a similar name, or `all`.
    """
    if dismiss:
        ids = (
            [one["id"] for one in call(data, "GET", "subjects/leftovers")] if dismiss == "all" else [dismiss]
        )
        for one in ids:
            print(visible(f"Dismissed {call(data, 'DELETE', 'subjects/leftovers', id=one)['what']}"))
    else:
        found = call(data, "GET", "subjects/leftovers")
        print_list(found, ("id", "what"), "Nothing that an erasure left is waiting.", as_json=as_json)
        if found and not as_json:
            print("\nRemove each that was theirs, and keep any other with --dismiss ID.")
            print("`veilmq subject erase NAME` removes a user or session, and its name in the audit too.")


@subject.command(name="list")
def list_(*, as_json: Json = False, data: Data = None) -> None:
    """List the templates, and the bindings that hold now or will."""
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
    """Print a subject's consents with their history, and who received how much for what, as JSON."""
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
    """Withhold and delete a subject's messages, forget them, and tell past readers. It cannot be undone.

    Args:
        yes: Do it. Without this, it only says what would go.
        keep_rules: Keep the rules, subscriptions and user that name the subject.
        keep_closed: Let no reservation reopen the filters that were bound to them, but only a new binding.
    """
    body = {
        "subject": subject,
        "keep_rules": keep_rules,
        "keep_closed": keep_closed,
        "dry_run": not yes,
        "new_subject": new_subject,
    }
    receipt = call(data, "POST", "subjects/erase", body)
    print_json(receipt) if as_json else _print_receipt(receipt)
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
    """Print a link to the subject's own page. Whoever has it can see, switch, download and erase their data.

    Args:
        days: How long it lasts, up to 90.
        revoke: End all the links that this subject was given so far.
    """
    if revoke:
        call(data, "DELETE", "subjects/link", subject=subject)
        print(visible(f"Ended all links of {subject}"))
        return
    made = call(
        data,
        "POST",
        "subjects/link",
        {"subject": subject, "lifetime": days * 86_400, "new_subject": new_subject},
    )
    print_json(made) if as_json else print(made["url"])


def _print_receipt(receipt: dict[str, Any]) -> None:
    removed = [
        f"{kind}: {receipt[kind]}" for kind in ("consents", "bindings", "messages")[: 2 + receipt["erased"]]
    ]
    lines = {
        "Removed": [", ".join(removed), *receipt["rules_removed"]],
        "Readers": [", ".join(receipt["readers"]) or "none"],
        "Shut": ["every purpose now needs their consent, as rules that protected them are gone"]
        * receipt["shut"],
        "Closed": [f"{one}, until it is bound again" for one in receipt["unbound"]],
        "Still named in": receipt["still_named_in"],
        "Beyond reach": receipt["beyond_reach"],
        "Note": ["there was no record of this subject: check the spelling"] * (not receipt["known"]),
    }
    print(visible(f"{'Erased' if receipt['erased'] else 'Would erase'} {receipt['subject']}"))
    for heading, texts in lines.items():
        for place, text in enumerate(texts):
            print(visible(f"  {'' if place else heading:<16}{text}"))
