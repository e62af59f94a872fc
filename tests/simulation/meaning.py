"""What the words of the laws mean at one moment: whose a message is, what they allow, what is unassigned."""

from functools import lru_cache
from math import inf

from tests.simulation.history import REFUSALS, contains, identity, is_device, is_within, named_by, overlap

NEAR = 2
"""Seconds around a typed date in which a message may be either neighbour's."""


def periods(moment, topic, mistakes=(), margin=0):
    """Each binding on the topic, with its start and end. The first reaches back, unless it has a date."""
    bindings = [one for one in moment.held(mistakes) if contains(one.filter, topic)]
    for one in bindings:
        undated = -inf if one is bindings[0] else one.made
        yield one, undated if one.starts is None else one.starts - margin, min(one.ends + margin, one.unbound)


def by_template(moment, topic, mistakes=()):
    standing = (one for one in moment.templates if one.stands and identity(one) not in mistakes)
    return [(name, one.made) for one in standing if (name := named_by(one.filter, topic))]


def by_binding(moment, topic, time, mistakes=()):
    found = periods(moment, topic, mistakes)
    return [(one.subject, one.made) for one, start, end in found if start <= time < end]


@lru_cache(4096)
def subjects(moment, topic, time, mistakes=()):
    """Whose the rules of this moment say a message of that time is. Each comes with its rule's time."""
    return by_binding(moment, topic, time, mistakes) or by_template(moment, topic, mistakes)


@lru_cache(4096)
def possible_subjects(moment, topic, first, last):
    """The same for a message from any time in between, by a clock that may be a little wrong."""
    near = periods(moment, topic, margin=NEAR)
    found = [(one.subject, one.made) for one, start, end in near if start <= last and first < end]
    if any(start <= first and last < end for _, start, end in periods(moment, topic, margin=-1)):
        return found
    return found + by_template(moment, topic)


def is_shared(moment, topic, mistakes=()):
    """Whether a field, made after the topic's last binding ended, says that payloads name the subjects."""
    fields = (one for one in moment.fields if one.stands and identity(one) not in mistakes)
    return any(
        all(end <= one.made for _, _, end in periods(moment, topic, mistakes))
        for one in fields
        if contains(one.filter, topic)
    )


def is_vacant(moment, topic, mistakes=()):
    if is_shared(moment, topic, mistakes):
        return False
    was_bound = any(end <= moment.time for _, _, end in periods(moment, topic, mistakes))
    return was_bound and not by_binding(moment, topic, moment.time, mistakes)


@lru_cache(4096)
def is_unassigned(moment, topic, purpose, mistakes=()):
    if is_device(topic):
        return not by_binding(moment, topic, moment.time, mistakes)
    if is_shared(moment, topic, mistakes):
        return False
    held = [one for one in moment.held(mistakes) if not is_device(one.filter)]
    if not held or (
        subjects(moment, topic, moment.time, mistakes) and not is_vacant(moment, topic, mistakes)
    ):
        return False
    found = {text: one for text, one in moment.reservations.items() if contains(text, topic)}
    if not found:
        return any(not any(contains(text, one.filter) for text in moment.reservations) for one in held)

    def is_past(binding, text):
        renewed = any(one.filter == binding.filter and one.made > binding.unbound for one in held)
        has_ended = found[text].made > max(binding.made, binding.end)
        return contains(binding.filter, text) and has_ended and (renewed or not binding.kept_closed)

    about_nobody = [
        one
        for text, one in found.items()
        if all(is_past(binding, text) for binding in held if overlap(binding.filter, text))
    ]
    if purpose is None:
        return len(about_nobody) < len(found)
    return not any(is_within(purpose, allowed) for one in about_nobody for allowed in one.allowed)


def reservations_allow(moment, topic, purpose):
    found = [one for text, one in moment.reservations.items() if contains(text, topic)]
    return not found or (
        any(is_within(purpose, allowed) for one in found for allowed in one.allowed)
        and not any(is_within(purpose, prohibited) for one in found for prohibited in one.prohibited)
    )


def prohibits_part(moment, topic, purpose):
    found = [one for text, one in moment.reservations.items() if contains(text, topic)]
    return any(is_within(prohibited, purpose) for one in found for prohibited in one.prohibited)


@lru_cache(4096)
def said(acts, subject, purpose):
    """When their grant ends, whether they have ever refused, and which narrower purposes they refused."""
    end, has_refused, refusing, parts = -inf, False, set(), set()
    for act in (one for one in acts if one.subject == subject):
        if act.deed == "erased":
            end, has_refused, refusing, parts = -inf, True, set(), set()
        elif not is_within(purpose, act.purpose):
            if act.deed in REFUSALS and is_within(act.purpose, purpose):
                parts.add(act.purpose)
        elif act.deed in REFUSALS:
            end, has_refused = -inf, True
            refusing.add(act.purpose)
        elif act.deed == "expired":
            end = min(end, act.until)
        else:
            refusing.discard(act.purpose)
            if end > -inf or not any(is_within(one, act.purpose) for one in refusing):
                end = act.until
    return end, has_refused, parts


@lru_cache(4096)
def grounds(moment, subject, purpose):
    """On which the subject's messages may be read for exactly this purpose."""
    end, has_refused, _ = said(moment.acts, subject, purpose)
    basis = "consent" if subject in moment.shut else moment.basis(purpose)
    holds = {
        "grant": moment.time < end,
        "no objection": basis != "consent" and not has_refused,
        "contract": basis == "contract",
    }
    return frozenset(ground for ground in holds if holds[ground])


def lasting_grounds(moments, subject, purpose):
    """A later grant or a looser basis opens only later messages, so one ground has to hold all the way."""
    found = [grounds(one, subject, purpose) for one in moments]
    return frozenset.intersection(*found) if found else frozenset()
