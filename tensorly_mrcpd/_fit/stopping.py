"""The one test that ends a descent, on the compressed tensor or on the user's."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Literal, TypeAlias

from .._optimize.approach import Approach

Reason: TypeAlias = Literal[
    "exact", "settled", "diverging", "out of reach", "tolerance", "callback", "limit",
    "unrefined", "strayed",
]  # fmt: skip
"""Only the handling of gaps sees "strayed"."""

NEGLIGIBLE = 2e-4
"""A share of the objective that is not worth a sweep."""
# A vector that moves by this share keeps a congruence of 0.99995.
_SETTLED_DISTANCE = 1e-2
# Two components then have a congruence of -0.99, or all have a hundred times the model's energy.
_HOPELESS_CANCELLATION = 15.0
_N_RISES = 6
_TIGHTEST_IF_DIVERGING = 1e-7


@dataclass(frozen=True)
class Schedule:
    """How many sweeps over the tensor to make, and of what kind."""

    n_iter_max: int = 100
    tol: float | None = None
    """None stands for "auto"."""
    signed_criterion: bool = False
    n_orthogonalised: int = 0
    linesearch: bool = False
    is_warm: bool = False
    """Whether the start is the user's."""
    n_imputations: int = 5

    @property
    def is_ours(self) -> bool:
        """Whether neither a warm start nor a given ``tol`` expects `parafac`'s own sweeps."""
        return self.tol is None and not self.is_warm


def is_flat(approach: Approach, share: float = NEGLIGIBLE) -> bool:
    return abs(approach.gain) <= share * approach.objective


def finding(approach: Approach, schedule: Schedule) -> Reason | None:
    """Why more work is pointless, if it is. A flat error alone is no reason."""
    eps, objective = approach.descent.data.eps, approach.objective
    if objective <= ((1e3 if is_flat(approach) else 4) * eps) ** 2:
        return "exact"
    if _diverges(approach):
        return "diverging"
    if approach.distance <= _SETTLED_DISTANCE and approach.promise <= NEGLIGIBLE * objective:
        return "settled"
    # At a high rank, a searched start has had the slow work done. Any other may be in a swamp.
    share = NEGLIGIBLE * (1e-5 if not approach.has_quadratic else 1e-2 if schedule.is_warm else 1)
    is_stuck = approach.gain <= share * objective
    return "out of reach" if is_stuck and not approach.is_in_reach else None


def _diverges(approach: Approach) -> bool:
    """Some minima are degenerate too, but Newton steps reach those soon."""
    leniency = _HOPELESS_CANCELLATION if approach.n_rises >= _N_RISES else 1.0
    if not is_flat(approach, NEGLIGIBLE * leniency):
        return False
    return approach.cancellation * leniency > _HOPELESS_CANCELLATION


def reason_to_stop(found: Reason | None, errors: list[float], schedule: Schedule) -> Reason | None:
    """A numeric ``tol`` keeps `parafac`'s rule, except that it does not chase a diverging model."""
    if schedule.tol is None:
        return found
    if not schedule.tol:
        return None
    decrease = errors[-2] - errors[-1]
    change = decrease if schedule.signed_criterion else abs(decrease)
    if found == "diverging" and change < max(schedule.tol, _TIGHTEST_IF_DIVERGING):
        return found
    return "tolerance" if change < schedule.tol else None
