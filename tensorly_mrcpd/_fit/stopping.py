"""The one test that ends a minimisation, whatever its data and its kind of sweeps.

It is a pure function of one iteration's few numbers, and names its reason.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import Literal, NamedTuple, TypeAlias

from .._solvers.newton_als import NEGLIGIBLE

Reason: TypeAlias = Literal[
    "exact", "settled", "diverging", "out of reach", "tolerance", "callback", "limit",
    "unrefined", "unsound",
]  # fmt: skip
"""Only the choice of the ridge sees the last."""

# A vector that moves by this share keeps a congruence of 0.99995.
SETTLED_DISTANCE = 1e-2
# Two components then have a congruence of -0.985, or all have a hundred times the model's energy.
_HOPELESS_DEGENERACY = 10.0
# No `tol` makes a fit chase a diverging model for smaller changes than this.
_TIGHTEST_IF_DIVERGING = 1e-7
# The error of an exact fit, in rounding errors: at best, and where the model is ill-conditioned.
_ROUNDING, _AMPLIFIED_ROUNDING = 4, 1e3


class Progress(NamedTuple):
    objective: float
    decrease: float
    """In the last iteration."""
    predicted_decrease: float = math.inf
    distance: float = math.inf
    """From the minimum: the largest change of any vector, as a share of its length."""
    degeneracy: float = 0.0


class Tolerances(NamedTuple):
    eps: float
    flat: float | None = None
    """The share of the objective that an iteration must gain, if any."""
    distance: float = SETTLED_DISTANCE


def convergence_status(progress: Progress, tolerances: Tolerances) -> Reason | None:
    """Why more work is pointless, if it is."""
    objective, decrease, predicted, distance, degeneracy = progress
    eps, flat, settled_distance = tolerances
    is_negligible = abs(decrease) <= NEGLIGIBLE * objective
    if is_exact(objective, decrease, eps):
        return "exact"
    if distance <= settled_distance and predicted <= NEGLIGIBLE * objective:
        return "settled"
    if is_negligible and degeneracy > _HOPELESS_DEGENERACY:
        return "diverging"
    if flat is not None and decrease <= flat * objective:
        return "out of reach"
    return None


def is_exact(objective: float, decrease: float, eps: float) -> bool:
    # At this level, rounding makes the objective rise as often as it falls.
    is_stuck = decrease <= NEGLIGIBLE * objective
    return objective <= ((_AMPLIFIED_ROUNDING if is_stuck else _ROUNDING) * eps) ** 2


def reason_by_tolerance(
    status: Reason | None, errors: Sequence[float], tol: float, is_signed: bool
) -> Reason | None:
    """`parafac`'s rule."""
    decrease = errors[-2] - errors[-1]
    change = decrease if is_signed else abs(decrease)
    if status == "diverging" and change < max(tol, _TIGHTEST_IF_DIVERGING):
        return status
    return "tolerance" if change < tol else None
