"""Turns each true position into what the backend is told."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from random import Random, SystemRandom

from veilmq.crypto.hashing import derive
from veilmq.errors import SettingsError
from veilmq.geo.dummies import Mobility, Walker, somewhere_near
from veilmq.geo.earth import Point, distance
from veilmq.geo.strategies import Blur, Laplace, Strategy
from veilmq.geo.vault import Vault
from veilmq.geo.wire import MAX_MARGIN, MAX_POSITIONS, Report


@dataclass(frozen=True, slots=True)
class Privacy:
    strategy: Strategy = field(default_factory=Laplace)
    dummies: int = 3
    mobility: Mobility = field(default_factory=Mobility)
    max_speed: float = 15
    """The user's, in metres a second. With `period`, it widens the margin by the way between reports."""
    period: float = 10
    margin: float | None = None
    """In metres, in place of the one that follows from the rest."""
    max_draws: int | None = None
    """With Laplace noise: after so many distinct reports, new places are not reported."""

    def __post_init__(self) -> None:
        if not hasattr(self.strategy, "track"):
            raise SettingsError("a strategy is an object, such as Laplace(), Digits(2) or Exact()")
        if not 0 <= self.dummies < MAX_POSITIONS:
            raise SettingsError(f"there can be 0 to {MAX_POSITIONS - 1} dummies")
        if not 0 <= self.full_margin <= MAX_MARGIN:
            raise SettingsError(
                f"the margin would be {self.full_margin:.0f} m: at most {MAX_MARGIN} m can be matched"
            )

    @property
    def full_margin(self) -> float:
        return self.strategy.margin + self.max_speed * self.period if self.margin is None else self.margin


class Reporter:
    def __init__(self, vault: Vault, random: Random | None = None) -> None:
        self._vault = vault
        self._random = random or SystemRandom()
        self._walkers: list[Walker] = []
        self._blurs: dict[tuple[int, int], tuple[Strategy, Blur]] = {}
        self._last: Sequence[Point] = ()
        self._last_at: float | None = None

    def report(self, position: Point, privacy: Privacy, now: float) -> Report:
        """All tracks in one shuffled batch. Once the draws are spent, the whole batch stands still."""
        own = self._blur(privacy.strategy, 0)(position)
        if not isinstance(privacy.strategy, Laplace) or self._vault.spend(own, privacy.max_draws):
            dummies = enumerate(self._advance_dummies(own, privacy, now), 1)
            self._last = [own, *(self._blur(privacy.strategy, number)(point) for number, point in dummies)]
        return Report(self._random.sample(self._last, len(self._last)), round(privacy.full_margin))

    def _blur(self, strategy: Strategy, number: int) -> Blur:
        """A strategy of the user's own need not be hashable."""
        if (key := (id(strategy), number)) not in self._blurs:
            secret = derive(self._vault.secret, "dummy", number) if number else self._vault.secret
            self._blurs[key] = strategy, strategy.track(secret)
        return self._blurs[key][1]

    def _advance_dummies(self, own: Point, privacy: Privacy, now: float) -> list[Point]:
        if not privacy.dummies:
            return []
        vault, mobility = self._vault, privacy.mobility
        if vault.centre is None or distance(vault.centre, own) > 3 * mobility.spread:
            vault.move(
                somewhere_near(own, mobility.spread, self._random)
            )  # Or the user would be at their middle.
            for walker in self._walkers:
                walker.settle_around(vault.centre or own)
        while len(self._walkers) < privacy.dummies:
            secret = derive(vault.secret, "places", len(self._walkers))
            self._walkers.append(Walker(vault.centre or own, mobility, secret, self._random))
        seconds, self._last_at = 0 if self._last_at is None else max(0, now - self._last_at), now
        return [walker.advance(seconds) for walker in self._walkers][: privacy.dummies]
