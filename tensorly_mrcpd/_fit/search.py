"""Look for the best model of the compressed tensor, from as few starts as it takes."""

from __future__ import annotations

import itertools
import math
from collections.abc import Callable, Sequence

import numpy as np

from .._base.linalg import Factors
from .._base.models import agreement
from .._data.compression import Compressed, shows_rank
from .pool import Pool
from .problem import Problem
from .race import Candidate, Pace, race, ranked
from .starts import Starts

_ATTEMPT = Pace(max_sweeps=200, tol=2e-5, lap=2)
# A cheap model gives way to the pool early. A costly one leaves its last digits to refinement.
_CHEAP_ATTEMPT = _ATTEMPT._replace(horizon=4)
_COSTLY_ATTEMPT = _ATTEMPT._replace(tol=2e-4)

_N_ATTEMPTS = 3
# Up to this many entries a model, a pool of them costs less than another reduction.
_CHEAP_MODEL = 50_000
_MIN_POOL, _MAX_POOL = 3, 6
# Entries that the pool's merged factors may have, if that is more than an eighth of the tensor.
_SMALL_WORKSPACE = 2**21
_N_FINALISTS = 2
# Shares of the squared error: a gain not worth a search, and a lead that compression can undo.
_NEGLIGIBLE = 1e-3
_CLOSE = 3e-3
_SAME_COMPONENT = 0.8
# A fit is exact below this squared error, or below this many rounding errors.
_EXACT = 1e-20
_ROUNDING = 4


class Search:
    def __init__(self, starts: Starts, problem: Problem, n_starts: int | None) -> None:
        self._starts, self._n_starts = starts, n_starts
        self._rank, self._rules, self._monitor = problem.rank, problem.start_rules, problem.monitor
        self._found: list[Candidate] = []
        compressed = starts.compressed
        # The spectrum of a filled tensor says little about the error on the observed entries.
        self._shows_rank = not starts.data.masked and shows_rank(compressed.spectrum, self._rank)
        level = _solved_level(compressed, self._rank) - starts.lost if self._shows_rank else 0.0
        self._solved = max(level, _EXACT, (_ROUNDING * compressed.eps) ** 2)

    def finalists(self, known: Sequence[Factors] = ()) -> list[Factors]:
        """The best model and its close rivals, in the original modes; ``known`` compete too."""
        starts, n_starts = self._starts, self._n_starts
        with starts.data.context.activated():
            entrants = [starts.by_mode_reduction(), *map(starts.lowered, known)]
            if n_starts is not None:
                self._race(entrants + starts.assorted(n_starts - 1), _ATTEMPT)
            elif not self._shows_rank:
                self._explore(entrants)
            elif not self._attempt(entrants):
                self._explore([self._found.pop(0).factors])
            return [starts.lifted(candidate.factors) for candidate in self._rivals()]

    def _attempt(self, entrants: list[Factors]) -> bool:
        """Where success can be recognised, try mode reduction on its own first.

        Should it fail, persisting or trying other pencils pays only while a pool would cost more.
        """
        is_cheap = self._model_entries() <= _CHEAP_MODEL
        n_attempts, pace = (1, _CHEAP_ATTEMPT) if is_cheap else (_N_ATTEMPTS, _COSTLY_ATTEMPT)
        for attempt in range(n_attempts):
            models = [self._starts.by_mode_reduction()] if attempt else entrants
            self._race(models, pace, to_beat=self._solved)
            if self._is_solved():
                return True
        return False

    def _explore(self, entrants: list[Factors]) -> None:
        entrants = entrants + self._starts.assorted(self._pool_size() - len(entrants))
        pool = Pool(self._starts, entrants, self._rules)
        self._add(lambda: pool.run(self._solved))
        if self._is_solved():
            self._race([self._found.pop(0).factors], _ATTEMPT)

    def _pool_size(self) -> int:
        allowed = max(_SMALL_WORKSPACE, math.prod(self._starts.compressed.sketch.shape) // 8)
        return min(max(allowed // self._model_entries(), _MIN_POOL), _MAX_POOL)

    def _model_entries(self) -> int:
        """The size of one model's merged factors and Gram matrices, which sets a sweep's cost."""
        data, rank = self._starts.data, self._rank
        return rank * (data.size(0) + data.size(1) + rank * len(data.shape))

    def _race(self, models: list[Factors], pace: Pace, to_beat: float = math.inf) -> None:
        self._add(lambda: race(self._starts.data, models, self._rules, pace, to_beat))

    def _add(self, find: Callable[[], list[Candidate]]) -> None:
        with self._monitor.stage("search") as stage:
            self._found = ranked(self._found + find())
            stage.error = math.sqrt(self._starts.lost + self._found[0].squared_error)

    def _total(self) -> float:
        """About what the best model's objective would be on the user's tensor."""
        return self._found[0].objective + self._starts.lost

    def _is_solved(self) -> bool:
        return self._found[0].squared_error <= self._solved

    def _rivals(self) -> list[Candidate]:
        """Distinct minima that might yet win on the user's tensor."""
        best = self._found[0]
        reach = 0 if self._is_solved() else min(_CLOSE * self._total(), self._starts.lost)
        rivals = (
            candidate
            for candidate in self._found[1:]
            if candidate.objective - best.objective < reach
            and agreement(candidate.factors, best.factors).min() < _SAME_COMPONENT
        )
        return [best, *itertools.islice(rivals, _N_FINALISTS - 1)]


def _solved_level(compressed: Compressed, rank: int) -> float:
    """The squared error of the true model, if the tensor is one of this rank plus white noise.

    No CP model beats the truncated SVD of the unfolding, and under white noise the two
    errors differ just by the degrees of freedom that each has left.
    """
    spectrum, sketch = compressed.spectrum, compressed.sketch
    tail = max(compressed.energy - spectrum[:rank].sum(), 0.0)
    left_by_svd = (sketch.size(0) - rank) * (sketch.size(1) - rank)
    left_by_cp = math.prod(sketch.shape) - rank * (sum(sketch.shape) - len(sketch.shape) + 1)
    scatter = 3 * math.sqrt(2 * abs(left_by_cp - left_by_svd)) / left_by_svd
    # The sketch misses this share of the signal (Halko, Martinsson and Tropp, 2011), and
    # the true model pays for having it. That must not hide the loss of a component, though.
    missed = np.sum(spectrum[rank] / spectrum[:rank]) / max(len(spectrum) - rank - 1, 1)
    allowance = min(2 * missed * tail, 0.1 * spectrum[rank - 1])
    return float(tail * left_by_cp / left_by_svd * (1 + scatter + _NEGLIGIBLE) + allowance)
