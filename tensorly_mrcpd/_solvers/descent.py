"""Sweeps with Nesterov extrapolation, which starts over whenever it overshoots.

After k sweeps in a row that descended, the next starts from A + k / (k + 3) (A - A_before)
(Nesterov, 1983; with restarts as by O'Donoghue and Candès, 2015).
"""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
import tensorly as tl

from .._base.arrays import to_host
from .._base.backends.interface import Tensor
from .._base.linalg import Factors, squares, taken
from .._base.models import batch_of
from .._data.operators.unfolding import Unfolding
from .als import Sweeper, Swept, balanced_within, penalties
from .kernel import Kernel, Result
from .state import ONE_SWEEP, Run, Scaling, State, Stop
from .updates import Rules

_LARGEST = np.finfo(float).max
# The squared length below which a vector's changes cease to count.
_VANISHED = 1e-16
# The tensor has norm one, so a vector with such an entry only makes up for a tiny partner.
_LOPSIDED = 1e4


class Descent:
    """A batch of models on their way down, each with a momentum of its own.

    The compiled module makes the sweeps where it can, and the ``sweeper`` all others. Without
    ``balance``, penalised sweeps are exactly `parafac`'s.
    """

    def __init__(self, sweeper: Sweeper, factors: Factors) -> None:
        data, rules = sweeper.data, sweeper.rules
        self.data, self.sweeper = data, sweeper
        self._exact = data.eps * data.energy if rules.is_least_squares else 0.0
        self._kernel = Kernel.of(data, factors[0].shape[1], rules) if sweeper.is_in_turn else None
        self._state = State.at_start(factors)

    def __len__(self) -> int:
        return len(self.objectives)

    @property
    def factors(self) -> Factors:
        return self._state.factors

    @property
    def squared_errors(self) -> np.ndarray:
        return self._state.squared_errors

    @property
    def objectives(self) -> np.ndarray:
        return self._state.objectives

    @property
    def changes(self) -> np.ndarray:
        return self._state.changes

    @property
    def is_compiled(self) -> bool:
        return self._kernel is not None

    def model(self, start: int = 0) -> Factors:
        return taken(self.factors, start)

    def set_ridge(self, ridge: float) -> None:
        """Change the objective, and keep the momentum."""
        self.sweeper.set_ridge(ridge)
        objectives = self.squared_errors + penalties(self.factors, self.sweeper.rules)
        self._state = self._state._replace(
            objectives=objectives, changes=np.full(len(self), np.inf)
        )

    def run(self, stop: Stop = ONE_SWEEP, balance: bool = True) -> Run:
        """Let each model descend until it meets the test, or has made its sweeps."""
        if self._kernel:
            state, run, is_too_exact = self._by_kernel(self._state, stop, balance)
            self._state = self._in_range(state)
            if not is_too_exact:
                return run
            stop = stop._replace(n_sweeps=min(stop.n_sweeps, stop.span))
        return self._by_arrays(stop, balance)

    def advance(self, stop: Stop, balance: bool) -> int:
        """Run one model, and sweep again if its momentum only overshot. Count the sweeps."""
        before = self.objectives[0]
        n_sweeps = int(self.run(stop, balance).n_sweeps[0])
        if self._state.streaks[0] or self.objectives[0] != before:
            return n_sweeps
        return n_sweeps + int(self.run(stop._replace(n_sweeps=1), balance).n_sweeps[0])

    def leap(self, stretch: float, balance: bool) -> None:
        """Stretch the last step, if that helps."""
        self.jump(self._extrapolated(np.full(len(self), stretch)), balance)

    def jump(
        self, guess: Factors, balance: bool, slack: float = 0.0, is_half: bool = False
    ) -> np.ndarray:
        """Sweep from elsewhere, and keep the result unless it loses. Return what it gains."""
        swept = self._swept(guess, balance, is_half)
        gains = self.objectives - swept.objectives
        unknown, no_streaks = np.full(len(self), np.inf), np.zeros(len(self))
        factors, squared_errors, objectives = swept
        new = State(factors, self._state.previous, squared_errors, objectives, no_streaks, unknown)
        self._accept(new, gains > -slack)
        return np.asarray(gains)

    def shift(self, guess: Factors) -> float:
        """Like `jump`, for one model, which keeps its momentum."""
        old = self._state
        gain = float(self.jump(guess, balance=True)[0])
        if gain > 0:
            moves = zip(self.factors, old.factors, old.previous, strict=True)
            previous = [new - factor + before for new, factor, before in moves]
            self._state = self._state._replace(previous=previous, streaks=old.streaks)
        return gain

    def restart(self, places: np.ndarray, factors: Factors) -> None:
        """Take new starts from a batch, at the places marked true."""
        self._accept(State.at_start(factors)._replace(previous=self._state.previous), places)

    def keep(self, starts: Sequence[int] | np.ndarray) -> None:
        """Drop all models but these."""
        kept, (factors, previous, *numbers) = np.asarray(starts), self._state
        self._state = State(taken(factors, kept), taken(previous, kept), *taken(numbers, kept))

    @property
    def _scaling(self) -> Scaling | None:
        return None

    def _by_kernel(self, state: State, stop: Stop, balance: bool) -> Result:
        assert self._kernel
        found = self._kernel.run(state, self.sweeper.rules, stop, balance, self._scaling)
        self.data.count_passes(2 * int(found.run.n_sweeps.sum()))
        self.sweeper.forget()
        self._kernel = None if found.is_too_exact else self._kernel
        return found

    def _swept(self, guess: Factors, balance: bool, is_half: bool) -> Swept:
        if self._kernel:
            state, _, is_too_exact = self._by_kernel(State.at_start(guess), ONE_SWEEP, balance)
            if not is_too_exact:
                return Swept(state.factors, state.squared_errors, state.objectives)
        return self.sweeper(guess, balance, is_half)

    def _by_arrays(self, stop: Stop, balance: bool) -> Run:
        goes_on, n_sweeps, before = np.ones(len(self), bool), np.zeros(len(self)), self.objectives
        is_tested = stop.flat > 0 or stop.change > 0
        for count in range(1, stop.n_sweeps + 1):
            self._step(goes_on, balance, measures=stop.change > 0)
            n_sweeps += goes_on
            if is_tested and count % stop.span == 0:
                goes_on &= ~stop.is_met(self.objectives, before, self.changes)
                before = self.objectives
                if not goes_on.any():
                    break
        return Run(n_sweeps, ~goes_on)

    def _step(self, places: np.ndarray, balance: bool, measures: bool) -> None:
        """Sweep once. A model whose objective would rise stays, and goes on without momentum."""
        streaks = np.maximum(self._state.streaks, 0)
        guess = self._extrapolated(streaks / (streaks + 3)) if streaks.any() else self.factors
        swept = self.sweeper(guess, balance)
        if min(swept.objectives.tolist()) < self._exact:
            # Surplus components amplify rounding, by which a sweep can only spoil an exact fit.
            self._measure_new_starts()
            moved: np.ndarray = swept.objectives <= self.objectives
        else:
            # A plain sweep counts even if it loses: a constraint or rounding can make it so.
            moved = swept.objectives <= np.where(streaks, self.objectives, _LARGEST)
        old = self._state
        changes = largest_changes(guess, swept.factors) if measures else np.full(len(self), np.inf)
        factors, squared_errors, objectives = swept
        new = State(factors, old.factors, squared_errors, objectives, old.streaks + 1, changes)
        if not moved.all():
            new = self._chosen(moved, new, old._replace(previous=old.factors, streaks=0 * streaks))
        self._accept(new, places)

    def _measure_new_starts(self) -> None:
        found = np.array(
            [
                known if known < np.inf else self.data.error_of(self.model(start)) ** 2
                for start, known in enumerate(self.objectives)
            ]
        )
        self._state = self._state._replace(squared_errors=found, objectives=found)

    def _accept(self, new: State, places: np.ndarray) -> None:
        new = new if places.all() else self._chosen(places, new, self._state)
        self._state = self._in_range(new)

    def _in_range(self, state: State) -> State:
        """A bound can all but zero a vector, and its partners would then grow without end."""
        rules = self.sweeper.rules
        if rules.ridge or not any(rules.constraints):
            return state
        if max(to_host(tl.max(tl.abs(factor))) for factor in state.factors) < _LOPSIDED:
            return state
        factors, previous = (balanced_within(one, rules) for one in state[:2])
        return state._replace(factors=factors, previous=previous)

    def _chosen(self, places: np.ndarray, new: State, old: State) -> State:
        if not places.any():
            return old
        flags = self._per_start(places) != 0

        def chosen(first: Factors, second: Factors) -> Factors:
            pairs = zip(first, second, strict=True)
            return first if first is second else [tl.where(flags, *pair) for pair in pairs]

        numbers = (np.where(places, *pair) for pair in zip(new[2:], old[2:], strict=True))
        return State(chosen(new.factors, old.factors), chosen(new.previous, old.previous), *numbers)

    def _extrapolated(self, stretches: np.ndarray) -> Factors:
        stretch, pairs = self._per_start(stretches), zip(*self._state[:2], strict=True)
        return [new + stretch * (new - old) for new, old in pairs]

    def _per_start(self, values: np.ndarray) -> Tensor:
        return self.data.context.real.cast(values[:, None, None])


def squared_error_of(data: Unfolding, model: Factors, rules: Rules) -> float:
    """A compiled sweep of no length is quicker than forming the residual, if that is not tiny."""
    if kernel := Kernel.of(data, len(model[0]), rules):
        rules = Rules((None,) * len(model), stride=0.0)
        state, _, is_too_exact = kernel.run(State.at_start(batch_of(model)), rules, ONE_SWEEP)
        data.count_passes(2)
        if not is_too_exact:
            return float(state.squared_errors[0])
    return data.error_of(model) ** 2


def largest_changes(before: Factors, after: Factors) -> np.ndarray:
    """How far any vector of each model has moved, as a share of its length."""
    shares = [squares(b - a) / (squares(b) + _VANISHED) for a, b in zip(before, after, strict=True)]
    return np.asarray(np.sqrt(to_host(tl.stack(shares)).max(axis=(0, 2, 3))))
