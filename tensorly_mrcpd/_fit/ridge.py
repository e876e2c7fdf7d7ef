"""The one penalty of our own: the lightest ridge under which the minimum is stable.

Let σ² be the residual's variance, and τ² the variance of factor entries that would give the data's
mean square, R τ^(2N). A penalty of σ²/τ² on the squared factors is the Gaussian prior which says
only that the model is of the data's size. It gives every problem a minimum, and vanishes on exact
data. The fit climbs a ladder of its multiples, until its model is stable.
"""

from __future__ import annotations

from collections.abc import Iterator

from .budget import Budget
from .converge import converge
from .estimate import Estimate, Flaw, Ridge
from .revival import revived, vanished
from .stability import LEEWAY, UNCHECKED
from .task import Task

# Of σ²/τ². The first costs about 0.04% in error on real data, so a lighter one would gain little.
_MULTIPLES = (0, 1, 3, 10, 30, 100, 300, 1000)
LIGHTEST = Ridge(1, cause="unreached")
# Cancellation is the data's own if removing it raises the error by more than this factor.
_MAX_COST = 1.1
SHARE_FOR_MENDING = 1 / 16
"""A flaw is mended even beyond the budget, with this share of it for each multiple."""


def climb(task: Task, start: Estimate) -> Estimate:
    """The first stable minimum, from the start's ridge upwards."""
    penalised: list[Estimate] = []
    for end in _minima(task, start):
        penalised += [end] if end.ridge.multiple else []
        if task.is_over(end):
            return end
        if end.ridge.cause == "cancellation" and end.error > _MAX_COST * penalised[0].error:
            return _keep_flaw(task, penalised[0], end._replace(flaw="cancellation"))
        if not end.flaw:
            return end._replace(ridge=Ridge()) if end.status == "exact" else end
        task.budget.keep(SHARE_FOR_MENDING)
        is_first_in_gaps = end.flaw == "gaps" and sum(one.flaw == "gaps" for one in penalised) == 1
        if is_first_in_gaps and (plain := _try_own_peak(task, end)):
            return plain
    return _keep_flaw(task, end if end.flaw == "gaps" else penalised[0], end)


def drop_ridge(task: Task, end: Estimate) -> Estimate:
    """The least-squares minimum if a stable one is near, or else ``end`` with the reason why not."""
    if task.is_over(end) or task.budget.is_spent:
        return end
    start = end.under(Ridge())
    if vanished(end.factors).any():
        start = Estimate(revived(task.data, task.problem.rng, end.factors, task.rules))
    plain = converge(task.hidden, start)
    if plain.flaw or not plain.converged:
        ridge = end.ridge.beside(plain.error)._replace(cause=plain.flaw or end.ridge.cause)
        return end._replace(ridge=ridge)
    if not task.schedule.is_shown:
        return plain
    return converge(task._replace(stability=UNCHECKED), plain._replace(errors=end.errors))


def approach(task: Task, start: Estimate) -> Estimate:
    """Quickly, the minimum on the first rung that is nearly stable, or else on the lightest."""
    task = task._replace(stability=task.stability._replace(max_degeneracy=LEEWAY))
    minima = _minima(task, start)
    end = first = next(minima)
    while end and end.flaw == "cancellation" and not task.budget.is_spent and end.error <= _MAX_COST * first.error:
        end = next(minima, None)
    return end if end and not end.flaw and end.error <= _MAX_COST * first.error else first


def is_costly(end: Estimate) -> bool:
    return end.error > _MAX_COST * end.ridge.plain_error


def _minima(task: Task, start: Estimate) -> Iterator[Estimate]:
    """That under each multiple, from the start's own."""
    yield (end := converge(task, start))
    for multiple in _MULTIPLES[_MULTIPLES.index(start.ridge.multiple) + 1 :]:
        ridge = end.ridge.beside(end.error)._replace(multiple=multiple, weight=0.0, cause=end.flaw)
        # Plain least squares may have run far away, so its start is the better place to go on.
        origin = end if end.ridge.multiple else start
        yield (end := converge(task, origin.under(ridge)._replace(errors=end.errors)))


def _try_own_peak(task: Task, end: Estimate) -> Estimate | None:
    """The least-squares minimum, if the peak in the gaps hardly grows without this light ridge.

    Then the observed entries determine it, as the flanks do a peak that saturates the detector.
    The trial has a budget of its own, so that a failure leaves the next rung as much as before.
    """
    task = task._replace(budget=Budget(task.budget.left))
    if end.reason == "unstable":
        end = converge(_allowing(task, end, "gaps").hidden, end)
        if end.flaw:
            return None
    plain = drop_ridge(_allowing(task, end, "gaps"), end)
    return None if plain.ridge.multiple else plain


def _keep_flaw(task: Task, kept: Estimate, last: Estimate) -> Estimate:
    """No ridge removes the flaw at a fair price. The model must still be a definite one."""
    task.budget.keep(SHARE_FOR_MENDING)
    start = kept.under(kept.ridge._replace(cause=last.flaw))._replace(errors=last.errors)
    end = converge(task._replace(stability=UNCHECKED), start)
    return drop_ridge(_allowing(task, end, "cancellation"), end)


def _allowing(task: Task, end: Estimate, flaw: Flaw) -> Task:
    return task._replace(stability=task.stability.allowing(end.factors, flaw))
