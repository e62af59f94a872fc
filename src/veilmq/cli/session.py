"""`veilmq session` lists and ends the embedded broker's sessions."""

from typing import Any

from cyclopts import App

from veilmq.cli.common import Data, Json, call, print_json, print_list, print_result, visible
from veilmq.dates import presence

session = App(name="session", help="See what waits for each reader, and end a session that nobody needs.")


@session.command(name="list")
def list_sessions(search: str = "", /, *, limit: int = 100, as_json: Json = False, data: Data = None) -> None:
    """List the embedded broker's sessions, with the longest queue first.

    Args:
        search: List only sessions whose client id or user name contains this text.
        limit: List at most this many sessions.
    """
    found = call(data, "GET", "sessions", search=search, limit=str(limit))
    if as_json:
        print_json(found["sessions"])
        return
    print_sessions(found["sessions"])
    if found["total"] > limit:
        print(f"These are {limit} of {found['total']}. --limit lists more.")


@session.command
def end(client_id: str, /, *, dry_run: bool = False, as_json: Json = False, data: Data = None) -> None:
    """End a session: disconnect its client, and delete its subscriptions and its queue.

    Args:
        client_id: End the session with this client id.
        dry_run: Show what the session holds, and change nothing.
    """
    if dry_run:
        held = call(data, "GET", "sessions/one", client_id=client_id)
        gone = {"client_id": client_id, "principal": held["user"], "filter": None, "effect": "disconnects"}
        text = f"Would end the session {client_id}. Queued messages: {held['messages']}."
        effects = [gone] if held["offline_seconds"] is None else []
        print_result({**held, "effects": effects}, visible(text), as_json=as_json)
        return
    ended = call(data, "DELETE", "sessions", client_id=client_id)
    text = f"Ended the session {client_id}. Queued messages deleted: {ended['messages']}."
    print_result(ended, visible(text), as_json=as_json)


def print_sessions(sessions: list[dict[str, Any]]) -> None:
    rows = [{**one, "client": presence(one["offline_seconds"])} for one in sessions]
    print_list(rows, ("client_id", "user", "client", "messages", "bytes"), "There is no such session.")
