"""`veilmq policy test` checks a policy file against test cases."""

from pathlib import Path
from typing import TYPE_CHECKING, Any

from veilmq.cli.common import MAX_IMPORT_SIZE, Json, print_json, print_table, visible
from veilmq.errors import VeilmqError
from veilmq.text_file import read_text

if TYPE_CHECKING:
    from veilmq.admin.policy_file.testing import Result

_RULES = {
    "templates": "the template {}",
    "subject_fields": "the subject field on {}",
    "purposes": "the purpose {}",
    "reservations": "the reservation on {}",
    "views": "the view of {0[0]} for {0[1]}",
    "users": "the user {}",
}


def run_cases(
    policy_file: Path, cases_file: Path, /, *, config: Path | None = None, as_json: Json = False
) -> None:
    """Run test cases against a policy file, with no server. The command fails if a case does.

    Args:
        policy_file: The file has the format that `veilmq policy export` prints.
        cases_file: This TOML file has the cases, and the bindings and consents that they start from.
        config: Take the bridges and the policy settings from this configuration of the server.
    """
    from veilmq.admin.policy_file.cases import read_cases
    from veilmq.admin.policy_file.testing import PolicyTest
    from veilmq.config.loading import load_settings
    from veilmq.config.settings import Settings

    cases = read_cases(read_text(cases_file, MAX_IMPORT_SIZE), cases_file)
    settings = load_settings(config, {}) if config else Settings()
    trial = PolicyTest(read_text(policy_file, MAX_IMPORT_SIZE), cases, settings)
    failures = [one for one in trial.run() if one.fault]
    unreached = [_RULES[section].format(key) for section, key in trial.unreached()]
    if as_json:
        print_json(
            {"cases": len(cases.cases), "failures": list(map(_shown, failures)), "unreached": unreached}
        )
    else:
        for failure in failures:
            _print_failure(failure)
        if unreached:
            print(
                "No case reached these rules:",
                *(f"  {visible(one)}" for one in unreached),
                sep="\n",
                end="\n\n",
            )
        print(f"Cases: {len(cases.cases) - len(failures)} passed, {len(failures)} failed")
    if failures:
        raise VeilmqError(f"{len(failures)} of {len(cases.cases)} cases failed")


def _shown(failure: "Result") -> dict[str, Any]:
    case, found = failure.case, failure.explanation
    steps = [{"step": name, "passed": passed, "reason": words} for name, passed, words in found.steps]
    return {
        "number": failure.number,
        "name": case.name,
        "topic": case.topic,
        "fault": failure.fault,
        "steps": steps,
    }


def _print_failure(failure: "Result") -> None:
    case, found = failure.case, failure.explanation
    reader = " ".join(
        filter(None, [case.user and f"to {case.user}", found.purpose and f"for {found.purpose}"])
    )
    print(visible(f"Case {failure.number} failed: {case.name or f'{case.topic} {reader}'.strip()}"))
    print(visible(f"  {failure.fault}"), end="\n\n")
    print_table(
        ("STEP", "PASSES", "WHY"),
        ((name, "yes" if passed else "no", why) for name, passed, why in found.steps),
    )
    print()
