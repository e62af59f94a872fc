"""All that the rules say about one topic, gathered once."""

from functools import lru_cache

from veilmq.policy.attribution import Binding
from veilmq.policy.matcher import Guard
from veilmq.policy.purposes import covers
from veilmq.policy.terms import MAX_REMEMBERED_PURPOSES, MAX_SHARED_VALUES, Terms
from veilmq.policy.views import Lens, View, lens_of


class Place:
    __slots__ = (
        "_lenses",
        "bindings",
        "guards",
        "is_notice",
        "plain",
        "reservation",
        "subject",
        "terms",
        "thinned",
        "views",
    )

    def __init__(
        self,
        terms: Terms,
        reservation: str | None,
        subject: str | None,
        bindings: tuple[Binding, ...],
        views: tuple[View, ...],
        guards: tuple[Guard, ...],
        is_notice: bool,
    ) -> None:
        self.terms = terms
        self.reservation = reservation
        """The narrowest one's filter, for the audit."""
        self.subject = subject
        """By template."""
        self.bindings = bindings
        self.views = views
        self.guards = guards
        self.is_notice = is_notice
        self.thinned = any(view.every for view in views)
        self.plain = subject is None and not (bindings or is_notice or self.thinned)
        """Whether its stamp is a matter of the terms alone."""
        self._lenses: dict[str | None, Lens | None] | None = None

    def subject_at(self, now: float) -> str | None:
        return next((binding.subject for binding in self.bindings if binding.holds(now)), self.subject)

    def lens(self, purpose: str | None) -> Lens | None:
        if self._lenses is None or len(self._lenses) > MAX_REMEMBERED_PURPOSES:
            self._lenses = {}
        if purpose not in self._lenses:
            views = tuple(view for view in self.views if purpose and covers([view.purpose], purpose))
            self._lenses[purpose] = lens_of(views) if views else None
        return self._lenses[purpose]


shared_place = lru_cache(MAX_SHARED_VALUES)(Place)
