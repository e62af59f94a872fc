"""The command line. Commands import what is heavy only when they run, so that `--help` is quick."""

import os
import sys
from io import TextIOWrapper
from typing import Literal

from cyclopts import App, CycloptsError, Parameter

from veilmq.cli import (
    audit,
    authority,
    blind,
    consent,
    demo,
    geo,
    keys,
    messages,
    operations,
    purposes,
    rules,
    sealed,
    serve,
    session,
    store,
    subjects,
    tokens,
    upkeep,
    users,
)
from veilmq.errors import SettingsError, VeilmqError

FAILED, WRONG_CALL, INTERRUPTED = 1, 2, 130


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
    *(serve.serve, purposes.reservation, purposes.explain, messages.pub, messages.sub, demo.demo),
    *(users.user, tokens.issuer, tokens.token, authority.authority),
    *(rules.purpose, rules.view, rules.policy, subjects.subject, consent.consent, audit.audit),
    *(geo.geo, keys.key, sealed.sealed, blind.blind),
    *(upkeep.doctor, upkeep.backup, upkeep.restore, store.store),
    *(operations.status, session.session, operations.clock, operations.console, operations.openapi),
):
    app.command(command)


@app.command
def completion(shell: Literal["bash", "zsh", "fish"], /) -> None:
    """Print the script by which a shell completes commands and flags."""
    print(app.generate_completion(shell=shell))


def main() -> None:
    if isinstance(sys.stdout, TextIOWrapper) and sys.stdout.encoding == "ascii":
        sys.stdout.reconfigure(encoding="utf-8")
    try:
        app(_data_flag_last(sys.argv[1:]), exit_on_error=False, print_error=False)
        sys.stdout.flush()
    except CycloptsError as error:
        _exit(WRONG_CALL, f"{' '.join(str(error).split())} See --help.")
    except VeilmqError as error:
        _exit(WRONG_CALL if isinstance(error, SettingsError) else FAILED, str(error))
    except KeyboardInterrupt:
        sys.exit(INTERRUPTED)
    except BrokenPipeError:  # As after `| head`. Python would complain again when it flushes at exit.
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())


def _data_flag_last(words: list[str]) -> list[str]:
    """`--data` may come before the command's name, too."""
    length = 2 if words[:1] == ["--data"] else int(bool(words) and words[0].startswith("--data="))
    end = words.index("--") if "--" in words else len(words)
    return [*words[length:end], *words[:length], *words[end:]]


def _exit(status: int, text: str) -> None:
    print(f"veilmq: {text}", file=sys.stderr)
    sys.exit(status)
