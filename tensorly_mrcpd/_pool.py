"""Escape local minima with a pool of models that descend side by side.

A model leaves the pool once it has settled or fallen hopelessly behind. Its place goes to
a copy of the best model so far in which one component is renewed: drawn at random, so that
the residual pulls it to wherever it explains most.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence

import numpy as np
import tensorly as tl

from ._als import Rules, batch_of
from ._backend import Tensor, fused, to_host
from ._descent import Descent
from ._layout import is_small
from ._linalg import Factors, gram, product
from ._race import Candidate, ranked
from ._starts import Starts

_LAP = 4
_MIN_AGE = 8
# A model leaves if this many more sweeps like its last few would not catch the leader.
_HORIZON = 12
# The search is the whole cost of a small tensor's fit, so there it gets fewer sweeps.
_MAX_SWEEPS, _MAX_SWEEPS_IF_SMALL = 64, 48
# Shares of the squared error: the gain per sweep of a settled model, and a lead that counts.
_SETTLED = 2e-4
_WORTHWHILE = 1e-3
# The search ends after this many models in a row have failed, or if this share of the
# first, independent starts find one and the same minimum.
_PATIENCE = 8
_CONSENSUS = 0.8


class Pool:
    def __init__(self, starts: Starts, entrants: Sequence[Factors], rules: Rules) -> None:
        self._starts = starts
        self._descent = Descent(starts.arena, batch_of(*entrants), rules)
        self._ages = np.zeros(len(entrants), dtype=int)
        self._is_first = np.ones(len(entrants), dtype=bool)
        self._first_ends: list[float] = []
        self._ended: list[Candidate] = []
        self._n_failures = 0
        self._n_renewals = 0
        self._lead = (-1, np.inf)
        """The place of the model that last made a worthwhile gain, and how far it has come."""

    def run(self, is_solved: Callable[[float], bool]) -> list[Candidate]:
        """Return the minima met on the way, best first."""
        descent = self._descent
        shape = self._starts.stand_in.sketch.shape
        for _ in range((_MAX_SWEEPS_IF_SMALL if is_small(shape) else _MAX_SWEEPS) // _LAP):
            leaving = self._lap()
            self._record(leaving)
            if is_solved(descent.squared_errors.min()) or self._has_searched_enough():
                break
            if leaving.any():
                self._renew(leaving)
        return ranked([*self._ended, self._candidate(descent.leader)])

    def _lap(self) -> np.ndarray:
        """Sweep a few times, and say which models have no more to give."""
        descent = self._descent
        descent.step()
        before = descent.objectives
        for _ in range(_LAP - 1):
            descent.step()
        self._ages += _LAP
        now = descent.objectives
        rates = (before - now) / (_LAP - 1)
        hopeless = now - _HORIZON * rates > min(now.min(), self._lead[1])
        return np.asarray((self._ages >= _MIN_AGE) & (hopeless | (rates <= _SETTLED * now)))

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
        return self._n_failures >= _PATIENCE or n_agreeing >= _CONSENSUS * len(self._ages)

    def _renew(self, leaving: np.ndarray) -> None:
        best = ranked([*self._ended, self._candidate(self._descent.leader)])[0].factors
        order = _most_dispensable_first(best)
        turns = self._n_renewals + np.cumsum(leaving) - 1
        renewed = order[turns % len(order), None] == np.arange(len(order))
        flags = self._starts.arena.context.real.from_host(renewed[:, :, None])
        fresh = self._starts.random_rows((len(leaving), 1))
        self._descent.restart(leaving, _spliced(flags, fresh, best))
        self._n_renewals += int(leaving.sum())
        self._ages[leaving], self._is_first[leaving] = 0, False

    def _candidate(self, place: int) -> Candidate:
        return Candidate.at(self._descent, place)


def _most_dispensable_first(factors: Factors) -> np.ndarray:
    """Order the components by the error of dropping each and refitting the others' weights."""
    inner = to_host(_inner_products(factors))
    ridge = 1e-12 * np.trace(inner).real + np.finfo(float).tiny ** 0.5
    return np.argsort(-np.linalg.inv(inner + ridge * np.eye(len(inner))).diagonal().real)


@fused()
def _inner_products(factors: Factors) -> Tensor:
    return product(map(gram, factors))


@fused()
def _spliced(flags: Tensor, fresh: Factors, old: Factors) -> Factors:
    return [tl.where(flags != 0, new, kept) for new, kept in zip(fresh, old, strict=True)]
