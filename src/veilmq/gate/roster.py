"""Finds the connections that a change of users, issuers or tokens touches."""

from collections.abc import Callable, Iterable
from typing import assert_never

from veilmq.policy import directory
from veilmq.policy.accounts import ANONYMOUS, Grant
from veilmq.policy.principals import Principal

Review = Callable[[], None]


class Roster:
    def __init__(self) -> None:
        self._by_name: dict[str, dict[Principal, Review]] = {}
        self._by_client_id: dict[tuple[str, str], Principal] = {}

    def add(self, principal: Principal, review: Review) -> None:
        self._by_name.setdefault(principal.name, {})[principal] = review
        self._by_client_id[principal.name, principal.client_id] = principal

    def remove(self, principal: Principal) -> None:
        if self.find(principal.name, principal.client_id) is principal:
            del self._by_client_id[principal.name, principal.client_id]
        connected = self._by_name.get(principal.name, {})
        if connected.pop(principal, None) and not connected:
            del self._by_name[principal.name]

    def find(self, name: str, client_id: str) -> Principal | None:
        return self._by_client_id.get((name, client_id))

    def review(self, change: directory.DirectoryChange, *, closed_now: bool) -> None:
        """Called in the turn that applies the change, so nothing passes between the two."""
        for review in [*self._touched_by(change), *self._named([ANONYMOUS] if closed_now else [])]:
            review()

    def _touched_by(self, change: directory.DirectoryChange) -> list[Review]:
        match change:
            case directory.PutAccounts(accounts):
                return self._named(account.name for account in accounts)
            case directory.RemoveAccount(name):
                return self._named([name])
            case directory.PutIssuer(issuer):
                anchors = {key.anchor for key in issuer.keys}
                return self._holding(lambda one: one.issuer == issuer.name and one.anchor not in anchors)
            case directory.RemoveIssuer(name):
                return self._holding(lambda one: one.issuer == name)
            case directory.RevokeTokens(_, token_id):
                return self._holding(lambda one: token_id == one.id or token_id in one.revocable_by)
            case _:
                assert_never(change)

    def _named(self, names: Iterable[str]) -> list[Review]:
        return [review for name in names for review in self._by_name.get(name, {}).values()]

    def _holding(self, touched: Callable[[Grant], bool]) -> list[Review]:
        return [
            review
            for connected in self._by_name.values()
            for principal, review in connected.items()
            if any(map(touched, principal.grants.values()))
        ]
