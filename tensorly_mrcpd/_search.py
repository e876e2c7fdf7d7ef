"""Look for the best model of the compressed tensor, from as few starts as it takes."""

from __future__ import annotations

import math
from collections.abc import Sequence

import numpy as np

from ._als import Rules
from ._backend import to_host
from ._compress import StandIn
from ._linalg import Factors, gram, product
from ._monitor import Monitor
from ._options import Options
from ._race import Candidate, Pace, race, ranked
from ._starts import Starts

_FIRST = Pace(max_sweeps=16, tol=1e-4)
_HEAT = Pace(max_sweeps=48, tol=1e-4)
_FINAL = Pace(max_sweeps=200, tol=1e-5)

_N_RANDOM = 2
_N_RENEWED = 4
_MAX_REDUCTIONS = 4
_MAX_RENEWALS = 5
_N_FINALISTS = 3
# Shares of the squared error: a gain worth another round, and a lead that compression can undo.
_WORTHWHILE = 1e-3
_CLOSE = 2e-2
# A ratio of squared singular values that noise does not make.
_CLEAR_GAP = 4.0


class Search:
    def __init__(self, starts: Starts, rules: Rules, options: Options, monitor: Monitor) -> None:
        self._starts, self._rules, self._options, self._monitor = starts, rules, options, monitor
        self._found: list[Candidate] = []
        self._solved = _solved_level(starts.stand_in, options.rank) - starts.lost

    def finalists(self, known: Sequence[Factors] = ()) -> list[Factors]:
        """The best model and its close rivals, in the original modes; ``known`` compete too."""
        starts, n_starts = self._starts, self._options.n_starts
        first = [starts.by_mode_reduction(), *map(starts.lowered, known)]
        if n_starts is None:
            self._run(first, _FIRST)
            self._explore()
        else:
            self._run(first + starts.assorted(n_starts - 1), _HEAT)
        self._run([self._found.pop(0).factors], _FINAL)
        return [starts.lifted(candidate.factors) for candidate in self._rivals()]

    def _explore(self) -> None:
        starts = self._starts
        if _has_clear_rank(starts.stand_in, self._options.rank):
            for _ in range(_MAX_REDUCTIONS - 2):
                if self._is_solved():
                    return
                self._run([starts.by_mode_reduction()], _FIRST)
        if self._is_solved():
            return
        self._run([self._found.pop(0).factors, *starts.assorted(2 + _N_RANDOM)], _HEAT)
        for _ in range(_MAX_RENEWALS):
            before = self._found[0].objective
            if self._is_solved():
                return
            self._run(self._renewals(self._found[0].factors), _HEAT)
            if before - self._found[0].objective < _WORTHWHILE * (before + starts.lost):
                return

    def _renewals(self, factors: Factors) -> list[Factors]:
        """Copies of a model, each with one of its most dispensable components renewed."""
        inner = to_host(product(gram(factor) for factor in factors))
        ridge = 1e-12 * np.trace(inner).real + np.finfo(float).tiny ** 0.5
        # Dropping a component, and refitting the weights, costs the inverse of this.
        redundancy = np.linalg.inv(inner + ridge * np.eye(len(inner))).diagonal().real
        order = np.resize(np.argsort(-redundancy), _N_RENEWED)
        return [self._starts.renewed(factors, [component]) for component in order.tolist()]

    def _run(self, starts: Sequence[Factors], pace: Pace) -> None:
        with self._monitor.stage("search") as stage:
            to_beat = self._found[0].objective if self._found and pace is not _FINAL else math.inf
            ends = race(self._starts.arena, starts, self._rules, pace, to_beat)
            self._found = ranked(self._found + ends)
            stage.error = math.sqrt(self._starts.lost + self._found[0].squared_error)

    def _is_solved(self) -> bool:
        return self._found[0].squared_error <= max(self._solved, 1e-20)

    def _rivals(self) -> list[Candidate]:
        """Distinct minima that might yet win on the user's tensor."""
        rivals = [self._found[0]]
        total = rivals[0].objective + self._starts.lost
        reach = min(_CLOSE * total, self._starts.lost) * (not self._is_solved())
        for candidate in self._found[1:]:
            is_distinct = candidate.objective - rivals[-1].objective > 1e-4 * total
            if is_distinct and candidate.objective - rivals[0].objective < reach:
                rivals.append(candidate)
        return rivals[:_N_FINALISTS]


def _has_clear_rank(stand_in: StandIn, rank: int) -> bool:
    spectrum = stand_in.spectrum
    return bool(len(spectrum) > rank and spectrum[rank - 1] > _CLEAR_GAP * spectrum[rank])


def _solved_level(stand_in: StandIn, rank: int) -> float:
    """The squared error of the true model, if the tensor is one of this rank plus white noise.

    No CP model beats the truncated SVD of the unfolding, and under white noise the two
    errors differ just by the degrees of freedom that each has left.
    """
    if not _has_clear_rank(stand_in, rank):
        return 0.0
    sketch = stand_in.sketch
    tail = max(stand_in.energy - stand_in.spectrum[:rank].sum(), 0.0)
    left_by_svd = (sketch.size(0) - rank) * (sketch.size(1) - rank)
    left_by_cp = math.prod(sketch.shape) - rank * (sum(sketch.shape) - len(sketch.shape) + 1)
    expected = tail * left_by_cp / left_by_svd
    scatter = 3 * math.sqrt(2 * abs(left_by_cp - left_by_svd)) / left_by_svd
    return float(expected * (1 + scatter + _WORTHWHILE))
