"""The ways to minimise: how to iterate, and when to stop."""

from __future__ import annotations

import sys
from dataclasses import dataclass, replace

from .._solvers.newton_als import NEGLIGIBLE
from .schedule import DEFAULTS, Schedule
from .stopping import SETTLED_DISTANCE

FLAT_IF_UNSEARCHED = 1e-8
"""A start that no search has prepared may be in a swamp, so its error must be far flatter."""


@dataclass(frozen=True)
class Policy:
    n_iter_max: int = sys.maxsize
    tol: float | None = None
    """With a number, `parafac`'s rule ends the run."""
    signed_criterion: bool = False
    is_shown: bool = False
    """Whether the iterations are the user's to count and to watch."""
    counts_sweeps: bool = False
    """Whether an iteration is one sweep, however cheap sweeps are."""
    follows_parafac: bool = False
    """Whether the sweeps are exactly `parafac`'s, until the first Newton step."""
    n_orthogonalised: int = 0
    linesearch: bool = False
    settles: bool = True
    """Whether the distance from the minimum is measured. If not, a flat objective ends the run."""
    verifies: bool = True
    """Whether, under a mask, only the exact Hessian may measure that distance."""
    distance: float = SETTLED_DISTANCE
    """From the minimum, at which a model has settled."""
    flat: float = NEGLIGIBLE
    """Where the distance is not measured, the share of the objective that is worth a sweep."""

    @property
    def may_reorder_sweeps(self) -> bool:
        return self.tol is None and not self.follows_parafac

    @property
    def hidden(self) -> Policy:
        """For work towards the same end that is not the user's to see. The budget limits it."""
        return replace(SETTLE, settles=self.settles, distance=self.distance, flat=self.flat)


SETTLE = Policy()
"""Go on until the components stay where they are."""
FLATTEN = Policy(settles=False)
"""Go on until the objective is flat: only the error or the predictions matter."""
IMPUTE = Policy(counts_sweeps=True, settles=False, flat=0.02)
"""Go on until the model is good enough to fill the gaps."""


def polish(tol: float, n_iter_max: int = DEFAULTS.n_iter_max) -> Policy:
    """Go on for digits, from a model that may or may not be near its minimum."""
    return Policy(
        n_iter_max,
        tol,
        is_shown=True,
        counts_sweeps=True,
        follows_parafac=True,
        flat=FLAT_IF_UNSEARCHED,
    )


def as_asked(schedule: Schedule) -> Policy:
    """The iterations that the user's options steer."""
    return Policy(
        schedule.n_iter_max,
        schedule.tol,
        schedule.signed_criterion,
        is_shown=True,
        counts_sweeps=True,
        follows_parafac=schedule.is_warm,
        n_orthogonalised=schedule.n_orthogonalised * schedule.is_warm,
        linesearch=schedule.linesearch,
        settles=schedule.settles and not schedule.is_rough,
        flat=FLAT_IF_UNSEARCHED if schedule.is_warm else NEGLIGIBLE / schedule.effort,
    )
