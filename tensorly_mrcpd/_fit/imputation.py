"""A start under a mask.

Compression needs a complete tensor. So the gaps first hold the mean, and then the values of the
best model so far: expectation-maximisation, with a whole search as each maximisation.
"""

import math

import numpy as np
import tensorly as tl

from .._base import Factors, batch_of, to_host
from .._base.linalg import unit_rows
from .._data import Streamed, merged_sides
from .._reduction.method import Method
from .._solvers import Descent, Sweeper, projected
from .budget import Budget
from .estimate import Estimate
from .problem import Problem
from .search import search
from .starts import Start, revived

ROUGH_MULTIPLE = 0.3
"""Of σ²/τ², for a model whose error overstates the noise. More would kill weak components."""
# The search is repeated while it brings the error below this share of the last.
_FALLEN = 0.7
# A component lies in the gaps if its observed share is this far below that of the entries.
_LEAST_SHARE = 0.2
# Scaling a sparse residual up further would drown the imputation in its noise.
_MAX_BOOST = 3.0


def search_over_gaps(problem: Problem, method: Method, budget: Budget) -> Start:
    """Each search improves the imputation and the estimate of the noise, for the next."""
    data, rules, schedule = problem.data, problem.start_rules, problem.schedule
    start = search(problem, method, data.completed(), budget)
    is_white = start.model.is_white and not data.is_weighted
    if is_white and not _lie_in_gaps(data, start.model.factors).any():
        # Gaps that act as white noise only shrink a model, by the observed share.
        gain = data.mean_weight ** (-1 / len(data.shape))
        factors = projected([gain * factor for factor in start.model.factors], rules.constraints)
        if schedule.n_iter_max < schedule.n_imputations:
            factors = _sweep_observed(problem, factors).factors
        return start._replace(model=Estimate(factors, is_white=True))
    known = _sweep_from_mean(problem, start.model.factors)
    while True:
        budget.note(known.error)
        start = search(problem, method, unbiased(data, known.factors), budget, known)
        factors = revived(data, problem.rng, start.model.factors, rules)
        error = data.error_of(factors)
        # The imputation is of the model's own rank, so a white residual proves little.
        if error >= _FALLEN * known.error:
            return start._replace(model=Estimate(factors, error=error))
        known = _sweep_observed(problem, factors)
        if known.error < math.sqrt(data.eps) or budget.is_spent:
            return start._replace(model=known)


def imputing_model(problem: Problem, method: Method) -> Factors:
    """One that is good enough to impute the gaps."""
    crude = search(problem, method, problem.data.completed(), problem.new_budget())
    return _sweep_from_mean(problem, crude.model.factors).factors


def observed_parts(data: Streamed, factors: Factors) -> np.ndarray:
    """The share of each component's sum of squares that is observed."""
    left, right = merged_sides([tl.abs(unit_rows(factor)) ** 2 for factor in factors], data.sides)
    return np.asarray(to_host(tl.sum(data.contract_mask(0, left) * right, axis=1)).real)


def _lie_in_gaps(data: Streamed, factors: Factors) -> np.ndarray:
    """Which components lie almost wholly on hidden entries, and so fit the imputation."""
    return np.asarray(observed_parts(data, factors) < _LEAST_SHARE * data.mean_weight)


def _sweep_from_mean(problem: Problem, crude: Factors) -> Estimate:
    """Once a component of the mean is imputed, every later search would confirm it."""
    data, rng, rules = problem.data, problem.rng, problem.start_rules
    end = _sweep_observed(problem, revived(data, rng, crude, rules, _lie_in_gaps(data, crude)))
    factors = revived(data, rng, end.factors, rules, _lie_in_gaps(data, end.factors))
    return end._replace(factors=factors)


def _sweep_observed(problem: Problem, factors: Factors) -> Estimate:
    """Sweep a model of an imputed tensor over the observed entries alone, while that gains much."""
    data, rules = problem.data, problem.start_rules
    with problem.monitor.stage("impute") as stage:
        stage.error = data.error_of(factors)
        descent = Descent(Sweeper(data, problem.rank, rules), batch_of(factors))
        for count in range(problem.schedule.n_imputations):
            ridge = ROUGH_MULTIPLE * problem.noise_ridge(stage.error**2)
            descent.set_ridge(rules.under(ridge).ridge)
            descent.advance()
            before, stage.error = stage.error, descent.error
            problem.monitor.note(stage.error)
            if count and stage.error > 0.99 * before:
                break
    return Estimate(revived(data, problem.rng, descent.model(), rules), error=stage.error)


def unbiased(data: Streamed, model: Factors) -> Streamed:
    """An imputation favours the model that made it.

    If the gaps are scattered, scaling the residual up by the observed share makes up for that.
    """
    return data.imputed(model, boost=min(1 / data.mean_weight, _MAX_BOOST))
