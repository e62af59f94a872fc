"""Learns which settings balance privacy against precision: the paper's Q-learning, which is a bandit."""

from collections.abc import Hashable, Sequence
from dataclasses import dataclass, replace
from math import exp, floor
from random import Random, SystemRandom

from veilmq.errors import SettingsError
from veilmq.geo.earth import Point
from veilmq.geo.reporter import Privacy
from veilmq.geo.strategies import Digits, Laplace

DUMMIES = 0, 1, 3, 7
KEPT_DIGITS = 1, 2, 4
MAX_STATES = 10_000


@dataclass(frozen=True, slots=True)
class Tuning:
    gamma: float = 0.6
    """The weight of privacy in the reward. The rest is precision's."""
    alpha: float = 0.5
    full_privacy: float = 1000
    """The distance in metres beyond which more earns nothing."""
    learning_rate: float = 0.5
    temperatures: tuple[float, float] = (10, 0.1)
    delta: float = 2
    """About how often each action is tried while the temperature falls."""
    epoch: float = 180
    cell: float | None = None
    """In degrees. With it, the paper's tuner: a table for each cell, and the number of dummies varies too."""

    def __post_init__(self) -> None:
        hot, cold = self.temperatures
        positive = self.alpha, self.full_privacy, self.delta, self.epoch, cold, self.cell or 1
        if not (0 <= self.gamma <= 1 and 0 <= self.learning_rate <= 1 and min(positive) > 0 and hot >= cold):
            raise SettingsError("gamma and learning_rate are from 0 to 1, and the other numbers are above 0")

    def reward(self, privacy: float, precision: float) -> float:
        share: float = min(1, privacy / self.full_privacy) ** self.alpha
        return self.gamma * share + (1 - self.gamma) * precision


def actions_above(floor: Privacy, tuning: Tuning) -> list[Privacy]:
    """Returns the tuner's actions. None of them has less noise or fewer dummies than the floor."""
    strategy = floor.strategy
    if isinstance(strategy, Laplace):
        steps = {max(1, round(strategy.epsilon * 1000) // share) for share in (1, 2, 4)}
        strategies: list[Laplace | Digits] = [Laplace(step / 1000) for step in sorted(steps, reverse=True)]
    elif isinstance(strategy, Digits):
        strategies = [Digits(kept) for kept in sorted({*KEPT_DIGITS, strategy.kept}) if kept <= strategy.kept]
    else:
        raise SettingsError("the tuner needs Laplace or Digits as its floor")
    counts = sorted({floor.dummies, *(count for count in DUMMIES if count > floor.dummies and tuning.cell)})
    return [replace(floor, strategy=one, dummies=count) for count in counts for one in strategies]


class Tuner:
    def __init__(self, actions: Sequence[Privacy], tuning: Tuning, random: Random | None = None) -> None:
        self.actions = actions
        self.tuning = tuning
        self.temperature = tuning.temperatures[0]
        self._random = random or SystemRandom()
        self._tables: dict[Hashable, list[float]] = {}
        self._chosen: tuple[list[float], int] | None = None

    def choose(self, position: Point) -> Privacy:
        cell = self.tuning.cell
        state = (floor(position.lat / cell), floor(position.lon / cell)) if cell else None
        if state not in self._tables and len(self._tables) >= MAX_STATES:
            del self._tables[next(iter(self._tables))]
        values = self._tables.setdefault(state, [0.0] * len(self.actions))
        weights = [exp((value - max(values)) / self.temperature) for value in values]
        [number] = self._random.choices(range(len(values)), weights)
        self._chosen = values, number
        return self.actions[number]

    def learn(self, privacy: float, precision: float | None) -> float | None:
        """Rewards the last action, in the cell where it was chosen. Without notices there is no reward."""
        hot, cold = self.tuning.temperatures
        self.temperature = max(
            cold, self.temperature - (hot - cold) / (len(self.actions) * self.tuning.delta)
        )
        if precision is None or self._chosen is None:
            return None
        (values, number), reward = self._chosen, self.tuning.reward(privacy, precision)
        values[number] += self.tuning.learning_rate * (reward - values[number])
        return reward
