"""The one penalty of our own: the lightest ridge under which the minimum is stable.

Let σ² be the residual's variance, and τ² the variance of factor entries that would give the data's
mean square, R τ^(2N). A penalty of σ²/τ² on the squared factors is the Gaussian prior which says
only that the model is of the data's size. It gives every problem a minimum, and vanishes on exact
data. The fit climbs a ladder of its multiples, until its model is stable.
"""

import math
from collections.abc import Iterator

import numpy as np

from .._base import Factors, degeneracy, is_matrix, to_host
from .._base.linalg import best_multiples
from .._base.models import congruences, is_degenerate
from .budget import Budget
from .converge import converge, on_core
from .estimate import Estimate, Flaw, Ridge
from .stability import LEEWAY, UNCHECKED
from .starts import revived, vanished
from .task import Task

# Of σ²/τ². The first costs about 0.04% in error on real data, so a lighter one would gain little.
_MULTIPLES = (0, 1, 3, 10, 30, 100, 300, 1000)
# Cancellation is the data's own if removing it raises the error by more than this factor.
_MAX_COST = 1.1
# A flaw is mended even beyond the budget, with this share of it for each multiple.
_SHARE_FOR_MENDING = 1 / 16
# The error of an exact fit with many components, in rounding errors.
_SUMMED_ROUNDING = 30


def descend_from_lightest(task: Task, start: Estimate) -> Estimate:
    """Descend under a ridge and then drop it, so that nothing chases a divergence."""
    end = _approach(task, start.under(Ridge(1, cause="unreached")))
    is_lightest = end.converged and end.ridge.multiple == 1 and not end.flaw
    if is_tried := is_lightest and not is_degenerate(end.factors):
        end = _drop_ridge(task._replace(budget=task.budget.part(1 / 2)), end)
    if end.ridge.multiple:
        end = climb(task, end if end.reason == "unstable" else end.under(end.ridge))
    is_untried = end.status == "settled" and end.ridge.cause == "unreached" and not is_tried
    return _drop_ridge(task, end) if is_untried else end


def climb(task: Task, start: Estimate) -> Estimate:
    """The first stable minimum, from the start's ridge upwards."""
    penalised: list[Estimate] = []
    for end in _minima(task, start):
        penalised += [end] if end.ridge.multiple else []
        if _is_over(task, end):
            return end
        if end.ridge.cause == "cancellation" and end.error > _MAX_COST * penalised[0].error:
            return _keep_flaw(task, penalised, end._replace(flaw="cancellation"))
        if not end.flaw:
            return end._replace(ridge=Ridge()) if end.status == "exact" else end
        task.budget.keep(_SHARE_FOR_MENDING)
        is_first_in_gaps = end.flaw == "gaps" and sum(one.flaw == "gaps" for one in penalised) == 1
        if is_first_in_gaps and (plain := _try_own_peak(task, end)):
            return plain
    return _keep_flaw(task, [end] if end.flaw == "gaps" else penalised, end)


def _drop_ridge(task: Task, end: Estimate) -> Estimate:
    """The least-squares minimum if a stable one is near, or else ``end`` with the reason."""
    if _is_over(task, end) or task.budget.is_spent:
        return end
    start = end.under(Ridge())
    if vanished(end.factors).any():
        start = Estimate(revived(task.data, task.problem.rng, end.factors, task.rules))
    plain = converge(_allowing(task, end, "gaps").hidden, start)
    if plain.flaw or not plain.converged:
        ridge = end.ridge.beside(plain.error)._replace(cause=plain.flaw or end.ridge.cause)
        return end._replace(ridge=ridge)
    if not task.schedule.is_shown:
        return plain
    return converge(task._replace(stability=UNCHECKED), plain._replace(errors=end.errors))


def climb_past_saddle(task: Task, start: Estimate) -> Estimate:
    """Like `climb`, to a minimum at which no component has vanished without need."""
    end, rules = climb(task, start), task.rules
    has_stopped = end.reason in ("settled", "tolerance", "out of reach") and not _is_over(task, end)
    is_plain = not (rules.is_penalised or end.ridge.multiple or end.status == "exact")
    has_partners = len(end.factors) - len(rules.fixed) > 1
    if not (has_stopped and is_plain and has_partners and vanished(end.factors).any()):
        return end
    factors = revived(task.data, task.problem.rng, end.factors, rules, like=start.factors)
    return climb(task, Estimate(factors, end.ridge, errors=end.errors))


def check_status(task: Task, end: Estimate) -> Estimate:
    """That of the model which the user gets, whatever ended its minimisation."""
    status = end.status
    if end.error <= _SUMMED_ROUNDING * task.data.eps:
        status = "exact"
    elif status == "settled" and is_degenerate(end.factors) and _diverges(task, end):
        status = "diverging"
    is_users = end.reason in ("callback", "tolerance", "limit")
    return end._replace(status=status, reason=end.reason if is_users else status or end.reason)


def _diverges(task: Task, end: Estimate) -> bool:
    """In the curved valley of a diverging model, steps can be as short as near a minimum."""
    rules = task.rules
    if rules.is_penalised or end.ridge.multiple or rules.fixed or not rules.is_smooth:
        # A ridge gives any model a minimum, but ours fades with an error of its own making.
        return end.ridge.weight > rules.ridge and end.error > _MAX_COST * end.ridge.plain_error
    if is_matrix(task.data.shape):
        return False
    task.budget.keep(2 * _SHARE_FOR_MENDING)
    pushed = Estimate(list(map(task.data.context.cast, _pushed(end.factors))))
    further = converge(task.hidden._replace(stability=UNCHECKED), pushed)
    grown, rise = degeneracy(further.factors), further.error**2 - end.error**2
    # Cancellation amplifies the rounding in a squared error.
    return grown > 2 * degeneracy(end.factors) and rise <= _SUMMED_ROUNDING * task.data.eps * grown


def _pushed(model: Factors) -> Iterator[np.ndarray]:
    """With half the angle between its most opposed components, which grow to make up for that.

    A minimum draws such a model back. A diverging one stays there, at a lower error.
    """
    pair = list(divmod(int(congruences(model, model).argmin()), len(model[0])))
    for rows in map(np.array, map(to_host, model)):
        own = rows[pair]
        rows[pair] = (3 * own + best_multiples(own[::-1], own) * own[::-1]) / 4
        rows[pair] *= 2 ** (1 / len(model))
        yield rows


def _approach(task: Task, start: Estimate) -> Estimate:
    """This minimum may not be the last, so it is found roughly, and on a core if there is one."""
    roughly = task.schedule._replace(distance=10 * task.schedule.distance)
    task = task._replace(schedule=roughly, budget=task.budget.part(1 / 2))
    if not (core := task.core()):
        return converge(task, start)
    lenient = task.stability._replace(max_degeneracy=LEEWAY)
    end = on_core(core, task._replace(stability=lenient), start, climb)
    # This core's errors are too rough to tell what a ridge costs, or that none is needed.
    ridge = end.ridge._replace(plain_error=math.inf) if end.ridge.multiple else start.ridge
    return end._replace(ridge=ridge)


def _is_over(task: Task, end: Estimate) -> bool:
    return end.reason == "callback" or task.has_run_out(end.errors)


def _minima(task: Task, start: Estimate) -> Iterator[Estimate]:
    """That under each multiple, from the start's own."""
    yield (end := start if start.reason == "unstable" else converge(task, start))
    for multiple in _MULTIPLES[_MULTIPLES.index(start.ridge.multiple) + 1 :]:
        ridge = end.ridge.beside(end.error)._replace(multiple=multiple, weight=0.0, cause=end.flaw)
        # Plain least squares may have run far away, so its start is the better place to go on.
        origin = end if end.ridge.multiple or _is_arbitrary(task, start, end) else start
        yield (end := converge(task, origin.under(ridge)._replace(errors=end.errors)))


def _is_arbitrary(task: Task, start: Estimate, end: Estimate) -> bool:
    """A ridge tied to the error of a user's random start would shrink the model to nothing."""
    return task.schedule.is_warm and task.data.error_of(start.factors) > 2 * end.error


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
    plain = _drop_ridge(task, end)
    return None if plain.ridge.multiple else plain


def _keep_flaw(task: Task, ends: list[Estimate], last: Estimate) -> Estimate:
    """No ridge removes the flaw at a fair price. The model must still be a definite one."""
    task.budget.keep(_SHARE_FOR_MENDING)
    best = min(ends, key=lambda end: end.error)
    start = best.under(ends[0].ridge._replace(cause=last.flaw))._replace(errors=last.errors)
    end = converge(task._replace(stability=UNCHECKED), start)
    return _drop_ridge(_allowing(task, end, "cancellation"), end)


def _allowing(task: Task, end: Estimate, flaw: Flaw) -> Task:
    return task._replace(stability=task.stability.allowing(end.factors, flaw))
