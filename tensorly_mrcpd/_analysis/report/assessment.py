"""Gather what a fit did, and the verdict on its model, in a report."""

from __future__ import annotations

import math

from ..._base.models import is_degenerate
from ..._compiled import instruction_set
from ..._data.inputs.containers import Labels
from ..._data.inputs.labels import as_text, ticks_of
from ..._fit.estimate import Estimate
from ..._fit.problem import Problem
from ..._fit.starts import Start
from ..._solvers.als import swept_once
from ..._solvers.updates import Rules
from .result import Report
from .verdict import negative_share, verdict_on


def report_of(problem: Problem, start: Start, end: Estimate, labels: Labels) -> Report:
    data, reduction, names = problem.data, start.reduction, start.plan._names
    with data.context.activated():
        verdict, degenerate = verdict_on(problem, start, end), is_degenerate(end.factors)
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
        unique=not (verdict.doubts or verdict.undetermined),
        _uniqueness_is_proven=verdict.is_proven,
        observed=data.observed_share,
        undetermined=verdict.undetermined,
        reason=end.reason,
        penalty=problem.penalty_of(end),
        _is_held=problem.is_held(end),
        _penalty_cause=end.ridge.cause or "gaps",
        _penalty_cost=cost,
        _history=tuple(problem.monitor.history),
        _instruction_set=instruction_set() if problem.monitor.ran_compiled else None,
        shares=tuple(verdict.shares.tolist()),
        _repeatability=tuple(verdict.repeatability.tolist()),
        _doubts=verdict.doubts,
        _row_labels={
            mode: as_text(ticks_of(labels, names[mode], mode, data.shape[mode])[list(rows)])
            for mode, rows in verdict.undetermined.items()
        },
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
    holds = end.reason == "unrefined" or (only_descends and end.error <= bound + 1e-13)
    return bound if holds else None
