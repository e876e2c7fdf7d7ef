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
from .._base.budget import Budget
from .._base.linalg import Factors, unit_rows
from .._data.operators.streamed import Streamed
from .._data.operators.unfolding import merged_sides
from .._reduction.method import Method
from .._solvers.descent import squared_error_of
from .._solvers.feasible import projected
from .._solvers.newton_als import Hints
from .minimise import minimise
from .minimum import Minimum, Model, Ridge
from .policy import IMPUTE
from .problem import Problem
from .revival import redrawn, revived
from .search import Known, searched
from .starts import Start

ROUGH_MULTIPLE = 0.3
"""Of σ²/τ², for a model whose error overstates the noise. More would kill weak components."""
# The search is repeated while it brings the error below this share of the last.
_FALLEN = 0.7
# A component lies in the gaps if its observed share is this far below that of the entries.
_LEAST_SHARE = 0.2
# Scaling a sparse residual up further would drown the filling in its noise.
_MAX_BOOST = 3.0


def start_over_gaps(problem: Problem, method: Method, budget: Budget) -> Start:
    """Each search improves the filling and the estimate of the noise, for the next."""
    data, start = problem.data, searched(problem, method, problem.data.completed(), budget)
    if start.is_complete and not components_in_gaps(data, start.factors).any():
        return start._replace(factors=_undiluted(problem, start.factors, budget))
    model, error = _imputed_from(problem, start, budget)
    for n_searches in itertools.count():
        budget.note(error)
        if n_searches and (error < math.sqrt(data.eps) or budget.is_spent):
            start = start._replace(factors=model)
            break
        start = searched(problem, method, unbiased(data, model), budget, Known(model, error))
        if squared_error_of(data, start.factors, problem.start_rules) >= (_FALLEN * error) ** 2:
            break
        model, _, error, *_ = _imputed(problem, start.factors, budget)
    # The filling is of the model's own rank, so a white residual proves little.
    if problem.route.converges_first:
        start = start._replace(hints=Hints(), own_flaws=())
    return start._replace(
        factors=revived(problem.data, problem.rng, start.factors, problem.start_rules)
    )


def filling(problem: Problem, method: Method) -> Factors:
    """A model good enough to fill the gaps."""
    budget = problem.new_budget()
    crude = searched(problem, method, problem.data.completed(), budget)
    return _imputed_from(problem, crude, budget)[0]


def components_in_gaps(data: Streamed, factors: Factors) -> np.ndarray:
    """Which lie almost wholly on hidden entries: they fit a filling, not the data."""
    return np.asarray(observed_parts(data, factors) < _LEAST_SHARE * data.mean_weight)


def observed_parts(data: Streamed, factors: Factors) -> np.ndarray:
    """The share of each component's sum of squares that is observed."""
    left, right = merged_sides([tl.abs(unit_rows(factor)) ** 2 for factor in factors], data.sides)
    return np.asarray(to_host(tl.sum(data.contract_mask(0, left) * right, axis=1)).real)


def _imputed_from(problem: Problem, crude: Start, budget: Budget) -> tuple[Factors, float]:
    """Once a component of the mean is in the filling, every later search would confirm it."""

    def cleared(model: Factors) -> Factors:
        in_gaps = components_in_gaps(problem.data, model)
        return redrawn(problem.data, problem.rng, model, in_gaps, problem.start_rules)

    end = _imputed(problem, cleared(crude.factors), budget)
    return cleared(end.factors), end.error


def _imputed(problem: Problem, factors: Factors, budget: Budget) -> Minimum:
    """Sweep a model of a filled tensor over the observed entries alone."""
    policy = replace(IMPUTE, n_iter_max=problem.schedule.n_imputations)
    model, rules = Model(factors, Ridge(ROUGH_MULTIPLE)), problem.start_rules
    with problem.monitor.stage("impute") as stage:
        # A rough model's error falls quickly on any data, which must not renew the fit's budget.
        end = minimise(problem.to_minimise, model, rules, policy, budget.part(1))
        stage.error = end.error
    factors = revived(problem.data, problem.rng, end.factors, rules)
    return end._replace(factors=factors)


def _undiluted(problem: Problem, factors: Factors, budget: Budget) -> Factors:
    """Gaps that act as white noise only shrink a model, by the observed share."""
    gain, schedule = problem.data.mean_weight ** (-1 / len(factors)), problem.schedule
    factors = projected([gain * factor for factor in factors], problem.start_rules.constraints)
    # The fit's own sweeps will do for the rest, if it is to make as many.
    has_sweeps = schedule.n_iter_max >= schedule.n_imputations
    return factors if has_sweeps else _imputed(problem, factors, budget).factors


def unbiased(data: Streamed, model: Factors) -> Streamed:
    """A filling favours the model that made it.

    If the gaps are scattered, scaling the residual up by the observed share makes up for that.
    """
    return data.filled(model, boost=min(1 / data.mean_weight, _MAX_BOOST))
