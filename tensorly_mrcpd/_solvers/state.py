"""What a descent carries from sweep to sweep, and when it ends, in either kind of code."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from .._base.linalg import Factors

NEGLIGIBLE = 2e-4
"""A share of the objective that is not worth an iteration."""
LEAST_CONDITION = 3e3
"""A slow direction takes long to show. With a third of this, some real fits stop 5% short."""


class State(NamedTuple):
    """Of a batch of models on their way down. Each array has an entry for each model."""

    factors: Factors
    previous: Factors
    squared_errors: np.ndarray
    objectives: np.ndarray
    streaks: np.ndarray
    """The sweeps in a row that have descended; -1 for a new start."""
    conditions: np.ndarray
    """An estimate of the distance from the minimum, over the change that one sweep makes."""
    changes: np.ndarray
    """How far the last sweep moved any vector, as a share of its length, if that was measured."""

    @classmethod
    def at_start(cls, factors: Factors, condition: float = LEAST_CONDITION) -> State:
        """A first sweep leaps from anywhere, so its step is not worth extending."""
        numbers = np.array([math.inf, math.inf, -1, condition, math.inf])
        return cls(factors, factors, *numbers[:, None].repeat(len(factors[0]), axis=1))


class Run(NamedTuple):
    """For each model: the sweeps that it made, and whether it met a test of the `Stop`."""

    n_sweeps: np.ndarray
    has_stopped: np.ndarray


class Scaling(NamedTuple):
    """Each model sees the slices of one mode multiplied by its own row of ``scales``."""

    mode: int
    scales: np.ndarray
    energy_bound: float
    """Stands in for each model's energy, as a multiple of the tensor's. A descent needs no more."""


class Stop(NamedTuple):
    """A model stops after ``n_sweeps``, or once it meets any of these tests."""

    n_sweeps: int
    span: int = 1
    """Each model is tested after every so many sweeps."""
    flat: float = 0.0
    """If positive, the share of the target by which the objective must promise to beat it."""
    horizon: float = 1.0
    """The promise is that of so many more spans like the last."""
    target: float = math.inf
    """Another model's objective. It counts where it is lower than the model's own."""
    distance: float = 0.0
    """From the minimum, as a share of each vector's length."""
    gain: float = NEGLIGIBLE
    """The most that the rest of that distance may be worth, as a share of the objective."""
    squared_error: float = -math.inf
    degeneracy: float = math.inf

    def is_flat(self, objectives: np.ndarray, before: np.ndarray) -> np.ndarray:
        with np.errstate(invalid="ignore"):
            promised = objectives - self.horizon * (before - objectives)
        is_out_of_reach = promised >= (1 - self.flat) * np.minimum(self.target, objectives)
        return np.asarray(is_out_of_reach & (self.flat > 0))

    def has_arrived(self, state: State) -> np.ndarray:
        distances = state.conditions * state.changes
        is_negligible = distances * state.changes <= self.gain * state.objectives
        is_close = (distances < self.distance) & is_negligible
        return np.asarray(is_close | (state.squared_errors < self.squared_error))


ONE_SWEEP = Stop(1)
