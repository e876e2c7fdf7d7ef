"""What a fit did, and how far its model can be trusted."""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from typing import Any

from .._base.display import Displayed, Page, Table, shape_text
from .._base.models import component_weights, is_alive, is_degenerate
from .._base.monitor import Stage
from .._compiled import instruction_set
from .._fit.minimum import Minimum
from .._fit.problem import Problem
from .._fit.starts import Start
from .._optimize.sweep import swept_once
from .._optimize.updates import Rules
from .._reduction.plan import Plan
from .identifiability import Uniqueness, undetermined_rows, uniqueness
from .verdicts import (
    DEGENERATE,
    IN_PYTHON,
    Remedies,
    on_ambiguity,
    on_convergence,
    on_penalty,
    on_rows,
    on_uniqueness,
)


@dataclass(frozen=True, repr=False)
class Report(Displayed):
    """The record of a fit. All errors are relative to the norm of the observed entries.

    Attributes
    ----------
    explained : float
        The share of the observed sum of squares that the model explains.
    observed : float
        The share of the entries that are observed.
    converged : bool
        Whether more work would leave the components where they are.
    reason : str
        Why the fit stopped: "settled", "exact", "diverging", "out of reach", "tolerance",
        "callback", "limit" (the budget of ``n_iter_max``) or "unrefined".
    degenerate : bool
        Whether components largely cancel each other.
    unique : bool
        Whether the observed entries determine the components, by a sufficient condition.
    undetermined : dict
        For each mode that has any, the rows that the observed entries do not determine.
    penalty : float
        The ``l2_reg`` under which the fit ended: yours, or the lightest of ours that keeps the
        model sound. The printed report says why that was needed, and what it cost in error.
    plan : Plan
    stages : tuple of (name, seconds, error)
        In the order that they ran. Errors before "refine" are judged on the compressed tensor.
    error : float
    reduced_error : float or None
        The error of the three-way model, before projection; None if there was none.
    projection_fit : float or None
        One minus the share of a merged factor that projection lost, for the worst of them.
    error_bound : float or None
        A bound on ``error``, known before refinement. None where refinement may trade error
        for something else: your ``l2_reg``, constraints but "nonnegative", and a penalty of ours
        that has cost more than the bound allows.
    passes : int
        Reads of the whole tensor.
    sweep_errors : tuple of float
        The error after each sweep over the tensor.

    Examples
    --------
    >>> import tensorly as tl
    >>> from tensorly_mrcpd import MRCPD
    >>> tensor = tl.random.random_cp((6, 7, 8), rank=2, full=True, random_state=0)
    >>> MRCPD(rank=2).fit(tensor).report_.converged
    True
    """

    plan: Plan
    stages: tuple[Stage, ...]
    error: float
    reduced_error: float | None
    projection_fit: float | None
    error_bound: float | None
    converged: bool
    passes: int
    sweep_errors: tuple[float, ...]
    degenerate: bool
    unique: bool
    _uniqueness_is_proven: bool
    # A report that release 0.1.0 stored has these defaults.
    observed: float = math.nan
    undetermined: dict[int, tuple[int, ...]] = field(default_factory=dict, hash=False)
    reason: str = "unknown"
    penalty: float = 0.0
    _is_held: bool = False
    # Release 0.2.0 had a penalty for the gaps alone, and did not measure its cost.
    _penalty_cause: str = "gaps"
    _penalty_cost: float = math.nan
    _n_vanished: int = 0
    _history: tuple[tuple[str, float, float], ...] = ()
    # Up to release 0.3.0, there was only the array code.
    _instruction_set: str | None = None

    @property
    def explained(self) -> float:
        return 1 - self.error**2

    def __getstate__(self) -> dict[str, Any]:
        # Plain tuples, so that a pickle names no private class.
        return vars(self) | {"stages": tuple(map(tuple, self.stages))}

    def __setstate__(self, state: dict[str, Any]) -> None:
        stages = tuple(Stage(*stage) for stage in state["stages"])
        vars(self).update({"undetermined": {}, **state, "stages": stages})

    def _page(self, remedies: Remedies = IN_PYTHON, ticks: Sequence[Any] | None = None) -> Page:
        """``ticks`` has the labels of each mode's rows."""
        plan = self.plan
        names = plan.mode_names or tuple(map(str, range(len(plan.shape))))
        answers = [
            ("explained", _percentage(self.explained)),
            ("observed", _percentage(self.observed)),
            ("components settled", self.converged),
            ("components determined", self.unique),
            *[("penalty", self.penalty)] * bool(self.penalty),
        ]
        details = [
            ("error", self.error),
            ("reduced error", self.reduced_error),
            ("projection fit", self.projection_fit),
            ("error bound", self.error_bound),
            ("groups", " | ".join(", ".join(names[m] for m in group) for group in plan.groups)),
            ("passes over the tensor", self.passes),
            ("sweeps made by", self._sweeper),
            ("stopped as", self.reason),
        ]
        return Page(
            f"MRCPD of a {shape_text(plan.shape)} tensor at rank {plan.rank}",
            [
                Table(("model", ""), answers),
                *self._verdicts(names, remedies, ticks or list(map(range, plan.shape))),
                Table(("stage", "runs", "seconds", "error"), self._stage_rows()),
                Table(("detail", ""), details),
            ],
        )

    @property
    def _sweeper(self) -> str:
        return f"compiled code ({self._instruction_set})" if self._instruction_set else "array code"

    def _verdicts(
        self, names: Sequence[str], remedies: Remedies, ticks: Sequence[Any]
    ) -> Iterator[str]:
        if not self.converged:
            yield on_convergence(self.reason, self.degenerate, remedies)
        if self._is_held:
            yield on_penalty(self.penalty, self._penalty_cause, self._penalty_cost, remedies)
        for mode, rows in self.undetermined.items():
            yield on_rows(names[mode], [ticks[mode][row] for row in rows])
        if self.degenerate:
            yield f"The model is {DEGENERATE} {remedies['degenerate']}"
        elif self.unique:
            yield on_uniqueness(self.plan.rank, self.observed < 1, self._uniqueness_is_proven)
        elif self._n_vanished or not self._is_held:
            yield on_ambiguity(self._n_vanished, self.observed < 1, remedies)

    def _stage_rows(self) -> list[tuple[str, int, str, float]]:
        """One row for each kind of stage, with the error of its last run."""
        runs: dict[str, list[Stage]] = {}
        for stage in self.stages:
            runs.setdefault(stage.name, []).append(stage)
        return [
            (name, len(same), f"{sum(stage.seconds for stage in same):.3f}", same[-1].error)
            for name, same in runs.items()
        ]


def report_of(problem: Problem, start: Start, refined: Minimum) -> Report:
    data, reduction, model = problem.data, start.reduction, refined.factors
    is_held = refined.ridge.weight > problem.rules.ridge
    with data.context.activated():
        degenerate, n_vanished = is_degenerate(model), int(sum(~is_alive(component_weights(model))))
        undetermined = undetermined_rows(problem, model, refined.error)
        is_doubtful = degenerate or is_held or undetermined
        unique = Uniqueness(False) if is_doubtful else uniqueness(problem, model)
        cost = _cost_of_ridge(problem, refined) if is_held else 0.0
    return Report(
        plan=start.plan,
        stages=tuple(problem.monitor.stages),
        error=refined.error,
        reduced_error=reduction.reduced_error if reduction else None,
        projection_fit=reduction.projection_fit if reduction else None,
        error_bound=_error_bound(problem.rules, start, refined),
        converged=refined.converged,
        passes=problem.monitor.passes,
        sweep_errors=refined.errors,
        degenerate=degenerate,
        unique=unique.holds,
        _uniqueness_is_proven=unique.is_proven,
        observed=data.observed_share,
        undetermined=undetermined,
        reason=refined.reason,
        penalty=problem.in_users_units(refined.ridge.weight)
        if is_held
        else problem.given_rules.ridge,
        _is_held=is_held,
        _penalty_cause=refined.ridge.cause or "gaps",
        _penalty_cost=cost,
        _n_vanished=n_vanished,
        _history=tuple(problem.monitor.history),
        _instruction_set=instruction_set() if problem.monitor.ran_compiled else None,
    )


def _cost_of_ridge(problem: Problem, end: Minimum) -> float:
    """The share by which it raises the error, at least: plain least squares was not chased."""
    plain = end.ridge.plain_error
    if not plain < end.error:
        plain = problem.data.error_of(swept_once(problem.data, end.factors, problem.rules))
    return max(end.error / plain - 1, 0.0) if plain else math.nan


def _error_bound(rules: Rules, start: Start, end: Minimum) -> float | None:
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


def _percentage(share: float) -> str | None:
    """With digits enough that only a whole share shows as 100%."""
    if math.isnan(share):
        return None
    gap = min(share, 1 - share)
    return f"{share:.{min(1 - math.floor(math.log10(100 * gap)), 6) if 1e-9 < gap < 0.01 else 1}%}"
