"""The command line. Commands import heavy libraries only when they run, so that `--help` is quick."""

import os
import sys
from io import TextIOWrapper
from typing import Literal

from cyclopts import App, CycloptsError, Parameter

from veilmq.cli import (
    audit,
    authority,
    backup_restore,
    blind,
    consent,
    discover,
    doctor,
    explain,
    geo,
    issuer,
    keys,
    policy,
    pub_sub,
    purpose,
    report,
    reservation,
    sealed,
    serve_demo,
    session,
    status,
    store,
    subject,
    token,
    user,
    view,
    webhook,
)
from veilmq.cli.clock_console_openapi import clock, console, openapi
from veilmq.errors import SettingsError, VeilmqError

FAILED, USAGE_ERROR, INTERRUPTED = 1, 2, 130


def _version() -> str:
    from importlib.metadata import version

    from veilmq.policy import engine

    build = "plain Python" if engine.__file__.endswith(".py") else "compiled"
    return f"veilmq {version('veilmq')} ({build})"


app = App(
    name="veilmq",
    help="A privacy gateway for MQTT: a reader gets a message only if its purpose is allowed.",
    version=_version,
    help_format="plaintext",
    default_parameter=Parameter(negative=()),
    result_action="return_value",
)
for command in (
    *(serve_demo.serve, reservation.reservation, explain.explain),
    discover.discover,
    *(pub_sub.pub, pub_sub.sub, serve_demo.demo),
    *(user.user, issuer.issuer, token.token, authority.authority),
    *(purpose.purpose, view.view, policy.policy, subject.subject, consent.consent, audit.audit),
    report.report,
    webhook.webhook,
    *(geo.geo, keys.key, sealed.sealed, blind.blind),
    *(doctor.doctor, backup_restore.backup, backup_restore.restore, store.store),
    *(status.status, session.session, clock, console, openapi),
):
    app.command(command)
subject.subject.command(webhook.receipt)


@app.command
def completion(shell: Literal["bash", "zsh", "fish"], /) -> None:
    """Print a script that makes a shell complete commands and flags.

    Args:
        shell: Print the script for this shell.
    """
    print(app.generate_completion(shell=shell))


def main() -> None:
    if isinstance(sys.stdout, TextIOWrapper) and sys.stdout.encoding == "ascii":
        sys.stdout.reconfigure(encoding="utf-8")
    try:
        app(_data_flag_last(sys.argv[1:]), exit_on_error=False, print_error=False)
        sys.stdout.flush()
    except CycloptsError as error:
        _exit(USAGE_ERROR, f"{' '.join(str(error).split())} See --help.")
    except VeilmqError as error:
        _exit(USAGE_ERROR if isinstance(error, SettingsError) else FAILED, str(error))
    except KeyboardInterrupt:
        sys.exit(INTERRUPTED)
    except BrokenPipeError:  # As after `| head`. Python would complain again when it flushes at exit.
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())


def _data_flag_last(words: list[str]) -> list[str]:
    """Move a leading `--data` flag behind the command's name, where the parser expects it."""
    if not words or words[0].partition("=")[0] != "--data":
        return words
    length = 1 if "=" in words[0] else 2
    end = words.index("--") if "--" in words else len(words)
    return [*words[length:end], *words[:length], *words[end:]]


def _exit(code: int, text: str) -> None:
    print(f"veilmq: {text}", file=sys.stderr)
    sys.exit(code)
