"""A `Plan` says what the views do at one place in a payload. It is the same for every format."""

from collections.abc import Iterable
from typing import Any, Final, NamedTuple

from veilmq.policy.payloads.fields import MAX_FIELD_LENGTH, WHOLE, steps_of

MAX_REMEMBERED_KEYS: Final = 256

Tree = dict[str, Any]
"""Fields as nested dictionaries, by their steps. The entry under `_HERE` belongs to the field itself."""
_HERE: Final = ""
_NOTHING: Final[Tree] = {}


class Treatment(NamedTuple):
    """What is done to a field, and to all that is below it."""

    drop: bool = False
    decimals: int | None = None
    period: int = 0
    """The seconds to which a time is rounded down."""
    pseudonymise: bool = False

    def joined(self, other: "Treatment") -> "Treatment":
        """Returns the treatment that hides all that either of the two hides."""
        decimals = [one for one in (self.decimals, other.decimals) if one is not None]
        return Treatment(
            self.drop or other.drop,
            min(decimals) if decimals else None,
            max(self.period, other.period),
            self.pseudonymise or other.pseudonymise,
        )


UNTREATED: Final = Treatment()
_DROPPED: Final = Treatment(drop=True)


class Plan:
    def __init__(self, field: str, keeps: list[Tree], treated: Tree, treatment: Treatment) -> None:
        self.field = field
        """The field that has led to this plan, as far as a view names it."""
        self.treatment = treatment
        self.is_dropped = treatment.drop
        self.keeps_only_parts = bool(keeps)
        """Whether only some fields below this one are kept, so that a plain value here is not."""
        self.keeps_bare_text = bool(keeps) and all(WHOLE in keep for keep in keeps)
        self.is_treated = treatment != UNTREATED
        self.is_untouched = not (keeps or self.is_treated or treated)
        self._keeps = keeps
        self._treated = treated
        self._by_key: dict[str, Plan] = {}
        self._by_step: dict[str, Plan] = {}

    def below(self, key: str) -> "Plan":
        """The plan for a member. A key with dots counts as that path, as flattened payloads write it."""
        found = self._by_key.get(key)
        if found is None:
            found = self
            for step in steps_of(key):
                found = found._after(step)
            if len(self._by_key) < MAX_REMEMBERED_KEYS and len(key) <= MAX_FIELD_LENGTH:
                self._by_key[key] = found
        return found

    def for_bare_value(self, topic: str) -> "Plan":
        """A bare value is the field `.`. The topic's last level names it too, as in `car/7/lat`."""
        names = [WHOLE, topic.rpartition("/")[2].casefold() or WHOLE]
        treatment = self.treatment
        for name in names:
            treatment = treatment.joined(self._treated.get(name, _NOTHING).get(_HERE, UNTREATED))
        if not all(any(_HERE in keep.get(name, _NOTHING) for name in names) for keep in self._keeps):
            treatment = _DROPPED
        return Plan(WHOLE, [], _NOTHING, treatment)

    def keeping_everything(self) -> "Plan":
        """The plan without its lists of fields to keep."""
        return Plan(self.field, [], self._treated, self.treatment)

    def treated_as(self, treatment: Treatment) -> "Plan":
        return Plan(self.field, self._keeps, self._treated, treatment)

    def _after(self, step: str) -> "Plan":
        if self.is_dropped or self.is_untouched:
            return self
        is_named = step in self._treated or any(step in keep for keep in self._keeps)
        step = step if is_named else _HERE  # All other keys share one plan.
        found = self._by_step.get(step)
        if found is None:
            found = self._by_step[step] = self._make(step)
        return found

    def _make(self, step: str) -> "Plan":
        if not all(step and step in keep for keep in self._keeps):
            return Plan(self.field, [], _NOTHING, _DROPPED)
        treated: Tree = self._treated.get(step, _NOTHING) if step else _NOTHING
        keeps = [keep[step] for keep in self._keeps if _HERE not in keep[step]]
        field = ".".join(filter(None, (self.field, step)))
        return Plan(field, keeps, treated, self.treatment.joined(treated.get(_HERE, UNTREATED)))


UNTOUCHED: Final = Plan("", [], _NOTHING, UNTREATED)


def plan_of(
    keeps: Iterable[Iterable[str]], treatments: Iterable[tuple[str, Treatment]], of_all: Treatment = UNTREATED
) -> Plan:
    """Makes the plan for a whole payload. A field has to be in each of the lists to be kept."""
    trees = [_tree((field, UNTREATED) for field in fields) for fields in keeps]
    return Plan("", trees, _tree(treatments), of_all)


def _tree(treatments: Iterable[tuple[str, Treatment]]) -> Tree:
    tree: Tree = {}
    for field, treatment in treatments:
        branch = tree
        for step in steps_of(field) or [WHOLE]:
            branch = branch.setdefault(step, {})
        branch[_HERE] = treatment.joined(branch.get(_HERE, UNTREATED))
    return tree
