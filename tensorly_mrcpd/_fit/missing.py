"""A start under a mask.

Compression needs a complete tensor. So the gaps first hold the mean, and then the values of the
best model so far: expectation-maximisation, with a whole search as each maximisation.
"""

from __future__ import annotations

import itertools
import math
from dataclasses import replace

import numpy as np
import tensorly as tl

from .._base.arrays import to_host
from .._base.linalg import Factors, unit_rows
from .._data.streamed import Streamed
from .._data.unfolding import merged_sides
from .._optimize.feasible import projected
from .._optimize.newton_als import Hints
from .._reduction.method import Method
from .minimize import Minimizer, Minimum, Ridge
from .problem import Problem
from .revival import redrawn, revived
from .schedule import Schedule
from .search import Known, searched
from .starts import Start

ROUGH_MULTIPLE = 0.3
"""Of σ²/τ², for a model whose error overstates the noise. More would kill weak components."""
# A filling is good enough once a sweep gains less than this share.
_ROUGHLY_FLAT = 0.02
# The search is repeated while it brings the error below this share of the last.
_FALLEN = 0.7
# A component lies in the gaps if its observed share is this far below that of the entries.
_LEAST_SHARE = 0.2
# Scaling a sparse residual up further would drown the filling in its noise.
_MAX_BOOST = 3.0


def start_over_gaps(problem: Problem, method: Method) -> Start:
    """Each search improves the filling and the estimate of the noise, for the next."""
    data, start = problem.data, _searched_with_mean(problem, method)
    if start.is_complete and not components_in_gaps(data, start.factors).any():
        return start._replace(factors=_undiluted(problem, start.factors))
    model, error = _imputed_from(problem, start)
    for n_searches in itertools.count():
        problem.budget.note(error)
        if n_searches and (error < math.sqrt(data.eps) or problem.budget.is_spent):
            start = start._replace(factors=model)
            break
        start = searched(problem, method, unbiased(data, model), Known(model, error))
        if data.error_of(start.factors) >= _FALLEN * error:
            break
        model, _, error, *_ = _imputed(problem, start.factors)
    # The filling is of the model's own rank, so on a small tensor a white residual proves little.
    hints = Hints() if problem.route.converges_first else start.hints
    return start._replace(factors=revived(problem, start.factors, problem.start_rules), hints=hints)


def filling(problem: Problem, method: Method) -> Factors:
    """A model good enough to fill the gaps."""
    return _imputed_from(problem, _searched_with_mean(problem, method))[0]


def components_in_gaps(data: Streamed, factors: Factors) -> np.ndarray:
    """Which lie almost wholly on hidden entries: they fit a filling, not the data."""
    left, right = merged_sides([tl.abs(unit_rows(factor)) ** 2 for factor in factors], data.sides)
    shares = to_host(tl.sum(data.contract_mask(0, left) * right, axis=1)).real
    return np.asarray(shares < _LEAST_SHARE * data.mean_weight)


def _searched_with_mean(problem: Problem, method: Method) -> Start:
    return searched(problem, method, problem.data.completed())


def _imputed_from(problem: Problem, crude: Start) -> tuple[Factors, float]:
    """Once a component of the mean is in the filling, every later search would confirm it."""

    def cleared(model: Factors) -> Factors:
        return redrawn(problem, model, components_in_gaps(problem.data, model), problem.start_rules)

    end = _imputed(problem, cleared(crude.factors))
    return cleared(end.factors), end.error


def _imputed(problem: Problem, model: Factors) -> Minimum:
    """Sweep a model of a filled tensor over the observed entries alone."""
    schedule = Schedule(problem.schedule.n_imputations, settles=False)
    # A rough model's error falls quickly on any data, which must not renew the fit's budget.
    minimizer = replace(
        Minimizer.for_start(problem),
        schedule=schedule,
        flat=_ROUGHLY_FLAT,
        budget=problem.budget.part(1),
    )
    with problem.monitor.stage("impute") as stage:
        minimizer.start_from(model, Hints(), Ridge(ROUGH_MULTIPLE))
        end = minimizer.run()
        stage.error = end.error
    return end._replace(factors=revived(problem, end.factors, problem.start_rules))


def _undiluted(problem: Problem, factors: Factors) -> Factors:
    """Gaps that act as white noise only shrink a model, by the observed share."""
    gain, schedule = problem.data.mean_weight ** (-1 / len(factors)), problem.schedule
    factors = projected([gain * factor for factor in factors], problem.start_rules.constraints)
    # The fit's own sweeps will do for the rest, if it is to make as many.
    has_sweeps = schedule.n_iter_max >= schedule.n_imputations
    return factors if has_sweeps else _imputed(problem, factors).factors


def unbiased(data: Streamed, model: Factors) -> Streamed:
    """A filling favours the model that made it.

    If the gaps are scattered, scaling the residual up by the observed share makes up for that.
    """
    return data.filled(model, boost=min(1 / data.mean_weight, _MAX_BOOST))
