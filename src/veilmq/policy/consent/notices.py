"""A notice tells subjects what a purpose means. Notices are only ever added, since consents refer to them."""

from collections.abc import Iterable, Iterator

from msgspec import Struct
from msgspec.structs import replace

from veilmq.policy.consent.languages import best_language
from veilmq.policy.consent.states import ConsentAction, ConsentEvent, Consents, apply_event
from veilmq.policy.purposes.paths import covers, descendants, lineage


class PurposeNotice(Struct, frozen=True):
    """One version of a purpose's notice, in one language."""

    purpose: str
    version: int
    language: str
    text: str
    at: float
    requires_new_consent: bool = False


class Notices:
    """All notices. Adding one makes a new object, so a preview may share this one."""

    def __init__(self, notices: Iterable[PurposeNotice] = ()) -> None:
        self._by_purpose: dict[str, list[PurposeNotice]] = {}
        self._required: dict[str, PurposeNotice] = {}
        for one in sorted(notices, key=lambda one: (one.purpose, one.version, one.at)):
            self._by_purpose.setdefault(one.purpose, []).append(one)
            if one.requires_new_consent:
                self._required[one.purpose] = one

    def __iter__(self) -> Iterator[PurposeNotice]:
        return (one for own in self._by_purpose.values() for one in own)

    def own(self, purpose: str) -> list[PurposeNotice]:
        """The purpose's own notices, the oldest first."""
        return self._by_purpose.get(purpose, [])

    def of(self, purpose: str) -> list[PurposeNotice]:
        """The purpose's own notices, or else those of the nearest purpose above it that has any."""
        return next(filter(None, map(self.own, lineage(purpose))), [])

    def version(self, purpose: str, number: int | None = None) -> list[PurposeNotice]:
        """One version, by default the latest, in each of its languages. The original comes first."""
        every = self.of(purpose)
        return [one for one in every if one.version == (every[-1].version if number is None else number)]

    def to_show(self, purpose: str, accept_language: str) -> PurposeNotice | None:
        """An older version is never shown, even if only that has the reader's language."""
        latest = {one.language: one for one in self.version(purpose)}
        return latest[best_language(accept_language, latest) or next(iter(latest))] if latest else None

    def required(self, purpose: str) -> PurposeNotice | None:
        """The latest notice that has ended grants, of the purpose or of the nearest above it that has one."""
        return next(filter(None, map(self._required.get, lineage(purpose))), None) if self._required else None

    def hold_back(self, consents: Consents, earlier: Consents, grant: ConsentEvent, now: float) -> list[str]:
        """Undoes a grant for the narrower purposes whose own notice asks for consent, and returns those."""
        if not self._required or grant.deed is not ConsentAction.GRANTED:
            return []
        narrower = list(descendants(self._required, grant.purpose))
        for purpose in narrower:
            apply_event(
                consents, replace(grant, purpose=purpose, deed=ConsentAction.EXPIRED, until=None), now
            )
        for purpose in narrower:
            consents.update({path: one for path, one in earlier.items() if covers([purpose], path)})
        return narrower


def after_new_notice(consents: Consents, expiry: ConsentEvent, now: float) -> Consents:
    """Ends a purpose's grants, apart from those given under a narrower purpose's own notice."""
    after = dict(consents)
    apply_event(after, expiry, now)
    return after | {
        purpose: one
        for purpose, one in consents.items()
        if one.evidence and (one.evidence.notice_of or "").startswith(f"{expiry.purpose}/")
    }
