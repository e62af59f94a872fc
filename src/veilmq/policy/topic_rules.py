"""All that the rules say about one topic, gathered once."""

from math import floor, inf

from veilmq.policy.blinded.matcher import BlindedRule
from veilmq.policy.consent.attribution import LONGEST_LEAD, SKEW, History, Moment, Span, attribute
from veilmq.policy.history import Binding
from veilmq.policy.purposes.terms import Terms
from veilmq.policy.revisions import NEVER
from veilmq.policy.wire.stamps import shared_state


class TopicRules:
    def __init__(
        self,
        terms: Terms,
        reservation: str | None,
        history: History,
        open_purposes: frozenset[str] | None,
        guards: tuple[BlindedRule, ...],
        is_notice: bool,
        since: float,
        until: float,
    ) -> None:
        self.terms = terms
        self.reservation = reservation
        """The narrowest one's filter, for the audit."""
        self.history = history
        self.guards = guards
        self.is_notice = is_notice
        self.since = since
        self.until = until
        """It is right from `since` until this time, when a binding's date comes near."""
        self.dated = since != -inf or until != inf
        is_bound = any(one.holds(since) for one in history.bindings)
        by_template = any(rule.ended == NEVER for rule, _ in history.templates)
        vacant = not is_bound and any(not one.is_void and not one.is_open(since) for one in history.bindings)
        self.unassigned = open_purposes is not None and not is_bound and (vacant or not by_template)
        views = [rule.view for rule in history.views if rule.ended == NEVER]
        self.thinned = any(view.every for view in views)
        self.state = shared_state(
            max(history.revisions()),
            is_bound or by_template,
            bool(views),
            open_purposes if self.unassigned else None,
            vacant,
        )
        now = Moment(NEVER - 1, since if since == -inf else float(floor(since)))
        self.present = attribute(history, Span(now, now), self.state, self.state)
        """Of a message that is published while all this holds."""
        self.plain = not (self.state.changed or self.unassigned or is_notice)
        """Whether the terms alone decide."""
        self.has_had_traffic = False

    def is_steady_between(self, stamped: int, now: float) -> bool:
        """Whether no binding's date lies between. A stamp from the future could be of any time."""
        return self.since <= stamped < self.until and stamped - LONGEST_LEAD <= now < self.until


def steady_period(bindings: tuple[Binding, ...], now: float) -> tuple[float, float]:
    """The times around now between which no binding's date changes whose a new message is."""
    since, until = -inf, inf
    for binding in bindings:
        for date in (binding.starts, binding.ends) if binding.ended == NEVER else ():
            if date is not None:
                for edge in (date, *(float(floor(date) + step) for step in range(-SKEW - 1, SKEW + 2))):
                    if edge <= now:
                        since = max(since, edge)
                    else:
                        until = min(until, edge)
    return since, until
