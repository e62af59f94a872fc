"""`veilmq explain` shows how the gateway would decide on a message."""

import os
from base64 import b64encode
from pathlib import Path
from typing import Annotated

from cyclopts import Parameter

from veilmq.cli.common import Data, Json, call, print_json, print_table, visible
from veilmq.cli.reservation import reservation_row
from veilmq.errors import SettingsError
from veilmq.text_file import read_bytes

MAX_PAYLOAD = 2 << 20


def explain(
    topic: str,
    /,
    *,
    purpose: str | None = None,
    user: str | None = None,
    client_id: str | None = None,
    payload: Annotated[str | None, Parameter(allow_leading_hyphen=True)] = None,
    payload_file: Path | None = None,
    as_json: Json = False,
    data: Data = None,
) -> None:
    """Say whether a message published now would reach a reader, and why.

    Args:
        topic: The message is published to this topic, which has no wildcards.
        purpose: The reader declares this purpose. Default: none declared.
        user: The reader is this user, whose rights are then checked too.
        client_id: The reader is this client. If it is connected or has a session, its login and its
            subscriptions are checked.
        payload: The message has this payload. The answer shows what the reader would get of it.
        payload_file: Read the payload from this file, which may be binary.
    """
    question = {"topic": topic, "purpose": purpose, "user": user, "client_id": client_id or ""}
    if payload is not None and payload_file is not None:
        raise SettingsError("give either --payload or --payload-file")
    if payload is None and payload_file is None:
        found = call(data, "GET", "explain", **question)
    else:
        raw = read_bytes(payload_file, MAX_PAYLOAD) if payload_file else os.fsencode(payload or "")
        found = call(data, "POST", "explain", {**question, "payload_base64": b64encode(raw).decode()})
    if as_json:
        print_json(found)
        return
    verdict = "Allowed" if found["allowed"] else "Withheld"
    if found["observed"]:
        verdict = "Would be withheld"
    print(visible(f"{verdict}: {found['reason']}"), end="\n\n")
    steps = ((one["step"], "yes" if one["passed"] else "no", one["reason"]) for one in found["steps"])
    print_table(("STEP", "PASSES", "WHY"), steps)
    if found["reservations"]:
        print()
        rows = ([*reservation_row(one), "yes" if one["decided"] else "no"] for one in found["reservations"])
        print_table(("RESERVATION", "ALLOW", "PROHIBIT", "DECIDED IT"), rows)
    if found.get("payload") is not None:
        print(f"\nThe reader gets: {visible(found['delivered_topic'])} {visible(found['payload'])}")
    if found["next_step"]:
        print(f"\nNext: {visible(found['next_step'])}")
