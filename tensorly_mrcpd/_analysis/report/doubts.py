"""Reasons to doubt a model's components, beyond what its algebra shows.

There are three witnesses: how far noise turns each component, where the other starts ended, and
what becomes of the model without its penalty.
"""

from __future__ import annotations

import math
from dataclasses import replace

import numpy as np

from ..._base.arrays import to_host
from ..._base.linalg import Factors, nonzero, squares
from ..._base.models import SAME_COMPONENTS, agreement, component_weights
from ..._base.monitor import Monitor
from ..._data.operators.streamed import Streamed
from ..._fit.alternatives import Alternative
from ..._fit.converge import converge
from ..._fit.estimate import Estimate
from ..._fit.imputation import observed_parts
from ..._fit.problem import DEFAULTS, Problem
from ..._fit.stability import Stability
from ..._fit.starts import Start
from ..._fit.task import Task
from ..._solvers.hessian import affords_pairs, residual_pairs
from .turning import turn_variances


def shares_of(data: Streamed, model: Factors) -> np.ndarray:
    """Each component's sum of squares over the observed entries. That of the data is one."""
    energies = component_weights(model) ** 2
    return np.asarray(energies * observed_parts(data, model) if data.masked else energies)


def repeatability(problem: Problem, start: Start, end: Estimate, shares: np.ndarray) -> np.ndarray:
    """The congruence that each component can expect with itself, if the data are measured again."""
    data, alive = problem.data, shares > problem.data.eps**2
    model, found = [f[np.flatnonzero(alive)] for f in end.factors], np.zeros(len(shares))
    freedom = problem.freedom(int(alive.sum()))
    if freedom < 1 or not alive.any():
        return np.where(alive & (end.status == "exact"), math.nan, found)
    noises = np.tile(max(end.error, data.eps) ** 2 / freedom / shares[alive], (len(model), 1))
    # Such a start has left only white noise, by the spectrum.
    if not (start.model.is_white or end.status == "exact") and _can_measure_noise(problem):
        noises *= _excess_noise(data, end)[:, alive]
    found[alive] = 1 / (1 + turn_variances(model, noises, problem.rules.fixed))
    return found


def _can_measure_noise(problem: Problem) -> bool:
    shape = problem.data.shape
    return len(shape) > 2 and affords_pairs(shape, problem.rank, math.prod(shape))


def _excess_noise(data: Streamed, end: Estimate) -> np.ndarray:
    """For each mode, how much more than white noise lies along a component's other vectors.

    A component that fits a noisy slice, or smooth noise, has far more. A pair product shows that
    for all modes but two, and the correlation is taken to be a product of one for each mode.
    """
    model, order = end.factors, len(end.factors)
    factors, logs = list(map(to_host, model)), np.zeros((order, len(model[0])))
    means = [(abs(factor) ** 2).mean(axis=1) for factor in factors]
    for pair, residual in residual_pairs(data, model).items():
        if_white = end.error**2 * math.prod(one for m, one in enumerate(means) if m not in pair)
        along = squares(residual.reshape((len(residual), -1)))[:, 0]
        logs[list(pair)] += np.log(np.maximum(along / nonzero(if_white), 1))
    return np.exp(logs / (order - 2))


def alternative_to(
    problem: Problem, start: Start, end: Estimate, suspects: np.ndarray
) -> Alternative | None:
    """The starts say nothing under fixed modes or constraints that the search did not have."""
    if not start.alternatives or problem.rules != problem.start_rules:
        return None
    model = list(map(np.multiply, end.factors, start.scales)) if start.scales else end.factors
    if suspects.any():
        return start.alternatives.as_they_ended(model, suspects)
    return start.alternatives.at_rest(model, problem.new_budget())


def rests_on_penalty(problem: Problem, end: Estimate) -> bool:
    """Ours is kept only where the fit failed to do without. The user's gets the same trial."""
    is_fixed = len(problem.rules.fixed) == len(end.factors)
    if problem.is_held(end) or is_fixed or not problem.rules.ridge:
        return problem.is_held(end)
    if component_weights(end.factors).min() < problem.data.eps:
        # It has removed a component, which no sweep would bring back.
        return True
    rules = replace(problem.given_rules, ridge=0.0)
    plain = replace(problem, given_rules=rules, monitor=Monitor(), schedule=DEFAULTS)
    task = Task.of(plain, plain.rules, DEFAULTS.hidden)
    freed = converge(task._replace(stability=Stability.of(plain)), Estimate(end.factors))
    stays = agreement(end.factors, freed.factors).min() >= SAME_COMPONENTS
    # Under other constraints than bounds, a flat error is all that most fits can show.
    is_reached = freed.converged or (freed.reason == "out of reach" and not rules.is_smooth)
    return bool(freed.flaw) or not (is_reached and stays)


def negative_share(problem: Problem, error: float) -> float:
    """That of the data's energy which a nonnegative model cannot reach, if it matters."""
    if not all(one and one.is_nonnegative for one in problem.constraints):
        return 0.0
    share = problem.data.negative_share()
    # Noise around zero is below it half of the time, and no cause for concern.
    return share if share > min(2 / 3 * error**2, 0.1) else 0.0
