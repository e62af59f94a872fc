"""`veilmq explain` shows how the gateway would decide on a message."""

from veilmq.cli.common import Data, Json, call, print_json, print_table, visible
from veilmq.cli.reservation import reservation_row


def explain(
    topic: str,
    /,
    *,
    purpose: str | None = None,
    user: str | None = None,
    client_id: str | None = None,
    as_json: Json = False,
    data: Data = None,
) -> None:
    """Say whether a message published now would reach a reader, and why.

    Args:
        topic: The message is published to this topic, which has no wildcards.
        purpose: The reader declares this purpose. Default: none declared.
        user: The reader is this user, whose rights are then checked too.
        client_id: The reader has this client id, which matters for rights that contain ${client_id}.
    """
    found = call(data, "GET", "explain", topic=topic, purpose=purpose, user=user, client_id=client_id)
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
    if found["next_step"]:
        print(f"\nNext: {visible(found['next_step'])}")
