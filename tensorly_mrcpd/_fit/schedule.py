"""The user's options that steer a fit."""

from __future__ import annotations

import math
from dataclasses import dataclass

# From this `tol` on, `parafac` usually stops before its hundredth iteration.
_LOOSE = 1e-5


@dataclass(frozen=True)
class Schedule:
    n_iter_max: int = 100
    tol: float | None = None
    """None stands for "auto"."""
    signed_criterion: bool = False
    n_orthogonalised: int = 0
    linesearch: bool = False
    is_warm: bool = False
    """Whether the start is the user's."""
    n_imputations: int = 5
    stabilize: bool = True
    settles: bool = True
    """False where only the error or the predictions matter, so that a flat error may end a fit."""

    @property
    def is_rough(self) -> bool:
        return self.tol is not None and self.tol >= _LOOSE

    @property
    def brevity(self) -> float:
        """The share of its iterations that a loose ``tol`` leaves: the k-th gains about 1/k²."""
        return math.sqrt(_LOOSE / self.tol) if self.tol and self.is_rough else 1.0

    @property
    def effort(self) -> float:
        """How much more work than the default the user allows, if more."""
        return max(self.n_iter_max / DEFAULTS.n_iter_max, 1.0)


DEFAULTS = Schedule()
