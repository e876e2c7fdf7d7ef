"""Escape local minima with a pool of models that descend side by side.

A model leaves the pool once it has settled or fallen hopelessly behind. Its place goes to
a copy of the best model so far in which one component is renewed: drawn at random, so that
the residual pulls it to wherever it explains most.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import tensorly as tl

from .._base.arrays import to_host
from .._base.backends.interface import Tensor
from .._base.linalg import Factors, gram, product
from .._base.models import batch_of
from .._optimize.descent import Descent
from .._optimize.updates import Rules
from .race import Candidate, Pace, finish, ranked, run_lap
from .starts import Starts

# Overshooting each update crosses swamps sooner, though it slows the last digits of an easy
# fit. Under full momentum, a stride of 4/3 or more would be unstable.
_STRIDE = 1.3
_PACE = Pace(max_sweeps=40, tol=2e-4, horizon=12)
# Beside the passes over a tensor of this many entries, more sweeps cost little.
_LARGE_TENSOR = 10**7
_PACE_IF_LARGE = _PACE._replace(max_sweeps=64)
_LAST_STRETCH = Pace(max_sweeps=200, tol=_PACE.tol, lap=2)
# The share of the squared error that makes a lead count.
_WORTHWHILE = 1e-3
# The search ends after this many models in a row have failed, and no fewer than there are
# components, or if this share of the first, independent starts find one and the same minimum.
_PATIENCE = 8
_CONSENSUS = 0.8


class Pool:
    def __init__(self, starts: Starts, entrants: Sequence[Factors], rules: Rules) -> None:
        self._starts = starts
        self._descent = Descent(starts.data, batch_of(*entrants), replace(rules, stride=_STRIDE))
        self._is_first = np.ones(len(entrants), dtype=bool)
        self._first_ends: list[float] = []
        self._ended: list[Candidate] = []
        self._n_failures = 0
        self._n_renewals = 0
        self._lead = (-1, np.inf)
        """The place of the model that last made a worthwhile gain, and how far it has come."""

    def run(self, solved: float) -> list[Candidate]:
        """Return the minima met on the way, best first; stop at a squared error of ``solved``."""
        descent = self._descent
        is_large = math.prod(self._starts.compressed.sketch.shape) >= _LARGE_TENSOR
        pace = _PACE_IF_LARGE if is_large else _PACE
        for laps_left in reversed(range(pace.n_laps)):
            leaving = ~run_lap(descent, pace, self._lead[1])
            self._record(leaving)
            if descent.squared_errors.min() <= solved:
                return self._minima()
            if not laps_left or self._has_searched_enough():
                break
            if leaving.any():
                self._renew(leaving)
        if leaving[descent.leader]:
            return ranked(self._ended)
        descent.keep([descent.leader])
        return ranked(self._ended + finish(descent, _LAST_STRETCH, self._lead[1]))

    def _minima(self) -> list[Candidate]:
        return ranked([*self._ended, self._candidate(self._descent.leader)])

    def _record(self, leaving: np.ndarray) -> None:
        descent, (place, objective) = self._descent, self._lead
        now, leader = descent.objectives, descent.leader
        objective = now[place] if place >= 0 else objective
        if objective - now[leader] > _WORTHWHILE * (now[leader] + self._starts.lost):
            place, objective, self._n_failures, self._n_renewals = leader, now[leader], 0, 0
        self._lead = (-1 if place >= 0 and leaving[place] else place, objective)
        self._n_failures += int(leaving.sum())
        self._first_ends += now[leaving & self._is_first].tolist()
        self._ended += map(self._candidate, np.flatnonzero(leaving).tolist())

    def _has_searched_enough(self) -> bool:
        best = self._lead[1]
        margin = _WORTHWHILE / 4 * (best + self._starts.lost)
        n_agreeing = sum(end <= best + margin for end in self._first_ends)
        patience = max(_PATIENCE, self._descent.factors[0].shape[1])
        return self._n_failures >= patience or n_agreeing >= _CONSENSUS * len(self._is_first)

    def _renew(self, leaving: np.ndarray) -> None:
        best = self._minima()[0].factors
        order = _most_dispensable_first(best)
        turns = self._n_renewals + np.cumsum(leaving) - 1
        renewed = order[turns % len(order), None] == np.arange(len(order))
        flags = self._starts.data.context.real.cast(renewed[:, :, None])
        fresh = self._starts.random_rows((len(leaving), 1))
        self._descent.restart(leaving, _spliced(flags, fresh, best))
        self._n_renewals += int(leaving.sum())
        self._is_first[leaving] = False

    def _candidate(self, place: int) -> Candidate:
        return Candidate.at(self._descent, place)


def _most_dispensable_first(factors: Factors) -> np.ndarray:
    """Order the components by the error of dropping each and refitting the others' weights."""
    inner = to_host(_inner_products(factors))
    ridge = 1e-12 * np.trace(inner).real + np.finfo(float).tiny ** 0.5
    return np.argsort(-np.linalg.inv(inner + ridge * np.eye(len(inner))).diagonal().real)


def _inner_products(factors: Factors) -> Tensor:
    return product(map(gram, factors))


def _spliced(flags: Tensor, fresh: Factors, old: Factors) -> Factors:
    return [tl.where(flags != 0, new, kept) for new, kept in zip(fresh, old, strict=True)]
