"""What a fit did, and how far its model can be trusted."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

from .._base.display import Displayed, Page, Table, shape_text
from .._base.kruskal import bounded_kruskal_rank, meets_ksb, small_equivalent
from .._base.linalg import Factors, transposed
from .._base.models import component_weights, is_degenerate
from .._base.monitor import Stage
from .._optimize.constraints import NONNEGATIVE
from .._optimize.updates import Rules
from .._reduction.plan import Plan
from .pipeline import Start
from .problem import Problem
from .refine import Refined, Schedule

DEGENERATE = (
    "degenerate: components grow large and cancel each other, so they mean little one by one. "
    "Try a lower rank, constraint='nonnegative', or a small l2_reg."
)
NOT_CONVERGED = "did not converge: the error was still falling when it stopped. Raise n_iter_max."
_SOLVER_NOT_CONVERGED = "The three-way solver did not converge. Try other groups, or refine=True."
_NOT_UNIQUE = (
    "The model may not be unique: its factors do not meet the Kruskal-Sidiropoulos-Bro condition, "
    "so others may fit as well. Try a lower rank, and compare starts with sweep_ranks."
)
_UNIQUE = "The model meets the Kruskal-Sidiropoulos-Bro condition for uniqueness"

# A fit leaves columns that should be dependent only this nearly so.
_DEPENDENT = 1e-6
_N_SUBSETS = 40


@dataclass(frozen=True, repr=False)
class Report(Displayed):
    """The record of a fit. All errors are relative to the norm of the observed entries.

    Attributes
    ----------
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
        for something else: ``l2_reg``, ``orthogonalise``, and constraints but "nonnegative".
    converged : bool
    passes : int
        Reads of the whole tensor.
    sweep_errors : tuple of float
        The error after each sweep over the tensor.
    degenerate : bool
        Whether components largely cancel each other.
    unique : bool
        Whether the model meets a condition that suffices for uniqueness.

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

    def __getstate__(self) -> dict[str, Any]:
        # Plain tuples, so that a pickle names no private class.
        return vars(self) | {"stages": tuple(map(tuple, self.stages))}

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state, stages=tuple(Stage(*stage) for stage in state["stages"]))

    def _page(self) -> Page:
        plan = self.plan
        names = plan.mode_names or tuple(map(str, range(len(plan.shape))))
        groups = " | ".join(", ".join(names[mode] for mode in group) for group in plan.groups)
        summary = [
            ("error", self.error),
            ("reduced error", self.reduced_error),
            ("projection fit", self.projection_fit),
            ("error bound", self.error_bound),
            ("groups", groups),
            ("passes over the tensor", self.passes),
            ("converged", self.converged),
        ]
        return Page(
            f"MRCPD of a {shape_text(plan.shape)} tensor at rank {plan.rank}",
            [
                Table(("stage", "runs", "seconds", "error"), self._stage_rows()),
                Table(("result", ""), summary),
            ],
            self._verdicts(),
        )

    def _stage_rows(self) -> list[tuple[str, int, str, float]]:
        """One row for each kind of stage, with the error of its last run."""
        runs: dict[str, list[Stage]] = {}
        for stage in self.stages:
            runs.setdefault(stage.name, []).append(stage)
        return [
            (name, len(same), f"{sum(stage.seconds for stage in same):.3f}", same[-1].error)
            for name, same in runs.items()
        ]

    def _verdicts(self) -> list[str]:
        is_refined = any(stage.name == "refine" for stage in self.stages)
        unsettled = f"The fit {NOT_CONVERGED}" if is_refined else _SOLVER_NOT_CONVERGED
        verdicts = [] if self.converged else [unsettled]
        if self.degenerate:
            verdicts.append(f"The model is {DEGENERATE}")
        if not self.unique:
            return [*verdicts, _NOT_UNIQUE]
        if self.plan.rank == 1:
            return [*verdicts, "A model of rank one is unique."]
        caveat = "." if self._uniqueness_is_proven else ", as far as a sample of its columns shows."
        return [*verdicts, _UNIQUE + caveat]


def report_of(problem: Problem, schedule: Schedule, start: Start, refined: Refined) -> Report:
    reduction = start.reduction
    with problem.data.context.activated():
        unique, is_proven = _uniqueness(refined.factors)
        degenerate = is_degenerate(refined.factors)
    is_refined = any(stage.name == "refine" for stage in problem.monitor.stages)
    bound_holds = not is_refined or _only_descends(problem.rules, schedule)
    return Report(
        plan=start.plan,
        stages=tuple(problem.monitor.stages),
        error=refined.error,
        reduced_error=reduction.reduced_error if reduction else None,
        projection_fit=reduction.projection_fit if reduction else None,
        error_bound=reduction.error_bound if reduction and bound_holds else None,
        converged=refined.converged,
        passes=problem.monitor.passes,
        sweep_errors=tuple(refined.errors),
        degenerate=degenerate,
        unique=unique,
        _uniqueness_is_proven=is_proven,
    )


def _only_descends(rules: Rules, schedule: Schedule) -> bool:
    """Whether no sweep can raise the error, so that a bound on the start bounds the end."""
    monotone = all(one in (None, NONNEGATIVE) for one in rules.constraints)
    return monotone and not rules.ridge and not schedule.n_orthogonalised


def _uniqueness(factors: Factors) -> tuple[bool, bool]:
    """Whether the model is unique, and whether that rests on exact Kruskal ranks."""
    weights = component_weights(factors)
    if weights.min() <= _DEPENDENT * weights.max():
        return False, True
    columns = (small_equivalent(transposed(factor)) for factor in factors)
    found = [bounded_kruskal_rank(matrix, _DEPENDENT, _N_SUBSETS) for matrix in columns]
    holds = len(weights) == 1 or meets_ksb([one.value for one in found], len(weights))
    return holds, all(one.is_exact for one in found)
