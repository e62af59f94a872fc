"""The commands of `veilmq subject` that say whose each topic and device is."""

from pathlib import Path
from typing import Annotated, Any, Literal

from cyclopts import Parameter

from veilmq.cli.changing import AS_USUAL, ChangeFlags, say
from veilmq.cli.common import (
    MAX_IMPORT_SIZE,
    Column,
    IgnoreColumn,
    NewSubject,
    headings_body,
    print_import,
    print_list,
)
from veilmq.text_file import read_table_text


def bind(
    subject: str,
    filter: str | None = None,
    /,
    *,
    device: str | None = None,
    starts: Annotated[str | None, Parameter(name="--from")] = None,
    until: str | None = None,
    new_subject: NewSubject = False,
    flags: ChangeFlags = AS_USUAL,
) -> None:
    """Assign the topics of a filter, or a device, to one subject for a period. It wins over a template.

    Args:
        subject: The topics are about this subject.
        filter: Bind the topics that match this filter.
        device: Bind the device with this id, in place of a filter. `subject field` finds it in payloads.
        starts: Start the binding at this time, which may be in the past. Default: now, though a topic's first
            binding also covers its earlier messages.
        until: End the binding at this time. Default: it lasts until `veilmq subject unbind`.
    """
    body = {"subject": subject, "filter": filter, "device": device, "starts": starts, "until": until}

    def report(bound: dict[str, Any]) -> None:
        period = (f" from {bound['starts']}" if starts else "") + (
            f" until {bound['until']}" if until else ""
        )
        say(f"{bound_in(body)} is about {subject}{period}")
        if filter and not filter.endswith("#"):
            say(f"The topics below it are not: to include them, bind {filter}/# instead.")

    flags.change(report, "PUT", "subjects/bindings", {**body, "new_subject": new_subject})


def unbind(
    subject: str,
    filter: str | None = None,
    /,
    *,
    device: str | None = None,
    retract: bool = False,
    flags: ChangeFlags = AS_USUAL,
) -> None:
    """End a binding now. Messages that were published under it keep their subject.

    Until its topics are bound again, new messages go to no purpose that a subject can refuse.

    Args:
        subject: End this subject's binding.
        filter: End the binding on exactly this filter.
        device: End the binding of this device, in place of a filter.
        retract: Treat the binding as a mistake, so that those messages are no longer about the subject.
    """
    chosen = {"filter": filter, "device": device}

    def report(_: None) -> None:
        if retract:
            say(f"Retracted the binding: {bound_in(chosen)} was never about {subject}")
        else:
            say(f"{bound_in(chosen)} is no longer about {subject}")
            say("Until it is bound again, its new messages go to no purpose that a subject can refuse.")

    flags.change(report, "DELETE", "subjects/bindings", subject=subject, retract=str(retract), **chosen)


def handover(
    subject: str,
    /,
    *,
    to: str | None = None,
    vacant: bool = False,
    filter: list[str] | None = None,
    device: list[str] | None = None,
    at: str | None = None,
    new_subject: NewSubject = False,
    flags: ChangeFlags = AS_USUAL,
) -> None:
    """Move a subject's topics and devices to someone else, or to nobody, in one step.

    Earlier messages stay about the earlier subject, and no message falls between the two.

    Args:
        subject: Move what is bound to this subject.
        to: This subject gets them.
        vacant: Nobody gets them. They are unassigned until they are bound again.
        filter: Move only the bindings that lie within this filter. Repeat for more.
        device: Move only the device with this id. Repeat for more.
        at: The handover takes place at this time. Default: now.
    """
    body = {"subject": subject, "to": to, "vacant": vacant, "filters": filter or [], "devices": device or []}

    def report(done: dict[str, Any]) -> None:
        when = f" at {done['at']}" if at else ""
        say(f"{'Would hand' if flags.dry_run else 'Handed'} over from {subject} to {to or 'nobody'}{when}:")
        for one in done["ended"]:
            say(f"  {bound_in(one)}")

    flags.show(report, flags.submit("subjects/handover", {**body, "at": at, "new_subject": new_subject}))


def import_(
    file: Path,
    /,
    *,
    sync: bool = False,
    column: Column = None,
    ignore_column: IgnoreColumn = None,
    dates: Literal["dmy", "mdy", "ymd"] | None = None,
    new_subject: NewSubject = False,
    flags: ChangeFlags = AS_USUAL,
) -> None:
    """Bind the topics and devices of a CSV file. If any row is invalid, nothing is imported.

    Args:
        file: The file has the columns subject, and filter or device, and optionally from and until. Any other
            column must be mapped or ignored.
        sync: End every binding that the file lacks.
        dates: Read day, month and year in this order, if the file's dates are ambiguous.
    """
    options = {"sync": sync, "dates": dates, "new_subject": new_subject}
    body = {"csv": read_table_text(file, MAX_IMPORT_SIZE), **headings_body(column, ignore_column), **options}

    def report(result: dict[str, Any]) -> None:
        counts = f"{result['added']} new, {result['changed']} changed, {result['ended']} ended"
        print_import(
            "bindings", result, dry_run=flags.dry_run, counts=f"{counts}, {result['unchanged']} unchanged"
        )
        if result["ending"]:
            verb = "would be" if flags.dry_run else "are"
            print(f"\nThe file lacks these, so they {verb} ended or cancelled:")
            print_list(
                [{**one, "filter": bound_in(one)} for one in result["ending"]], ("filter", "subject"), ""
            )

    flags.show(report, flags.submit("subjects/import", body))


def bound_in(binding: dict[str, Any]) -> str:
    return str(binding["filter"] or f"device {binding['device']}")
