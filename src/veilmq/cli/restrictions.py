"""The commands of `veilmq subject` that restrict a subject, and lift a restriction."""

from veilmq.cli.changing import AS_USUAL, ChangeFlags
from veilmq.cli.common import Data, Json, NewSubject, call, print_list


def restrict(subject: str, /, *, new_subject: NewSubject = False, flags: ChangeFlags = AS_USUAL) -> None:
    """Withhold everything about a subject, except for vital interests and legal obligations.

    It deletes nothing, and holds in observe mode too.

    Args:
        subject: Restrict this subject.
    """
    report = f"{subject} is restricted: only vital interests and legal obligations still get their data"
    flags.change(report, "PUT", "subjects/restrictions", {"subject": subject, "new_subject": new_subject})


def unrestrict(subject: str, /, *, flags: ChangeFlags = AS_USUAL) -> None:
    """Lift a restriction. The subject's consents then decide again.

    Args:
        subject: Lift this subject's restriction.
    """
    flags.change(f"{subject} is no longer restricted", "DELETE", "subjects/restrictions", subject=subject)


def restrictions(*, as_json: Json = False, data: Data = None) -> None:
    """List the subjects who are restricted."""
    found = call(data, "GET", "subjects/restrictions")
    print_list(found, ("subject", "since"), "Nobody is restricted.", as_json=as_json)
