"""The options that steer a fit: the user's, or ours for work that the user does not see."""

from __future__ import annotations

import math
from typing import NamedTuple

# From this `tol` on, `parafac` usually stops before its hundredth iteration.
_LOOSE = 1e-5


class Schedule(NamedTuple):
    n_iter_max: int = 100
    tol: float | None = None
    """With a number, `parafac`'s rule ends the fit. None stands for "auto"."""
    signed_criterion: bool = False
    n_orthogonalised: int = 0
    linesearch: bool = False
    is_warm: bool = False
    """Whether the start is the user's. The first sweeps are then exactly `parafac`'s."""
    n_imputations: int = 5
    stabilize: bool = True
    settles: bool = True
    """False where only the error or the predictions matter, so that a flat error may end a fit."""
    distance: float = 1e-2
    """From the minimum, at which a model has settled. This keeps a congruence of 0.99995."""
    is_shown: bool = True
    """Whether the iterations are the user's to count and to watch."""

    @property
    def hidden(self) -> Schedule:
        """For work towards the same end, which only the budget limits."""
        settles = self.settles and not self.is_rough
        return Schedule(self.n_iter_max, settles=settles, distance=self.distance, is_shown=False)

    @property
    def is_rough(self) -> bool:
        return self.tol is not None and self.tol >= _LOOSE

    @property
    def effort(self) -> float:
        """How long to search, beside the default. An iteration k gains about 1/k²."""
        brevity = math.sqrt(_LOOSE / self.tol) if self.tol and self.is_rough else 1.0
        return brevity * max(self.n_iter_max / DEFAULTS.n_iter_max, 1.0)


DEFAULTS = Schedule()
