"""Look for the best model of the compressed tensor, from as few starts as it takes.

Where the spectrum shows the rank, the true model's error is known, and mode reduction alone
usually reaches it. Otherwise a pool descends, in which each model that leaves gives way to the
best so far with some components renewed.
"""

from __future__ import annotations

import itertools
import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from .._base.arrays import to_host
from .._base.linalg import Factors, gram, product
from .._base.models import agreement
from .._data.compression import Compressed, shows_rank
from .._data.layout import LARGE_TENSOR, is_small
from .._optimize.updates import Rules
from .pool import WORTHWHILE, Candidate, Pool, Tally, ranked
from .problem import Problem
from .starts import Starts

# Overshooting each update crosses swamps sooner, though it slows the last digits of an easy
# fit. Under full momentum, a stride of 4/3 or more would be unstable.
_STRIDE = 1.3
_MAX_LAPS = 40
_LAPS_TO_CATCH_UP = 3
_POOL_SIZE = 6
# With more, some fit local features of a small tensor, and which ones they pick matters.
_FEW_COMPONENTS = 4
# Up to this many entries a model, a pool of them costs less than another reduction.
_CHEAP_MODEL = 50_000
_N_ATTEMPTS = 3
_MAX_RENEWED_RANK = 24
# Entries that the pool's merged factors may have, if that is more than an eighth of the tensor.
_SMALL_WORKSPACE = 2**21
_N_KEPT = 32
_SAME_COMPONENT = 0.8


class Search:
    def __init__(self, starts: Starts, problem: Problem, rules: Rules, is_crude: bool) -> None:
        """``is_crude`` says that the gaps hold the mean, which acts as strong noise."""
        self._starts, self._rules = starts, rules
        self._rank, self._monitor = problem.rank, problem.monitor
        self._has_gaps = problem.data.masked
        self._effort = 1 + (is_small(problem.data.shape) and problem.rank > _FEW_COMPONENTS)
        self._found: list[Candidate] = []
        self.has_settled = False
        compressed = starts.compressed
        # The spectrum of a filled tensor says little about the error on the observed entries.
        self._shows_rank = not starts.data.masked and shows_rank(compressed.spectrum, self._rank)
        level = _solved_level(compressed, self._rank, is_crude) if self._shows_rank else 0.0
        self._solved = max(level - starts.lost, 1e-20, (4 * compressed.eps) ** 2)

    def explore(self, n_starts: int | None, known: Sequence[Factors] = ()) -> None:
        """``known`` models, in the original modes, compete too."""
        starts, size = self._starts, self._pool_size()
        with starts.data.context.activated():
            entrants = [starts.by_mode_reduction(), *map(starts.lowered, known)]
            if n_starts is not None:
                queue = itertools.chain(entrants, itertools.islice(starts.assorted(), n_starts - 1))
                while batch := list(itertools.islice(queue, size)):
                    self._descend(batch)
                return
            if self._shows_rank and self._attempt(entrants):
                return
            entrants = [self._found.pop(0).factors] if self._found else entrants
            renews = not self._is_futile()
            # On large real data, every grouping projects poorly, and a second finds nothing new.
            others = starts.assorted(self._shows_rank or is_small(starts.compressed.sketch.shape))
            entrants += itertools.islice(others, max(size - len(entrants), 0) if renews else 1)
            self._descend(entrants, renews=renews, is_rough=True)

    @property
    def is_solved(self) -> bool:
        """Whether what the best model leaves is as small as white noise would be."""
        return self._found[0].squared_error <= self._solved

    @property
    def is_complete(self) -> bool:
        """Whether it is solved, and the best model has every direction that the spectrum shows."""
        if not (self._shows_rank and self.is_solved):
            return False
        factors, spectrum = self._found[0].factors, self._starts.compressed.spectrum
        left, right = (
            to_host(product(gram(factors[m]) for m in side)) for side in self._starts.data.sides
        )
        weakest = np.linalg.eigvals(left @ right.T).real.min()
        return bool(weakest > math.sqrt(spectrum[self._rank - 1] * spectrum[self._rank]))

    def finalists(self) -> list[Factors]:
        """The best model, and any other that is so close that compression may misjudge the two."""
        best, lost = self._found[0], self._starts.lost
        reach = best.objective + min(3 * WORTHWHILE * (best.objective + lost), lost)
        close = [] if self.is_solved else [one for one in self._found[1:] if one.objective <= reach]
        with self._starts.data.context.activated():
            for rival in close:
                if agreement(rival.factors, best.factors).min() < _SAME_COMPONENT:
                    return [best.factors, rival.factors]
        return [best.factors]

    def afresh(self) -> Factors:
        """The best model of a search from new starts, which owes nothing to those so far."""
        with self._starts.data.context.activated():
            self._found, models = [], [self._starts.random() for _ in range(self._pool_size())]
            self._descend(models, renews=True, is_rough=True)
        return self._found[0].factors

    def _attempt(self, entrants: list[Factors]) -> bool:
        """Should mode reduction fail, other pencils pay only while a pool would cost more."""
        for attempt in range(1 if self._model_entries() <= _CHEAP_MODEL else _N_ATTEMPTS):
            models = [self._starts.by_mode_reduction()] if attempt else entrants
            self._descend(models, to_beat=self._solved)
            if self.is_solved:
                return True
        return False

    def _descend(
        self,
        models: list[Factors],
        to_beat: float = math.inf,
        renews: bool = False,
        is_rough: bool = False,
    ) -> None:
        """Run a pool until it is empty; if it ``renews``, refill it while that promises more."""
        with self._monitor.stage("search") as stage:
            rules = replace(self._rules, stride=_STRIDE if is_rough else 1.0)
            pool, tally = (
                Pool(self._starts.data, models, rules),
                Tally(len(models), self._rank * self._effort**2, self._starts.lost),
            )
            for laps_left in reversed(range(self._n_laps() if is_rough else _MAX_LAPS)):
                bar = min([to_beat, *(one.objective for one in self._found[:1])])
                leaves = pool.lap(bar, is_there=pool.descent.squared_errors.max() <= self._solved)
                self.has_settled = bool(leaves[pool.descent.leader])
                self._found = ranked(self._found + pool.candidates(leaves))
                errors = [
                    *pool.descent.squared_errors,
                    *(one.squared_error for one in self._found[:1]),
                ]
                self._monitor.note(self._starts.overall(min(errors)))
                turns = tally.count(pool.descent.objectives, leaves)
                renews &= tally.promises_more and pool.descent.squared_errors.min() > self._solved
                renews &= laps_left > _LAPS_TO_CATCH_UP
                if not laps_left or (leaves.all() and not renews):
                    break
                if leaves.any() and renews:
                    best = ranked(self._found[:1] + pool.candidates(~leaves))[0]
                    pool.descent.restart(leaves, self._starts.renewed(best.factors, turns))
                elif leaves.any():
                    pool.descent.keep(np.flatnonzero(~leaves))
            self._found = ranked(self._found + pool.candidates(~leaves))[:_N_KEPT]
            stage.error = self._starts.overall(self._found[0].squared_error)

    def _n_laps(self) -> int:
        """Local minima multiply with the rank, and more so under constraints and gaps."""
        if self._starts.data.masked:
            return _MAX_LAPS
        if any(self._rules.constraints):
            return min(4 * self._rank, _MAX_LAPS)
        if self._is_futile():
            return _MAX_LAPS // 5
        # Beside the passes over a large tensor, more laps cost little.
        is_large = math.prod(self._starts.compressed.sketch.shape) >= LARGE_TENSOR
        # Where the rank shows, a search that is not solved has a far better model to find.
        most = _MAX_LAPS if self._shows_rank else _MAX_LAPS // 3
        return min(self._rank + 4, most) * (self._effort + is_large)

    def _is_futile(self) -> bool:
        """At a high rank, real data have countless minima of nearly the same error."""
        is_costly = self._rank > _MAX_RENEWED_RANK and self._model_entries() > _CHEAP_MODEL
        return is_costly and not (self._shows_rank or self._has_gaps)

    def _pool_size(self) -> int:
        allowed = max(_SMALL_WORKSPACE, math.prod(self._starts.compressed.sketch.shape) // 8)
        widest = _POOL_SIZE * (1 if self._starts.data.masked else self._effort)
        return min(max(allowed // self._model_entries(), _POOL_SIZE // 2), widest)

    def _model_entries(self) -> int:
        """The size of one model's merged factors and Gram matrices, which sets a sweep's cost."""
        data, rank = self._starts.data, self._rank
        return rank * (data.size(0) + data.size(1) + rank * len(data.shape))


def _solved_level(compressed: Compressed, rank: int, is_crude: bool) -> float:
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
    # the true model pays for having it. That must not hide the loss of a component, unless
    # `is_complete` is there to check.
    missed = np.sum(spectrum[rank] / spectrum[:rank]) / max(len(spectrum) - rank - 1, 1)
    allowance = min(2 * missed * tail, math.inf if is_crude else 0.1 * spectrum[rank - 1])
    return float(tail * left_by_cp / left_by_svd * (1 + scatter + WORTHWHILE) + allowance)
