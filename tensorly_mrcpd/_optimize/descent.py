"""Sweeps with Nesterov extrapolation, which starts over whenever it overshoots.

After k sweeps in a row that descended, the next starts from A + k / (k + 3) (A - A_before)
(Nesterov, 1983; with restarts as by O'Donoghue and Candès, 2015).
"""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
import tensorly as tl

from .._base.backends.interface import Tensor
from .._base.linalg import Factors, taken
from .sweep import Sweeper, Swept, penalties

_LARGEST = np.finfo(float).max


class Descent:
    """A batch of models on their way down, each with a momentum of its own."""

    def __init__(self, sweeper: Sweeper, factors: Factors) -> None:
        data, rules = sweeper.data, sweeper.rules
        self.data, self.sweeper = data, sweeper
        self._exact = data.eps * data.energy if rules.is_least_squares else 0.0
        self.factors = self._previous = factors
        self.squared_errors = self.objectives = np.full(factors[0].shape[0], np.inf)
        # The first sweep leaps from an arbitrary start, so its step is not worth extending.
        self._streaks = np.full(len(self), -1)

    def __len__(self) -> int:
        return len(self.objectives)

    def model(self, start: int = 0) -> Factors:
        return taken(self.factors, start)

    def set_ridge(self, ridge: float) -> None:
        """Change the objective, and keep the momentum."""
        self.sweeper.set_ridge(ridge)
        self.objectives = self.squared_errors + penalties(self.factors, self.sweeper.rules)

    def step(self, balance: bool = True) -> np.ndarray:
        """Sweep once. Say which models moved; the others go on without momentum.

        Without ``balance``, penalised sweeps are exactly `parafac`'s.
        """
        streaks = np.maximum(self._streaks, 0)
        guess = self.factors
        if np.count_nonzero(streaks):
            guess = _extrapolated(guess, self._previous, self._per_start(streaks / (streaks + 3)))
        swept = self.sweeper(guess, balance)
        if min(swept.objectives.tolist()) < self._exact:
            # Surplus components amplify rounding, by which a sweep can only spoil an exact fit.
            self._measure_new_starts()
            moved: np.ndarray = swept.objectives <= self.objectives
        else:
            # A plain sweep counts even if it loses: a constraint or rounding can make it so.
            moved = swept.objectives <= np.where(streaks, self.objectives, _LARGEST)
        self._previous = self.factors
        self._accept(swept, moved)
        self._streaks = (self._streaks + 1) * moved
        return moved

    def advance(self, balance: bool) -> int:
        """Sweep, and once more if the momentum overshot. Return the number of sweeps."""
        if self.step(balance).all():
            return 1
        self.step(balance)
        return 2

    def leap(self, stretch: float, balance: bool) -> None:
        """Stretch the last step, if that helps."""
        stretches = self._per_start([stretch] * len(self))
        self.jump(_extrapolated(self.factors, self._previous, stretches), balance)

    def jump(
        self, guess: Factors, balance: bool, slack: float = 0.0, is_half: bool = False
    ) -> np.ndarray:
        """Sweep from elsewhere, and keep the result unless it loses. Return what it gains."""
        swept = self.sweeper(guess, balance, is_half)
        gains = self.objectives - swept.objectives
        is_kept = gains > -slack
        self._accept(swept, is_kept)
        self._streaks = np.where(is_kept, 0, self._streaks)
        return np.asarray(gains)

    def restart(self, places: np.ndarray, factors: Factors) -> None:
        """Take new starts from a batch, at the places marked true."""
        unknown = np.full(len(self), np.inf)
        self._accept(Swept(factors, unknown, unknown), places)
        self._streaks = np.where(places, -1, self._streaks)

    def keep(self, starts: Sequence[int] | np.ndarray) -> None:
        """Drop all models but these."""
        kept = np.asarray(starts)
        self.factors, self._previous = taken(self.factors, kept), taken(self._previous, kept)
        self.squared_errors, self.objectives = self.squared_errors[kept], self.objectives[kept]
        self._streaks = self._streaks[kept]

    def _measure_new_starts(self) -> None:
        self.squared_errors = self.objectives = np.array(
            [
                known if known < np.inf else self.data.error_of(self.model(start)) ** 2
                for start, known in enumerate(self.objectives)
            ]
        )

    def _accept(self, swept: Swept, places: np.ndarray) -> None:
        if np.count_nonzero(places) == len(places):
            self.factors, self.squared_errors, self.objectives = swept
            return
        self.factors = _chosen(self._per_start(places), swept.factors, self.factors)
        self.squared_errors = np.where(places, swept.squared_errors, self.squared_errors)
        self.objectives = np.where(places, swept.objectives, self.objectives)

    def _per_start(self, values: Sequence[float] | np.ndarray) -> Tensor:
        return self.data.context.real.cast(np.asarray(values)[:, None, None])


def _extrapolated(factors: Factors, previous: Factors, stretch: Tensor) -> Factors:
    return [new + stretch * (new - old) for new, old in zip(factors, previous, strict=True)]


def _chosen(take_new: Tensor, new: Factors, old: Factors) -> Factors:
    return [tl.where(take_new != 0, one, other) for one, other in zip(new, old, strict=True)]
