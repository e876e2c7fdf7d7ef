"""When a descent ends. The array code and the compiled module apply the same test."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np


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
