"""What a descent carries from sweep to sweep, and when it ends, in either kind of code."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from .._base.linalg import Factors


class State(NamedTuple):
    """Of a batch of models on their way down. Each array has an entry for each model."""

    factors: Factors
    previous: Factors
    squared_errors: np.ndarray
    objectives: np.ndarray
    streaks: np.ndarray
    """The sweeps in a row that have descended; -1 for a new start."""
    changes: np.ndarray
    """How far the last of them moved any vector, as a share of its length, if that was measured."""

    @classmethod
    def at_start(cls, factors: Factors) -> State:
        """A first sweep leaps from anywhere, so its step is not worth extending."""
        unknown = np.full(factors[0].shape[0], np.inf)
        return cls(factors, factors, unknown, unknown, np.full(len(unknown), -1.0), unknown)


class Run(NamedTuple):
    """For each model: the sweeps that it made, and whether it met the test of a `Stop`."""

    n_sweeps: np.ndarray
    has_stopped: np.ndarray


class Scaling(NamedTuple):
    """Each model sees the slices of one mode multiplied by its own row of ``scales``."""

    mode: int
    scales: np.ndarray
    energy_bound: float
    """Stands in for each model's energy, as a multiple of the tensor's. A descent needs no more."""


class Stop(NamedTuple):
    n_sweeps: int
    span: int = 1
    """Each model is tested after every so many sweeps."""
    flat: float = 0.0
    """If positive, the share of the target by which the objective must promise to beat it."""
    horizon: float = 1.0
    """The promise is that of so many more spans like the last."""
    target: float = math.inf
    """A rival's objective. It counts where it is lower than the model's own."""
    change: float = 0.0
    """A model also stops once a sweep moves no vector by this share of its length."""

    def is_met(self, objectives: np.ndarray, before: np.ndarray, changes: np.ndarray) -> np.ndarray:
        with np.errstate(invalid="ignore"):
            promised = objectives - self.horizon * (before - objectives)
        is_out_of_reach = promised >= (1 - self.flat) * np.minimum(self.target, objectives)
        return np.asarray((is_out_of_reach & (self.flat > 0)) | (changes < self.change))


ONE_SWEEP = Stop(1)
