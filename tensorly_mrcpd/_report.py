"""What a fit did, and how far its model can be trusted."""

from __future__ import annotations

from dataclasses import dataclass

from ._backend import Context
from ._display import Displayed, Page, Table, shape_text
from ._kruskal import bounded_kruskal_rank, meets_ksb, small_equivalent
from ._linalg import Factors, transposed
from ._models import component_weights, is_degenerate
from ._monitor import Stage
from ._pipeline import Fit
from ._plan import Plan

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


def report_of(fit: Fit) -> Report:
    refined, reduction = fit.refined, fit.reduction
    with Context.of(refined.factors[0]).activated():
        unique, is_proven = _uniqueness(refined.factors)
        degenerate = is_degenerate(refined.factors)
    return Report(
        plan=fit.plan,
        stages=fit.stages,
        error=refined.error,
        reduced_error=reduction.reduced_error if reduction else None,
        projection_fit=reduction.projection_fit if reduction else None,
        error_bound=reduction.error_bound if reduction and fit.bound_holds else None,
        converged=refined.converged,
        passes=fit.passes,
        sweep_errors=tuple(refined.errors),
        degenerate=degenerate,
        unique=unique,
        _uniqueness_is_proven=is_proven,
    )


def _uniqueness(factors: Factors) -> tuple[bool, bool]:
    """Whether the model is unique, and whether that rests on exact Kruskal ranks."""
    weights = component_weights(factors)
    if weights.min() <= _DEPENDENT * weights.max():
        return False, True
    columns = (small_equivalent(transposed(factor)) for factor in factors)
    found = [bounded_kruskal_rank(matrix, _DEPENDENT, _N_SUBSETS) for matrix in columns]
    holds = len(weights) == 1 or meets_ksb([one.value for one in found], len(weights))
    return holds, all(one.is_exact for one in found)
