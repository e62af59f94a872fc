"""The commands of `veilmq purpose` that add, list and show notices."""

from pathlib import Path
from typing import Any

from veilmq.cli.changing import AS_USUAL, ChangeFlags, say
from veilmq.cli.common import Data, Json, call, print_json, print_list
from veilmq.errors import SettingsError
from veilmq.text_file import read_text

MAX_FILE_SIZE = 1 << 20


def notice(
    path: str,
    file: Path,
    /,
    *,
    lang: str = "en",
    requires_new_consent: bool = False,
    flags: ChangeFlags = AS_USUAL,
) -> None:
    """Add a version of the notice that tells subjects what a purpose means, or a translation of it.

    Args:
        path: The notice is for this purpose, and for those below it that have none of their own.
        file: This file holds the notice, as plain text.
        lang: The text is in this language. If the latest version lacks it, the text is its translation.
        requires_new_consent: Start a new version, and end the grants that were given before it.
    """

    def report(added: dict[str, Any]) -> None:
        say(f"This is version {added['version']} of the notice for {path}, in {added['language']}")
        if requires_new_consent:
            say(f"Subjects whose grants have ended: {added['ended']}")

    body = {"path": path, "text": read_text(file, MAX_FILE_SIZE), "language": lang}
    flags.change(report, "POST", "purposes/notices", {**body, "requires_new_consent": requires_new_consent})


def notices(
    path: str | None = None, /, *, show: int | None = None, as_json: Json = False, data: Data = None
) -> None:
    """List the versions and languages of the notices, or print one version.

    Args:
        path: List only the notices that apply to this purpose.
        show: Print the text of this version, in each of its languages.
    """
    found = call(data, "GET", "purposes/notices", path=path)
    if show is None:
        columns = "purpose", "version", "language", "at", "requires_new_consent"
        print_list(
            found, columns, "No notices. Add one with: veilmq purpose notice PATH FILE", as_json=as_json
        )
    elif not (found := [one for one in found if one["version"] == show]):
        raise SettingsError(f"there is no version {show}: leave out --show to list them")
    elif as_json:
        print_json(found)
    else:
        for one in found:
            say("--- {purpose}, version {version}, {language} ---".format_map(one))
            for line in one["text"].expandtabs().replace("\xa0", " ").split("\n"):
                say(line)
