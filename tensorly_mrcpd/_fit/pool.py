"""A pool of models that descend side by side, and share each product and each Python call.

One rule thins it: a model stays while, at its present rate, it would soon beat the best so far by
a margin that matters. That sends away both a model that has settled and one that is hopeless.
"""

from __future__ import annotations

import math
from collections.abc import Iterable, Sequence
from typing import NamedTuple

import numpy as np

from .._base.linalg import Factors
from .._base.models import batch_of
from .._data.unfolding import Unfolding
from .._optimize.descent import Descent
from .._optimize.sweep import Sweeper
from .._optimize.updates import Rules
from .route import ROUND
from .stopping import Progress, Tolerances, convergence_status

WORTHWHILE = 1e-3
"""The share of the objective that makes a lead count."""
# A model must promise a lead within this many rounds. Among gaps, a new component takes longer.
_HORIZON, _HORIZON_IF_MASKED = 4, 12
# The search ends after this many failures in a row, or if this share of the first starts agree.
_PATIENCE, _CONSENSUS = 8, 0.6


class Candidate(NamedTuple):
    objective: float
    squared_error: float
    factors: Factors


def best_of(candidates: Iterable[Candidate], other: Candidate | None) -> Candidate | None:
    entrants = [*candidates, other] if other else candidates
    return min(entrants, key=lambda candidate: candidate.objective, default=None)


class Pool:
    def __init__(self, data: Unfolding, starts: Sequence[Factors], rules: Rules) -> None:
        self.descent = Descent(Sweeper(data, len(starts[0][0]), rules), batch_of(*starts))
        self.descent.step()

    def advance(self, target: float | None, at_noise_floor: bool = False) -> np.ndarray:
        """Make a round, and say which models leave; one just started never does.

        With no ``target``, each need only beat itself. At the noise floor, a model has only its
        last digits to find, so what the first sweep gains says little of what is left.
        """
        descent, before = self.descent, self.descent.objectives
        descent.step()
        before = descent.objectives if at_noise_floor else before
        for _ in range(ROUND - 1):
            descent.step()
        now, data = descent.objectives, descent.data
        tolerances = Tolerances(
            2 * data.eps * math.sqrt(data.energy),
            WORTHWHILE,
            _HORIZON_IF_MASKED if data.masked else _HORIZON,
            math.inf if target is None else min(target, now.min()),
        )
        progress = map(Progress, now.tolist(), (before - now).tolist())
        return np.array([bool(convergence_status(one, tolerances)) for one in progress])

    def drained(self, n_sweeps: int, races: bool = False) -> list[Candidate]:
        """Let each model descend until its error is flat, or if it ``races``, until it has lost."""
        ends: list[Candidate] = []
        for rounds_left in reversed(range(math.ceil(n_sweeps / ROUND))):
            target = min((end.objective for end in ends), default=math.inf) if races else None
            leaves = self.advance(target) | (not rounds_left)
            ends += self.candidates(leaves)
            if leaves.all():
                break
            self.descent.keep(np.flatnonzero(~leaves))
        return ends

    def candidates(self, places: np.ndarray) -> list[Candidate]:
        """The models at the places marked true."""
        descent = self.descent
        return [
            Candidate(descent.objectives[at], descent.squared_errors[at], descent.model(at))
            for at in np.flatnonzero(places).tolist()
        ]


class Tally:
    """Keeps the score of a pool that is refilled, to tell when it has searched enough."""

    def __init__(self, size: int, rank: int, lost: float) -> None:
        """``lost`` is the energy that the pool's tensor lacks of the user's."""
        self._patience, self._lost = max(_PATIENCE, 2 * rank), lost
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
