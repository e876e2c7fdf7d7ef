"""A start under a mask.

Compression needs a complete tensor. So the gaps first hold the mean, and then the values of the
best model so far: expectation-maximisation, with a whole search as each maximisation.
"""

from __future__ import annotations

import itertools
import math

import numpy as np
import tensorly as tl

from .._base.arrays import to_host
from .._base.linalg import Factors, unit_rows
from .._base.models import batch_of
from .._data.operators.streamed import Streamed
from .._data.operators.unfolding import merged_sides
from .._reduction.method import Method
from .._solvers.als import Sweeper
from .._solvers.descent import Descent, squared_error_of
from .._solvers.feasible import projected
from .budget import Budget
from .estimate import Estimate
from .problem import Problem
from .revival import redrawn, revived
from .search import search
from .starts import Start

ROUGH_MULTIPLE = 0.3
"""Of σ²/τ², for a model whose error overstates the noise. More would kill weak components."""
# The search is repeated while it brings the error below this share of the last.
_FALLEN = 0.7
# A model is good enough to impute with once a sweep gains this share of its squared error.
_FLAT = 0.02
# A component lies in the gaps if its observed share is this far below that of the entries.
_LEAST_SHARE = 0.2
# Scaling a sparse residual up further would drown the imputation in its noise.
_MAX_BOOST = 3.0


def search_over_gaps(problem: Problem, method: Method, budget: Budget) -> Start:
    """Each search improves the imputation and the estimate of the noise, for the next."""
    data, rules = problem.data, problem.start_rules
    start = search(problem, method, data.completed(), budget)
    if start.model.is_white and not components_in_gaps(data, start.model.factors).any():
        return start.with_factors(_undiluted(problem, start.model.factors))
    known = _sweep_from_mean(problem, start.model.factors)
    for n_searches in itertools.count():
        budget.note(known.error)
        if n_searches and (known.error < math.sqrt(data.eps) or budget.is_spent):
            break
        start = search(problem, method, unbiased(data, known.factors), budget, known)
        error = math.sqrt(squared_error_of(data, start.model.factors, rules))
        if error >= _FALLEN * known.error:
            known = Estimate(start.model.factors, error=error)
            break
        known = _sweep_observed(problem, start.model.factors, error**2)
    # The imputation is of the model's own rank, so a white residual proves little.
    model = known._replace(factors=revived(data, problem.rng, known.factors, rules))
    return start._replace(model=model)


def imputing_model(problem: Problem, method: Method) -> Factors:
    """One that is good enough to impute the gaps."""
    crude = search(problem, method, problem.data.completed(), problem.new_budget())
    return _sweep_from_mean(problem, crude.model.factors).factors


def components_in_gaps(data: Streamed, factors: Factors) -> np.ndarray:
    """Which lie almost wholly on hidden entries: they fit an imputation, not the data."""
    return np.asarray(observed_parts(data, factors) < _LEAST_SHARE * data.mean_weight)


def observed_parts(data: Streamed, factors: Factors) -> np.ndarray:
    """The share of each component's sum of squares that is observed."""
    left, right = merged_sides([tl.abs(unit_rows(factor)) ** 2 for factor in factors], data.sides)
    return np.asarray(to_host(tl.sum(data.contract_mask(0, left) * right, axis=1)).real)


def _sweep_from_mean(problem: Problem, crude: Factors) -> Estimate:
    """Once a component of the mean is imputed, every later search would confirm it."""

    def cleared(model: Factors) -> Factors:
        in_gaps = components_in_gaps(problem.data, model)
        return redrawn(problem.data, problem.rng, model, in_gaps, problem.start_rules)

    end = _sweep_observed(problem, cleared(crude))
    return end._replace(factors=cleared(end.factors))


def _sweep_observed(
    problem: Problem, factors: Factors, squared_error: float | None = None
) -> Estimate:
    """Sweep a model of an imputed tensor over the observed entries alone, while that gains much."""
    data, rules = problem.data, problem.start_rules
    with problem.monitor.stage("impute") as stage:
        error = squared_error or squared_error_of(data, factors, rules)
        descent = Descent(Sweeper(data, problem.rank, rules), batch_of(factors))
        for count in range(problem.schedule.n_imputations):
            descent.set_ridge(rules.under(ROUGH_MULTIPLE * problem.noise_ridge(error)).ridge)
            descent.run()
            before, error = error, max(descent.state.squared_errors[0], 0.0)
            problem.monitor.note(math.sqrt(error))
            if count and abs(before - error) < _FLAT * error:
                break
        stage.error = math.sqrt(error)
    return Estimate(revived(data, problem.rng, descent.model(), rules), error=stage.error)


def _undiluted(problem: Problem, factors: Factors) -> Factors:
    """Gaps that act as white noise only shrink a model, by the observed share."""
    gain, schedule = problem.data.mean_weight ** (-1 / len(factors)), problem.schedule
    factors = projected([gain * factor for factor in factors], problem.start_rules.constraints)
    # The fit's own sweeps will do for the rest, if it is to make as many.
    has_sweeps = schedule.n_iter_max >= schedule.n_imputations
    return factors if has_sweeps else _sweep_observed(problem, factors).factors


def unbiased(data: Streamed, model: Factors) -> Streamed:
    """An imputation favours the model that made it.

    If the gaps are scattered, scaling the residual up by the observed share makes up for that.
    """
    return data.imputed(model, boost=min(1 / data.mean_weight, _MAX_BOOST))
