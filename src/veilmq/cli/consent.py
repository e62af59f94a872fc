"""`veilmq consent` records, lists and imports consents."""

from dataclasses import asdict, dataclass
from pathlib import Path
from typing import Annotated, Any, Literal

from cyclopts import App, Parameter

from veilmq.cli.changing import AS_USUAL, ChangeFlags, say
from veilmq.cli.common import (
    MAX_IMPORT_SIZE,
    Column,
    Data,
    IgnoreColumn,
    Json,
    NewSubject,
    call,
    headings_body,
    print_import,
    print_list,
)
from veilmq.errors import SettingsError
from veilmq.text_file import read_table_text

consent = App(name="consent", help="Record what each subject allows.")

Source = Annotated[
    str, Parameter(help="Record where it came from, such as a form's name.", show_default=False)
]
NewPurpose = Annotated[
    bool, Parameter(help="Accept a purpose that looks like a misspelling of a known one.", show_default=False)
]


@Parameter(name="*")
@dataclass(frozen=True, kw_only=True)
class NewNames:
    new_subject: NewSubject = False
    new_purpose: NewPurpose = False


@consent.command
def grant(
    subject: str,
    purpose: str,
    /,
    *,
    until: str | None = None,
    notice: int | None = None,
    given: str | None = None,
    source: Source = "",
    new: NewNames | None = None,
    flags: ChangeFlags = AS_USUAL,
) -> None:
    """Record a subject's consent to a purpose, and to all purposes below it.

    Args:
        subject: This subject gives the consent.
        purpose: The consent is for this purpose.
        until: End the consent at this time, such as 2027-12-31T14:00+01:00. A date alone means the end of
            that day in UTC.
        notice: They were shown this version of the purpose's notice. Default: the latest.
        given: They agreed at this time. It is evidence only, and opens no earlier message. Default: now.
    """
    body = _act("granted", subject, purpose, until, source, new) | {"notice": notice, "given": given}

    def report(consents: list[dict[str, Any]]) -> None:
        end = _end_of(purpose, consents)
        say(f"{subject} consents to {purpose}{f' until {end}' if end else ''}")

    flags.change(report, "POST", "consents", body)


@consent.command
def withdraw(
    subject: str,
    purpose: str,
    /,
    *,
    source: Source = "",
    new: NewNames | None = None,
    flags: ChangeFlags = AS_USUAL,
) -> None:
    """Withdraw a consent. From then on nothing is delivered for the purpose, not even queued messages.

    Args:
        subject: This subject withdraws.
        purpose: The withdrawal is for this purpose and all purposes below it.
    """
    body = _act("withdrawn", subject, purpose, None, source, new)
    flags.change(f"{subject} has withdrawn from {purpose}", "POST", "consents", body)


@consent.command(name="object")
def object_(
    subject: str,
    purpose: str,
    /,
    *,
    source: Source = "",
    new: NewNames | None = None,
    flags: ChangeFlags = AS_USUAL,
) -> None:
    """Record an objection to a purpose whose legal basis is legitimate interests or a public task.

    Args:
        subject: This subject objects.
        purpose: The objection is to this purpose and all purposes below it.
    """
    body = _act("objected", subject, purpose, None, source, new)
    flags.change(f"{subject} has objected to {purpose}", "POST", "consents", body)


@consent.command
def expire(
    subject: str,
    purpose: str,
    /,
    *,
    at: str | None = None,
    source: Source = "",
    new: NewNames | None = None,
    flags: ChangeFlags = AS_USUAL,
) -> None:
    """End a consent earlier than planned. Unlike after a withdrawal, an import can grant it again.

    Args:
        subject: End this subject's consent.
        purpose: End the consent to this purpose.
        at: End the consent at this date or time. Default: now.
    """

    def report(consents: list[dict[str, Any]]) -> None:
        end = _end_of(purpose, consents)
        say(f"The consent of {subject} to {purpose} {f'ends at {end}' if at and end else 'has ended'}")

    flags.change(report, "POST", "consents", _act("expired", subject, purpose, at, source, new))


@consent.command(name="list")
def list_(
    subject: str | None = None,
    /,
    *,
    only: Annotated[str | None, Parameter(name="--subject", show=False)] = None,
    purpose: str | None = None,
    history: bool = False,
    as_json: Json = False,
    data: Data = None,
) -> None:
    """List the current state of each consent.

    Args:
        subject: List only this subject's consents.
        purpose: List only this purpose and those below it.
        history: List every grant, withdrawal, objection and expiry of the subject instead.
    """
    subject = subject or only
    if not history:
        found = call(data, "GET", "consents", subject=subject, purpose=purpose)
        empty = "No consents. Record one with: veilmq consent grant SUBJECT PURPOSE"
        print_list(
            found, ("subject", "purpose", "status", "until", "at", "notice", "source"), empty, as_json=as_json
        )
    elif subject is None:
        raise SettingsError("a history is one subject's: name the subject")
    else:
        acts = call(data, "GET", "consents/history", subject=subject)
        found = [act for act in acts if purpose is None or f"{act['purpose']}/".startswith(f"{purpose}/")]
        print_list(
            found,
            ("at", "purpose", "act", "until", "by", "notice", "given", "source"),
            "No acts.",
            as_json=as_json,
        )


@consent.command(name="import")
def import_(
    file: Path,
    /,
    *,
    column: Column = None,
    ignore_column: IgnoreColumn = None,
    status: Literal["granted", "withdrawn"] | None = None,
    dates: Literal["dmy", "mdy", "ymd"] | None = None,
    override_withdrawals: bool = False,
    new: NewNames | None = None,
    flags: ChangeFlags = AS_USUAL,
) -> None:
    """Import consents from a CSV file. If any row is invalid, nothing is imported.

    Args:
        file: The file has the columns subject and purpose, and optionally status, until, source, notice and
            given. Any other column must be mapped or ignored.
        status: Give every row this status, if the file has no status column. Default: granted.
        dates: Read day, month and year in this order, if the file's dates are ambiguous.
        override_withdrawals: Grant a consent even if the subject has withdrawn it here, or has been erased.
    """
    options = {**headings_body(column, ignore_column), **asdict(new or NewNames()), "status": status}
    options |= {"dates": dates, "override_withdrawals": override_withdrawals}

    def report(result: dict[str, Any]) -> None:
        counts = ", ".join(f"{count} {name}" for name, count in result.items() if name != "notes")
        print_import("consents", result, dry_run=flags.dry_run, counts=counts)

    flags.show(
        report, _import_showing_progress({"csv": read_table_text(file, MAX_IMPORT_SIZE), **options}, flags)
    )


def _act(
    act: str, subject: str, purpose: str, until: str | None, source: str, new: NewNames | None
) -> dict[str, object]:
    body = {"act": act, "subject": subject, "purpose": purpose, "until": until, "source": source}
    return body | asdict(new or NewNames())


def _end_of(purpose: str, consents: list[dict[str, Any]]) -> str | None:
    return next((one["until"] for one in consents if one["purpose"] == purpose), None)


def _import_showing_progress(body: dict[str, Any], flags: ChangeFlags) -> Any:
    from concurrent.futures import ThreadPoolExecutor, wait

    from rich.console import Console
    from rich.progress import Progress

    console = Console(stderr=True)
    if not console.is_terminal:
        return flags.submit("consents/import", body)
    with ThreadPoolExecutor(1) as pool, Progress(console=console, transient=True) as bar:
        importing = pool.submit(flags.submit, "consents/import", body)
        task = bar.add_task("sending")
        while not wait([importing], 0.2).done:
            if (now := call(flags.data, "GET", "consents/import"))["total"]:
                bar.update(task, description=now["stage"], completed=now["done"], total=now["total"])
    return importing.result()
