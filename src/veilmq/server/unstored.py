"""Changes to sessions that hold in memory although the store failed to take them."""

from collections.abc import Iterable
from itertools import islice

from veilmq.gate.records import DropSubscriptions, EndSession, SaveGrants, SaveSession, SessionChange


class Unstored:
    """The changes to write again, oldest first: at most one of each kind for each stored session.

    Without them, a restart would end a connected client's session at an outdated time, or forget its grants.
    """

    def __init__(self) -> None:
        self._changes: dict[tuple[type, str], SessionChange] = {}

    def __bool__(self) -> bool:
        return bool(self._changes)

    def add(self, failed: Iterable[object]) -> None:
        """Leaves out the changes whose failure refuses the client's request, as those never took effect."""
        for change in failed:
            if not isinstance(change, SaveSession | EndSession | SaveGrants | DropSubscriptions):
                continue
            if isinstance(change, SaveSession) and change.fresh:
                continue
            key = type(change), change.client_id
            earlier = self._changes.pop(key, None)
            self._changes[key] = change
            if isinstance(earlier, DropSubscriptions) and isinstance(change, DropSubscriptions):
                names = sorted({*earlier.upstream_names, *change.upstream_names})
                self._changes[key] = DropSubscriptions(change.client_id, names)

    def oldest(self, count: int) -> list[SessionChange]:
        return list(islice(self._changes.values(), count))

    def remove(self, stored: Iterable[SessionChange]) -> None:
        for change in stored:
            del self._changes[type(change), change.client_id]
