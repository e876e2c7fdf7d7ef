"""Check the status of the model that the user gets, whatever ended its minimisation.

A diverging model follows a curved valley, in which steps can be as short as near a minimum. So a
degenerate model that seems settled is pushed along that valley, to see whether the error rises.
"""

from __future__ import annotations

import numpy as np

from .._base.arrays import to_host
from .._base.linalg import Factors, balanced, lengths, nonzero
from .._base.models import congruences, degeneracy, is_degenerate
from .._base.modes import is_matrix
from .converge import converge
from .estimate import Estimate, Reason
from .ridge import SHARE_FOR_MENDING, is_costly
from .stability import UNCHECKED
from .task import Task

# The error of an exact fit with many components, in rounding errors.
_SUMMED_ROUNDING = 30
# The push brings two components so many times closer, and the degeneracy up by the square of that.
_PUSH = 2.0


def with_checked_status(task: Task, end: Estimate) -> Estimate:
    if end.error <= _SUMMED_ROUNDING * task.data.eps:
        return _with_status(end, "exact")
    if end.status == "settled" and is_degenerate(end.factors) and _diverges(task, end):
        return _with_status(end, "diverging")
    return end


def _with_status(end: Estimate, status: Reason) -> Estimate:
    is_users = end.reason in ("callback", "tolerance", "limit")
    return end._replace(status=status, reason=end.reason if is_users else status)


def _diverges(task: Task, end: Estimate) -> bool:
    """A ridge gives any model a minimum, but ours fades with an error of its own making."""
    rules = task.rules
    if rules.is_penalised or end.ridge.multiple or rules.fixed or not rules.is_smooth:
        return bool(end.ridge.weight > rules.ridge and is_costly(end))
    if is_matrix(task.data.shape):
        # Its components can be pushed anywhere at no cost.
        return False
    task.budget.keep(2 * SHARE_FOR_MENDING)
    pushed = list(map(task.data.context.cast, _pushed(end.factors)))
    further = converge(task.hidden._replace(stability=UNCHECKED), Estimate(pushed))
    grown, eps = degeneracy(further.factors), task.data.eps
    # Cancellation amplifies the rounding in a squared error.
    is_as_low = further.error**2 <= end.error**2 + _SUMMED_ROUNDING * eps * grown
    return is_as_low and grown > _PUSH * degeneracy(end.factors)


def _pushed(model: Factors) -> list[np.ndarray]:
    """With its two most opposed components nearer to parallel, and larger to make up for that."""
    cosines = congruences(model, model)
    pair = list(np.unravel_index(np.argmin(cosines), cosines.shape))
    pushed = []
    for factor in balanced(model):
        rows, sizes = np.array(to_host(factor)), nonzero(to_host(lengths(factor)))[pair]
        first, second = rows[pair] / sizes
        phase = nonzero(np.vdot(second, first))
        phases = np.array([[1], [phase / abs(phase)]])
        aligned = phases * [first, second]
        closer = aligned.mean(axis=0) + (aligned - aligned.mean(axis=0)) / _PUSH
        rows[pair] = closer / phases * sizes * _PUSH ** (1 / len(model))
        pushed.append(rows)
    return pushed
