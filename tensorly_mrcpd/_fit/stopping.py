"""The one test that ends a minimisation, whatever its data and its kind of sweeps."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import NamedTuple

from .._base.linalg import Factors
from .._base.models import degeneracy
from .._solvers.polish import Polish
from .._solvers.state import NEGLIGIBLE
from .estimate import Reason
from .task import Task

HOPELESS = 10.0
"""Two components then have a congruence of -0.985, or all have 100 times the model's energy."""
# A change of the error, or a share of the objective, that only a tight `tol` cares about. A start
# that no search has prepared may be in a swamp until it is this flat.
_TIGHT = 1e-8
# The error of an exact fit, in rounding errors: at best, and where the model is ill-conditioned.
_ROUNDING, _AMPLIFIED_ROUNDING = 4, 1e3


class Progress(NamedTuple):
    objective: float
    decrease: float
    """By a sweep, or by the last Newton step."""
    distance: float
    """From the minimum. It is infinite until the rest of the way would gain next to nothing."""
    n_sweeps: int = 1


def status_of(task: Task, flat: float, model: Factors | None, progress: Progress) -> Reason | None:
    """Why more work is pointless, if it is. The ``model`` is given if nothing holds it together."""
    objective, decrease = progress.objective, progress.decrease
    # At rounding level, the objective rises as often as it falls.
    is_stuck = decrease <= NEGLIGIBLE * objective
    if objective <= ((_AMPLIFIED_ROUNDING if is_stuck else _ROUNDING) * task.data.eps) ** 2:
        return "exact"
    if progress.distance <= task.schedule.distance:
        return "settled"
    if (
        model
        and decrease * progress.n_sweeps <= NEGLIGIBLE * objective
        and degeneracy(model) > HOPELESS
    ):
        return "diverging"
    return "out of reach" if flat and decrease <= flat * objective else None


def flatness(task: Task, polish: Polish | None) -> float:
    """The share of the objective that a sweep must gain. Zero where the model can settle."""
    schedule = task.schedule
    settles = schedule.settles and not schedule.is_rough
    if settles and polish and not polish.has_failed and (task.problem.can_settle or polish.is_near or polish.is_white or polish.step):
        return 0.0
    if schedule.is_warm or not task.rules.is_smooth or (settles and not polish):
        return _TIGHT
    return NEGLIGIBLE / max(schedule.effort, 1)


def wants_digits(task: Task, progress: Progress) -> bool:
    """Whether a tight ``tol`` asks for more than a settled model."""
    tol = task.schedule.tol
    return tol is not None and tol < _TIGHT and progress.distance > math.sqrt(task.data.eps)


def reason_to_stop(
    task: Task, status: Reason | None, errors: Sequence[float], turn: int
) -> Reason | None:
    """The user's own iterations are at least two, as `parafac`'s are. With tol=0, all run."""
    schedule = task.schedule
    may_stop = not schedule.is_shown or (turn > 0 and schedule.tol != 0)
    if may_stop and schedule.tol:
        decrease = errors[-2] - errors[-1]
        change = decrease if schedule.signed_criterion else abs(decrease)
        # No `tol` makes a fit chase a diverging model for the smallest changes.
        if status != "diverging" or change >= max(schedule.tol, 10 * _TIGHT):
            status = "tolerance" if change < schedule.tol else None
    if may_stop and (status or task.budget.is_spent):
        return status or "limit"
    return "limit" if schedule.is_shown and len(errors) >= schedule.n_iter_max else None
