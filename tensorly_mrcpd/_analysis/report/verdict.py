"""Put each component to its tests. The report and the choice of the rank both go by the verdict."""

import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ..._base import SAME_COMPONENTS, Factors, Monitor, degeneracy, nonzero, taken
from ..._base.models import cancelling, component_weights, congruences, is_degenerate
from ..._compiled import instruction_set
from ..._data import Compressed, Labels, Streamed, as_text, is_small, merged_sides, ticks_of
from ..._fit import DEFAULTS, Estimate, Problem, Start, Task
from ..._fit.alternatives import lacking
from ..._fit.converge import converge, on_core
from ..._fit.imputation import observed_parts
from ..._fit.stability import Stability
from ..._fit.starts import revived
from ..._solvers import NEGLIGIBLE, Rules, swept_once
from .identifiability import DEPENDENT, Rows, undetermined_rows, uniqueness, without_rows
from .repeatability import repeatability
from .result import Report
from .wording import Doubts

# In standard errors. With a smaller lead, two halves of the samples would more often than not
# prefer different models.
_CLEAR_LEAD = 0.674
# Near enough to a minimum to tell its components from others.
_ROUGHLY = DEFAULTS.hidden._replace(distance=0.1)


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


class Verdict(NamedTuple):
    doubts: Doubts
    undetermined: Rows
    shares: np.ndarray
    """Each component's sum of squares over the observed entries. That of the data is one."""
    repeatability: np.ndarray
    is_proven: bool


def verdict_on(problem: Problem, start: Start, end: Estimate, stops_early: bool = False) -> Verdict:
    """The trials take a descent each, so they are made only while some component is clear, or if
    it ``stops_early``, while all are."""
    is_open = np.all if stops_early else np.any
    data, model, weights = problem.data, end.factors, component_weights(end.factors)
    shares = weights**2 * observed_parts(data, model) if data.masked else weights**2
    rows, alive = undetermined_rows(problem, model, end.error), weights > DEPENDENT * weights.max()
    sound = without_rows(model, rows)
    repeats = repeatability(problem, end, sound, shares, start.model.is_white)
    flags = {
        "vanished": ~alive,
        "cancels": cancelling(sound),
        "not repeatable": alive & (repeats < SAME_COMPONENTS),
        "not proven": np.isnan(repeats),
    }
    is_penalised = problem.penalty_of(end) and len(problem.rules.fixed) < len(model)
    if is_penalised and is_open(_clear(flags)):
        freed = without_rows(without_penalty(problem, end, start.compressed), rows)
        moves = _have_moved(sound, freed) | cancelling(freed)
        # If the fit has seen them cancel, and the trial was too short to, any of them may.
        flags["penalty"] = alive & (moves | (end.ridge.cause == "cancellation" and not moves.any()))
    if end.converged and is_open(_clear(flags)):
        flags["another start"] = _alternative_to(problem, start, end, _clear(flags), rows)
    rest = taken(sound, np.flatnonzero(_clear(flags)))
    holds, is_proven = uniqueness(problem, rest, rows) if len(rest[0]) else (False, False)
    flags["not proven"] |= _clear(flags) & (not holds)
    doubts = {name: tuple(np.flatnonzero(one).tolist()) for name, one in flags.items() if one.any()}
    return Verdict(doubts, rows, shares, repeats, is_proven)


def _clear(flags: dict[str, np.ndarray]) -> np.ndarray:
    return np.asarray(~np.any(list(flags.values()), axis=0))


def negative_share(problem: Problem, error: float) -> float:
    """That of the data's energy which a nonnegative model cannot reach, if it matters."""
    if not all(one and one.is_nonnegative for one in problem.constraints):
        return 0.0
    share = problem.data.negative_share()
    # Noise around zero is below it half of the time, and no cause for concern.
    return share if share > min(2 / 3 * error**2, 0.1) else 0.0


def without_penalty(problem: Problem, end: Estimate, compressed: Compressed | None) -> Factors:
    """Where the model goes, as far as a short descent shows."""
    plain = replace(problem, given_rules=replace(problem.given_rules, ridge=0.0))
    task = _trial(plain, end, compressed)
    # A large tensor is not read again for this.
    core = None if is_small(plain.data.shape) else task.core()
    start = Estimate(revived(task.data, task.problem.rng, end.factors, task.rules))
    return (on_core(core, task, start) if core else converge(task, start)).factors


def _have_moved(before: Factors, after: Factors) -> np.ndarray:
    """By the congruence, less whatever the size has changed."""
    old, new = component_weights(before), component_weights(after)
    likeness = congruences(before, after).diagonal() * 2 * old * new / nonzero(old**2 + new**2)
    return np.asarray(likeness < SAME_COMPONENTS)


def _alternative_to(
    problem: Problem, start: Start, end: Estimate, among: np.ndarray, rows: Rows
) -> np.ndarray:
    """Which of these components another minimum lacks, that the data cannot tell from this one.

    The starts say nothing under fixed modes or constraints that the search did not have.
    """
    if not start.alternatives or problem.rules != problem.start_rules:
        return np.zeros_like(among)
    scales, task = start.scales or [1.0] * len(end.factors), _trial(problem, end, start.compressed)
    seen = [factor * scale for factor, scale in zip(end.factors, scales, strict=True)]
    for candidate in start.alternatives.unlike(seen, among, task.budget.part(1 / 4)):
        model = [factor / scale for factor, scale in zip(candidate, scales, strict=True)]
        model = revived(task.data, task.problem.rng, model, task.rules)
        other = converge(task._replace(schedule=_ROUGHLY), Estimate(model, end.ridge))
        lacks = among & lacking(*(without_rows(one.factors, rows) for one in (end, other)))
        is_other = other.converged and lacks.any()
        if is_other and not is_worse(problem.data, other.factors, end.factors):
            return np.asarray(lacks)
    return np.zeros_like(among)


def is_worse(data: Streamed, model: Factors, than: Factors) -> bool:
    """Whether the samples agree on that: a paired test of their squared residuals."""
    own, other = (data.slice_misfits(*merged_sides(one, data.sides))[0] for one in (model, than))
    by_chance = _CLEAR_LEAD * np.linalg.norm(own - other)
    return bool((own - other).sum() > max(by_chance, NEGLIGIBLE * other.sum(), data.eps))


def _trial(problem: Problem, end: Estimate, compressed: Compressed | None) -> Task:
    """It goes past the limit of stability, so that all that will cancel has shown it."""
    rng, limit = np.random.default_rng(0), 2 * max(degeneracy(end.factors), 1)
    apart = replace(problem, rng=rng, monitor=Monitor(), schedule=DEFAULTS, share=0.5)
    rules = apart.relaxed_rules if apart.rules.is_smooth else apart.rules
    stability = Stability(max_degeneracy=limit if apart.can_cancel else math.inf)
    task = Task.of(apart, rules, DEFAULTS.hidden)
    return task._replace(stability=stability, compressed=compressed)
