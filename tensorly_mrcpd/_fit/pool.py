"""A pool of models that descend side by side, and are compared between their rounds.

One rule thins it: a model stays while, at its present rate, it would soon beat the best so far by
a margin that matters. That sends away both a model that has settled and one that is hopeless.
"""

from __future__ import annotations

import math
from collections.abc import Iterable, Sequence
from typing import NamedTuple

import numpy as np

from .._base.budget import ROUND_TRIP
from .._base.linalg import Factors
from .._base.models import batch_of
from .._data.operators.unfolding import Unfolding
from .._solvers.als import Sweeper
from .._solvers.descent import Descent
from .._solvers.state import Run, Stop
from .._solvers.updates import Rules
from .costs import Work
from .route import ROUND
from .stopping import is_exact

WORTHWHILE = 1e-3
"""The share of the objective that makes a lead count."""
# A model must promise a lead within this many rounds. Among gaps a new component takes longer, and
# compiled sweeps can afford to wait.
_HORIZON, _LONG_HORIZON = 4, 12
# The search ends after this many failures in a row, or if this share of the first starts agree.
_PATIENCE, _CONSENSUS = 8, 0.6
# Compiled rounds follow each other for this long, before Python looks at the pool again.
_STRETCH, _LOOK = 10 * ROUND_TRIP, 3 * ROUND_TRIP


class Candidate(NamedTuple):
    objective: float
    squared_error: float
    factors: Factors


def best_of(candidates: Iterable[Candidate], other: Candidate | None) -> Candidate | None:
    entrants = [*candidates, other] if other else candidates
    return min(entrants, key=lambda candidate: candidate.objective, default=None)


class Pool:
    def __init__(
        self, data: Unfolding, starts: Sequence[Factors], rules: Rules, work: Work
    ) -> None:
        self._work = work
        self.descent = Descent(Sweeper(data, len(starts[0][0]), rules), batch_of(*starts))
        self.descent.run()
        self.n_sweeps, self.cost = 0, 0.0
        """Of the last `advance`."""

    def advance(self, target: float | None, n_left: int, floor: float = 0.0) -> np.ndarray:
        """Make some of the sweeps that are left, and say which models leave.

        With no ``target``, each need only beat itself. Below the noise ``floor``, a model has only
        its last digits to find, so what the first sweep gains says little of what is left.
        """
        descent = self.descent
        n_untested = int(descent.squared_errors.max() <= floor)
        if n_untested:
            descent.run()
        before, n_sweeps = descent.objectives, self._n_sweeps_at_once(n_left)
        stop = Stop(n_sweeps - n_untested, ROUND - n_untested, WORTHWHILE, self._horizon)
        run = descent.run(self._against(stop, target))
        self.n_sweeps, self.cost = max(int(run.n_sweeps.max()), 1) + n_untested, self._cost_of(run)
        decreases = (before - descent.objectives) * stop.span / np.maximum(run.n_sweeps, stop.span)
        return np.asarray(run.has_stopped | self._are_done(self._against(stop, target), decreases))

    def drained(self, n_sweeps: int, races: bool = False) -> list[Candidate]:
        """Let each model descend until its error is flat, or if it ``races``, until it has lost."""
        ends: list[Candidate] = []
        while True:
            target = min((end.objective for end in ends), default=math.inf) if races else None
            leaves = self.advance(target, n_sweeps)
            n_sweeps -= self.n_sweeps
            leaves |= n_sweeps <= 0
            ends += self.candidates(leaves)
            if leaves.all():
                return ends
            self.descent.keep(np.flatnonzero(~leaves))

    def candidates(self, places: np.ndarray) -> list[Candidate]:
        """The models at the places marked true."""
        descent = self.descent
        return [
            Candidate(descent.objectives[at], descent.squared_errors[at], descent.model(at))
            for at in np.flatnonzero(places).tolist()
        ]

    @property
    def _horizon(self) -> int:
        return _LONG_HORIZON if self.descent.is_compiled or self.descent.data.masked else _HORIZON

    def _n_sweeps_at_once(self, n_left: int) -> int:
        if not self.descent.is_compiled:
            return ROUND
        n_rounds = _STRETCH / (ROUND * self._work.sweep(len(self.descent)))
        return ROUND * max(math.ceil(min(n_rounds, n_left / ROUND)), 1)

    def _against(self, stop: Stop, target: float | None) -> Stop:
        lead = self.descent.objectives.min()
        return stop if target is None else stop._replace(target=min(target, lead))

    def _are_done(self, stop: Stop, decreases: np.ndarray) -> np.ndarray:
        """By the mean decrease in a round, now that the lead may have changed."""
        now, data = self.descent.objectives, self.descent.data
        eps = 2 * data.eps * math.sqrt(data.energy)
        are_exact = [is_exact(*pair, eps) for pair in zip(now, decreases, strict=True)]
        return np.asarray(stop.is_met(now, now + decreases, self.descent.changes) | are_exact)

    def _cost_of(self, run: Run) -> float:
        if self.descent.is_compiled:
            return float(run.n_sweeps.sum()) * self._work.sweep() + _LOOK
        return ROUND * self._work.array_sweep(len(self.descent))


class Tally:
    """Keeps the score of a pool that is refilled, to tell when it has searched enough."""

    def __init__(self, size: int, rank: int, lost: float, persistence: float) -> None:
        """``lost`` is the energy that the pool's tensor lacks of the user's."""
        self._patience, self._lost = persistence * max(_PATIENCE, 2 * rank), lost
        self._best = self._record = math.inf
        self._n_failures = 0
        self._first_ends = np.full(size, np.nan)

    @property
    def promises_more(self) -> bool:
        """Not after many failures in a row, nor if most of the independent starts agree."""
        margin = WORTHWHILE / 4 * (self._best + self._lost)
        agree = np.mean(self._first_ends <= self._best + margin) >= _CONSENSUS
        return self._n_failures < self._patience and not agree

    def count(self, objectives: np.ndarray, leaves: np.ndarray) -> np.ndarray:
        """Note a round. Return, for each place, how many have failed in a row before it."""
        lead = float(objectives.min())
        self._best = min(self._best, lead)
        if self._record - lead > WORTHWHILE * (lead + self._lost):
            self._record, self._n_failures = lead, 0
        if len(leaves) == len(self._first_ends):
            is_first = leaves & np.isnan(self._first_ends)
            self._first_ends = np.where(is_first, objectives, self._first_ends)
        turns = self._n_failures + np.cumsum(leaves) - 1
        self._n_failures += int(leaves.sum())
        return np.asarray(turns)
