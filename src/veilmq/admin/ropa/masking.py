"""`Mask` takes subjects' ids out of the filters, purposes, fields and user names that the record shows."""

import re
from collections.abc import Callable, Iterable
from functools import cache

from veilmq.policy.consent.devices import DEVICES
from veilmq.policy.consent.subject_table import folded
from veilmq.policy.consent.templates import SUBJECT, Templates, level_of

MAX_WORDS = 16
"""An id within a longer name is recognised if it has at most this many words."""
_WORD = re.compile(r"[^\W_]+")
_WILDCARDS = "+", "#"


class Mask:
    def __init__(
        self, ids: Iterable[str], bound: Iterable[str], templates: Templates, is_erased: Callable[[str], bool]
    ) -> None:
        self._ids = {folded(one) for one in ids}
        self._templates, self._is_erased = templates, is_erased
        self._bound: dict[tuple[int, ...], set[str]] = {}
        """The bindings' literal levels, by their positions."""
        for one in bound:
            if one.startswith(DEVICES):
                self._ids.add(folded(one.rpartition("/")[2]))
                continue
            levels = one.split("/")
            positions = tuple(index for index, level in enumerate(levels) if level not in _WILDCARDS)
            self._bound.setdefault(positions, set()).add("/".join(levels[index] for index in positions))
        self.name = cache(self._name)
        self.filter = cache(self._filter)

    def _name(self, text: str) -> str:
        """Masks an id that is the whole text or some of its words, as in `ann-phone`."""
        if self._is_id(text):
            return SUBJECT
        words, parts, done = list(_WORD.finditer(text)), list[str](), 0
        for index, first in enumerate(words):
            if first.start() < done:
                continue
            ends = (last.end() for last in reversed(words[index : index + MAX_WORDS]))
            if end := next((one for one in ends if self._is_id(text[first.start() : one])), 0):
                parts += text[done : first.start()], SUBJECT
                done = end
        return "".join([*parts, text[done:]])

    def _filter(self, topic_filter: str) -> str:
        levels = topic_filter.split("/")
        hidden = {level_of(one) for one in self._templates.overlapping(topic_filter)}
        for positions, bound in self._bound.items():
            if "/".join(levels[index] for index in positions if index < len(levels)) in bound:
                hidden.update(positions[1:] or positions)  # Any of them may be the device's name.
        shown = (
            level if level in _WILDCARDS else SUBJECT if index in hidden else self.name(level)
            for index, level in enumerate(levels)
        )
        return "/".join(shown)

    def _is_id(self, text: str) -> bool:
        return folded(text) in self._ids or self._is_erased(text)
