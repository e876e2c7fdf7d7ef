"""The class that stands in for `CP`."""

from __future__ import annotations

import inspect
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any, Literal, NamedTuple, Self

from tensorly.cp_tensor import CPTensor
from tensorly.decomposition._cp import CP

from .._analysis.gradient import with_gradient
from .._analysis.rank.validation import best_penalty
from .._analysis.report.verdict import report_of
from .._analysis.scores import shared_masks
from .._base import Monitor, Tensor, checks, warn
from .._base.arrays import tracks_gradient
from .._data import as_source, labels_of
from .._fit import Estimate, Problem, Start
from .._fit.fit import fit
from .._reduction.method import Solver, Svd
from .arguments import ConstraintSpec, checked_output, checked_steering, cores_for, number_or_zero
from .fitted_model import FittedModel
from .merging import GroupsSpec
from .tangents import warn_of_dropped

_SHAPING_THE_MODEL = ("mask", "constraint", "fixed_modes")
_PENALTY_IS_FIXED = "The gradient of this fit takes the penalty that l2_reg='auto' chose as fixed."


class _Run(NamedTuple):
    decomposition: Any
    errors: list[Tensor]
    problem: Problem
    start: Start
    end: Estimate


class MRCPD(FittedModel, CP):  # type: ignore[misc]
    """CP decomposition by mode reduction; a drop-in for TensorLy's `CP`.

    Parameters
    ----------
    rank : int, float or "same"
    n_iter_max, init, ..., n_jobs
        All the other parameters of `mrcpd`, except ``return_errors``.

    Attributes
    ----------
    decomposition_ : CPTensor
    errors_ : list
        The relative error after each sweep over the tensor.
    report_ : Report
        What each stage did and whether the model can be trusted; print it.

    Examples
    --------
    >>> import tensorly as tl
    >>> from tensorly_mrcpd import MRCPD
    >>> tensor = tl.random.random_cp((6, 7, 8, 9), rank=3, full=True, random_state=0)
    >>> estimator = MRCPD(rank=3).fit(tensor)
    >>> estimator.decomposition_.shape
    (6, 7, 8, 9)
    >>> estimator.report_.converged, estimator.report_.unique
    (True, True)
    """

    # For an estimator that was pickled before there were these arguments.
    stabilize = True
    n_jobs: int | None = None

    def __init__(
        self,
        rank: int | float | str,
        n_iter_max: int = 100,
        init: str | CPTensor | tuple[Any, Any] = "svd",
        svd: Svd = "truncated_svd",
        normalize_factors: bool = False,
        orthogonalise: bool | int = False,
        tol: float | Literal["auto"] | None = "auto",
        random_state: Any = None,
        verbose: int = 0,
        sparsity: float | int | None = None,
        l2_reg: float | Literal["auto"] = 0,
        mask: Tensor | None = None,
        cvg_criterion: str = "abs_rec_error",
        fixed_modes: Sequence[int | str] | None = None,
        svd_mask_repeats: int = 5,
        linesearch: bool = False,
        callback: Callable[..., Any] | None = None,
        *,
        groups: GroupsSpec | Literal["auto"] = "auto",
        compression: str | None = "auto",
        compressed_modes: Sequence[int] | int | None = None,
        solver: Solver = "parafac",
        projection: str = "power",
        constraint: ConstraintSpec = None,
        refine: bool = True,
        n_starts: int | Literal["auto"] = "auto",
        progress: bool = False,
        stabilize: bool = True,
        n_jobs: int | None = None,
    ) -> None:
        # As in `CP`, the arguments are checked when fitting.
        arguments = locals()
        self.__dict__.update({name: arguments[name] for name in PARAMETERS})

    def fit_transform(self, tensor: Tensor) -> Any:
        """Decompose a tensor, and return ``decomposition_``.

        If this fails or is interrupted, the estimator stays as it was.
        """
        decomposition, errors, problem, start, end = self._run(tensor)
        labels = labels_of(tensor)
        with cores_for(problem.data.source, problem.rank, self.n_jobs):
            report = report_of(problem, start, end, labels)
        self.__dict__.update(
            decomposition_=decomposition,
            errors_=errors,
            report_=report,
            _tensor=tensor,
            _fitted_with={name: getattr(self, name) for name in _SHAPING_THE_MODEL},
            _shared_masks=shared_masks(problem.data.source),
            _labels=labels,
            _known={},
        )
        return decomposition

    def get_params(self, deep: bool = True) -> dict[str, Any]:
        """The constructor's arguments by name, as scikit-learn's ``clone`` needs them."""
        return {name: getattr(self, name) for name in PARAMETERS}

    def set_params(self, **params: Any) -> Self:
        """Change arguments for the next fit, and return the estimator."""
        if unknown := sorted(params.keys() - self.get_params().keys()):
            raise ValueError(f"MRCPD has no parameter {unknown[0]!r}; get_params() lists them.")
        self.__dict__.update(params)
        return self

    def __repr__(self) -> str:
        return f"Rank-{self.rank} CP decomposition by mode reduction."

    def _run(self, tensor: Tensor) -> _Run:
        """A fit without its report, which `mrcpd` does not need."""
        source = as_source(tensor, self.mask)
        rank = checks.cp_rank(self.rank, source.shape)
        warn_of_dropped(self.get_params())
        tunes, has_tangent = checks.is_auto(self.l2_reg), tracks_gradient(tensor)
        rules, method, schedule = checked_steering(self, source, rank)
        rng = checks.generator(self.random_state, fresh_by_default=method.random_init)
        verbose = int(number_or_zero(self.verbose, "verbose"))
        with cores_for(source, rank, self.n_jobs), Monitor(verbose, bool(self.progress)) as monitor:
            problem = Problem.of(source, rank, rules, rng, monitor, schedule, method.groups)
            output = checked_output(self, problem)
            problem = _tuned(problem) if tunes else problem
            if tunes and has_tangent:
                warn(_PENALTY_IS_FIXED)
            with problem.data.context.activated():
                start, refined = fit(problem, method, output)
                if has_tangent:
                    result, errors = with_gradient(tensor, problem, refined, output)
                else:
                    result = output.decomposition(refined.factors)
                    errors = output.errors(refined.errors)
        return _Run(result, errors, problem, start, refined)


PARAMETERS = list(inspect.signature(MRCPD.__init__).parameters)[1:]


def _tuned(problem: Problem) -> Problem:
    """The trial fits are not the user's to watch, but their time and passes count."""
    with problem.monitor.stage("validate"), problem.data.context.activated():
        quiet = Monitor()
        penalty = best_penalty(replace(problem, monitor=quiet))
    problem.monitor.passes += quiet.passes
    return replace(problem, given_rules=replace(problem.given_rules, ridge=penalty))
