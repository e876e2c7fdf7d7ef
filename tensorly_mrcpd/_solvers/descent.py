"""Sweeps with Nesterov extrapolation, which starts over whenever it overshoots.

After k sweeps in a row that descended, the next starts from A + k / (k + 1) (A - A_before)
(Nesterov, 1983; with restarts as by O'Donoghue and Candès, 2015). Such a streak carries a model
k² / 4 times as far as one plain sweep would, so the longest bounds the condition from below.
"""

from __future__ import annotations

import math
import sys
from collections.abc import Sequence

import numpy as np
import tensorly as tl

from .._base import Factors, Tensor, degeneracy, squares, taken, to_host
from .._base.jobs import stop_if_cancelled
from .._base.linalg import stacked
from .._data import Unfolding
from .als import Sweeper, balanced_within, penalties
from .kernel import LEAST_CONDITION, NEGLIGIBLE, ONE_SWEEP, Kernel, Run, Scaling, State, Stop
from .updates import Products, Rules

# The squared length below which a vector's changes cease to count.
_VANISHED = 1e-16
# The tensor has norm one, so a vector of this squared length only makes up for a tiny partner.
_LOPSIDED = 1e8
# The estimate has a margin over the bound. Its limit keeps the change at rest above rounding.
_CONDITION_BY_STREAK, _MAX_CONDITION = 1 / 3, 1e6
# Measuring the cancellation costs about a sweep over a core.
_BETWEEN_CHECKS = 12


class Descent:
    """A batch of models on their way down, each with a momentum of its own.

    The kernel makes the sweeps where it can, and the ``sweeper`` all others.
    """

    def __init__(
        self, sweeper: Sweeper, batch: Factors, condition: float = LEAST_CONDITION
    ) -> None:
        data, rules = sweeper.data, sweeper.rules
        self.data, self.sweeper, self.state = data, sweeper, State.at_start(batch, condition)
        self.balances = True
        """If not, penalised sweeps are exactly `parafac`'s."""
        self._kernel = Kernel.of(data, batch[0].shape[1], rules) if sweeper.is_in_turn else None

    @property
    def is_compiled(self) -> bool:
        return self._kernel is not None

    @property
    def objective(self) -> float:
        """Of the first model."""
        return float(self.state.objectives[0])

    @property
    def error(self) -> float:
        return math.sqrt(max(self.state.squared_errors[0], 0.0))

    @property
    def condition(self) -> float:
        return float(self.state.conditions[0])

    @property
    def distance(self) -> float:
        """Of the first model from its minimum, if the rest would gain next to nothing."""
        change = float(self.state.changes[0])
        distance = self.condition * change
        return distance if distance * change <= NEGLIGIBLE * self.objective else math.inf

    def model(self, start: int = 0) -> Factors:
        return taken(self.state.factors, start)

    def set_ridge(self, ridge: float) -> None:
        """Change the objective, and keep the momentum."""
        self.sweeper.set_ridge(ridge)
        state = self.state
        objectives = state.squared_errors + penalties(state.factors, self.sweeper.rules)
        self.state = state._replace(objectives=objectives, changes=state.changes + math.inf)

    def run(self, stop: Stop = ONE_SWEEP) -> Run:
        """Let each model descend until it meets a test, or has made its sweeps."""
        return self._by_kernel(stop) or self._by_arrays(stop)

    def advance(self, stop: Stop = ONE_SWEEP) -> int:
        """Run one model, and sweep again if its momentum only overshot. Count the sweeps."""
        before, n_sweeps = self.objective, int(self.run(stop).n_sweeps[0])
        if not self.state.streaks[0] and self.objective == before:
            self.run(stop._replace(n_sweeps=1))
        return n_sweeps

    def jump(self, guess: Factors, slack: float = 0.0, is_half: bool = False) -> float:
        """Sweep one model from elsewhere, and keep the result unless it loses. Return the gain."""
        old = self.state
        self.state = State.at_start(guess, old.conditions[0])
        if not self._by_kernel(ONE_SWEEP):
            factors, errors, objectives = self.sweeper(guess, self.balances, is_half)
            self.state = State(factors, guess, errors, objectives, *self.state[4:])
        gain = float(old.objectives[0] - self.state.objectives[0])
        new = self.state._replace(previous=guess, streaks=0 * old.streaks)
        self.state = new if gain > -slack else old
        return gain

    def shift(self, guess: Factors) -> float:
        """Like `jump`, but the model keeps its momentum."""
        old = self.state
        if (gain := self.jump(guess)) > 0:
            moves = zip(self.state.factors, old.factors, old.previous, strict=True)
            previous = [new - factor + before for new, factor, before in moves]
            self.state = self.state._replace(previous=previous, streaks=old.streaks)
        return gain

    def keep(self, starts: Sequence[int] | np.ndarray) -> None:
        """Drop all models but these."""
        kept, (factors, previous, *numbers) = np.asarray(starts), self.state
        self.state = State(taken(factors, kept), taken(previous, kept), *taken(numbers, kept))

    def extrapolated(self, stretches: np.ndarray) -> Factors:
        stretch, pairs = self._per_start(stretches), zip(*self.state[:2], strict=True)
        return [new + stretch * (new - old) for new, old in pairs]

    def _by_kernel(self, stop: Stop) -> Run | None:
        """None without one, and from where a model is too near to exact for it."""
        if not self._kernel:
            return None
        rules, scaling = self.sweeper.rules, self.sweeper.scaling
        self.state, run = self._kernel.run(self.state, rules, stop, self.balances, scaling)
        self.sweeper.known = None
        if run is None:
            self._kernel = None
            return None if stop.n_sweeps == 1 else self._by_arrays(stop._replace(n_sweeps=1))
        self.data.count_passes(2 * int(run.n_sweeps.sum()))
        return run

    def _by_arrays(self, stop: Stop) -> Run:
        before = self.state.objectives
        goes_on, n_sweeps = np.ones(len(before), bool), np.zeros(len(before))
        for count in range(1, stop.n_sweeps + 1):
            stop_if_cancelled()
            self._step(goes_on, measures=stop.distance > 0)
            n_sweeps += goes_on
            if count % stop.span:
                continue
            state = self.state
            goes_on &= ~(stop.is_flat(state.objectives, before) | stop.has_arrived(state))
            if stop.degeneracy < math.inf and count % _BETWEEN_CHECKS == 0:
                goes_on &= [degeneracy(one) <= stop.degeneracy for one in _models(state.factors)]
            if not goes_on.any():
                break
            before = state.objectives
        return Run(n_sweeps, ~goes_on)

    def _step(self, places: np.ndarray, measures: bool) -> None:
        """Sweep once. A model whose objective would rise stays, and goes on without momentum."""
        streaks, data = np.maximum(self.state.streaks, 0), self.data
        guess = self.extrapolated(streaks / (streaks + 1)) if streaks.any() else self.state.factors
        factors, errors, objectives = self.sweeper(guess, self.balances)
        if objectives.min() < data.eps * data.energy and self.sweeper.rules.is_least_squares:
            # Surplus components amplify rounding, by which a sweep can only spoil an exact fit.
            self._measure_new_starts()
            moved = objectives <= self.state.objectives
        else:
            # A plain sweep counts even if it loses: a constraint or rounding can make it so.
            # And a rise within rounding is no overshoot.
            to_beat = self.state.objectives + 4 * sys.float_info.epsilon * data.energy
            moved = objectives <= np.where(streaks, to_beat, sys.float_info.max)
        old = self.state
        changes = largest_changes(guess, factors) if measures else old.changes + math.inf
        shown = np.clip(_CONDITION_BY_STREAK * streaks**2, old.conditions, _MAX_CONDITION)
        new = State(factors, old.factors, errors, objectives, old.streaks + 1, shown, changes)
        stayed = old._replace(previous=old.factors, streaks=0 * streaks)
        self.state = self._chosen(places, self._chosen(moved, self._in_range(new), stayed), old)

    def _measure_new_starts(self) -> None:
        pairs = zip(self.state.objectives, _models(self.state.factors), strict=True)
        found = np.array([e if e < math.inf else self.data.error_of(one) ** 2 for e, one in pairs])
        self.state = self.state._replace(squared_errors=found, objectives=found)

    def _in_range(self, state: State) -> State:
        """A bound can all but zero a vector, and its partners would then grow without end."""
        rules = self.sweeper.rules
        if rules.ridge or not any(rules.constraints):
            return state
        free = [squares(f) for mode, f in enumerate(state.factors) if mode not in rules.fixed]
        is_lopsided = to_host(stacked(free)).max(axis=(0, 2, 3)) > _LOPSIDED
        if not is_lopsided.any():
            return state
        factors = balanced_within(state.factors, rules)
        even = state._replace(factors=factors, previous=factors, streaks=0 * state.streaks)
        return self._chosen(is_lopsided, even, state)

    def _chosen(self, places: np.ndarray, new: State, old: State) -> State:
        if places.all() or not places.any():
            return new if places[0] else old
        flags = self._per_start(places) != 0

        def chosen(first: Factors, second: Factors) -> Factors:
            pairs = zip(first, second, strict=True)
            return first if first is second else [tl.where(flags, *pair) for pair in pairs]

        numbers = (np.where(places, *pair) for pair in zip(new[2:], old[2:], strict=True))
        return State(chosen(new.factors, old.factors), chosen(new.previous, old.previous), *numbers)

    def _per_start(self, values: np.ndarray) -> Tensor:
        return self.data.context.real.cast(values[:, None, None])


def largest_changes(before: Factors, after: Factors) -> np.ndarray:
    """How far any vector of each model has moved, as a share of its length."""
    shares = [squares(b - a) / (squares(b) + _VANISHED) for a, b in zip(before, after, strict=True)]
    return np.asarray(np.sqrt(to_host(stacked(shares)).max(axis=(0, -2, -1))))


def _models(batch: Factors) -> list[Factors]:
    return [taken(batch, start) for start in range(len(batch[0]))]


class ReweightedDescent(Descent):
    """Each model sees the tensor with its samples counted as often as its row of ``counts`` says.

    Counting a sample w times is the same as scaling its slice, and so its scores, by √w. So the
    tensor is never copied: only the products with it are scaled, model by model.
    """

    sweeper: _ReweightedSweeper

    def __init__(
        self, data: Unfolding, factors: Factors, rules: Rules, mode: int, counts: np.ndarray
    ) -> None:
        scaling = Scaling(mode, np.sqrt(counts, dtype=float, order="C"), counts.max() + 1)
        super().__init__(_ReweightedSweeper(data, factors[0].shape[1], rules, scaling), factors)

    def keep(self, starts: Sequence[int] | np.ndarray) -> None:
        super().keep(starts)
        scaling = self.sweeper.scaling
        self.sweeper.scaling = scaling._replace(scales=scaling.scales[np.asarray(starts)])


class _ReweightedSweeper(Sweeper):
    scaling: Scaling

    def __init__(self, data: Unfolding, rank: int, rules: Rules, scaling: Scaling) -> None:
        super().__init__(data, rank, rules)
        self.scaling = scaling

    def _contracted(self, factors: Factors, side: int, for_mask: Factors | None = None) -> Products:
        own, mode = self.data.sides[side], self.scaling.mode
        roots = self.data.context.real.cast(self.scaling.scales[:, None])
        if mode not in own:
            scaled = [factor * roots if m == mode else factor for m, factor in enumerate(factors)]
            return super()._contracted(scaled, side, factors)
        products = super()._contracted(factors, side)
        n_after = math.prod(self.data.shape[later] for later in own[own.index(mode) + 1 :])
        folded = products.data.reshape((len(roots), -1, roots.shape[-1], n_after))
        return products._replace(data=(folded * roots[..., None]).reshape(products.data.shape))

    def _squared_errors(self, factors: Factors, explained: np.ndarray) -> np.ndarray:
        """Up to a constant for each model, which a descent does not need."""
        return np.asarray(self.scaling.energy_bound * self.data.energy - explained)
