"""Put a fit's model to its tests, and gather the results in a report."""

from __future__ import annotations

import math

import numpy as np

from ..._base.models import SAME_COMPONENTS, component_weights, is_alive, is_degenerate
from ..._compiled import instruction_set
from ..._fit.estimate import Estimate
from ..._fit.problem import Problem
from ..._fit.starts import Start
from ..._solvers.als import swept_once
from ..._solvers.updates import Rules
from .doubts import alternative_to, negative_share, repeatability, rests_on_penalty, shares_of
from .identifiability import Uniqueness, undetermined_rows, uniqueness
from .result import Report


def report_of(problem: Problem, start: Start, end: Estimate) -> Report:
    data, reduction, model = problem.data, start.reduction, end.factors
    with data.context.activated():
        degenerate, alive = is_degenerate(model), is_alive(component_weights(model))
        undetermined, shares = undetermined_rows(problem, model, end.error), shares_of(data, model)
        repeats = repeatability(problem, start, end, shares)
        is_shaped = rests_on_penalty(problem, end)
        noisy = alive & (repeats < SAME_COMPONENTS)
        suspects = noisy | ~alive | degenerate | is_shaped | (not end.converged)
        other = alternative_to(problem, start, end, suspects)
        is_doubtful = degenerate or is_shaped or undetermined or noisy.any() or other
        unique = Uniqueness(False) if is_doubtful else uniqueness(problem, model)
        cost = _cost_of_ridge(problem, end) if problem.is_held(end) else 0.0
        negative = negative_share(problem, end.error)
    return Report(
        plan=start.plan,
        stages=tuple(problem.monitor.stages),
        error=end.error,
        reduced_error=reduction.reduced_error if reduction else None,
        projection_fit=reduction.projection_fit if reduction else None,
        error_bound=_error_bound(problem.rules, start, end),
        converged=end.converged,
        passes=problem.monitor.passes,
        sweep_errors=end.errors,
        degenerate=degenerate,
        unique=unique.holds,
        _uniqueness_is_proven=unique.is_proven,
        observed=data.observed_share,
        undetermined=undetermined,
        reason=end.reason,
        penalty=problem.penalty_of(end),
        _is_held=problem.is_held(end),
        _penalty_cause=end.ridge.cause or "gaps",
        _penalty_cost=cost,
        _history=tuple(problem.monitor.history),
        _instruction_set=instruction_set() if problem.monitor.ran_compiled else None,
        shares=tuple(shares.tolist()),
        _repeatability=tuple(repeats.tolist()),
        _vanished=tuple(np.flatnonzero(~alive).tolist()),
        _noisy=tuple(np.flatnonzero(noisy).tolist()),
        _rivalled=other.lacks if other else (),
        _rival_excess=other.excess if other else math.nan,
        _rests_on_penalty=is_shaped,
        _negative_share=negative,
    )


def _cost_of_ridge(problem: Problem, end: Estimate) -> float:
    """The share by which it raises the error, at least: plain least squares was not chased."""
    plain = end.ridge.plain_error
    if not plain < end.error:
        plain = problem.data.error_of(swept_once(problem.data, end.factors, problem.rules))
    return max(end.error / plain - 1, 0.0) if plain else math.nan


def _error_bound(rules: Rules, start: Start, end: Estimate) -> float | None:
    """A bound on the start bounds the end, unless error was traded for something else."""
    if start.reduction is None:
        return None
    bound = start.reduction.error_bound
    only_descends = not rules.ridge and all(not one or one.is_bound for one in rules.constraints)
    # A ridge of our own seldom gives up as much as the search has gained.
    return (
        bound
        if end.reason == "unrefined" or (only_descends and end.error <= bound + 1e-13)
        else None
    )
