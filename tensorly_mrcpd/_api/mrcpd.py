"""The function that stands in for `parafac`, and what it tells a caller who gets no report.

A warning's text is constant, so that Python shows it once however many fits there are. The figures
go to the log.
"""

from __future__ import annotations

import logging
from collections.abc import Callable, Sequence
from contextvars import ContextVar
from typing import Any, Literal

from tensorly.cp_tensor import CPTensor

from .._base import Tensor, warn
from .._base.errors import FitWarning
from .._fit import Estimate, Problem
from .._reduction.method import Solver, Svd
from .arguments import ConstraintSpec
from .estimator import MRCPD, PARAMETERS
from .merging import GroupsSpec

LOG = logging.getLogger("tensorly_mrcpd")
CALLED = ContextVar("called", default="mrcpd")
"""The name by which the user asked for the fit."""

# What a program that was written for `parafac` counts on, if it gives no `tol`.
_TENSORLYS_TOL = 1e-8

_FLAWS = {
    "cancellation": "its components grow large and cancel each other",
    "gaps": "it puts arbitrary values in the gaps",
}
_REPLACED = (
    "The least-squares model of this rank is degenerate: {}. You get a model under a light ridge "
    "penalty instead, and its components may depend on that. Try a lower rank, or fit with "
    "tensorly_mrcpd.MRCPD and print its report_. stabilize=False gives plain least squares."
)
_CUT_SHORT = (
    "The fit has not converged, though it reports fewer than n_iter_max errors: n_iter_max is a "
    "budget of work, and that was too small to meet tol. Raise n_iter_max."
)
_GIVEN_UP = (
    "The fit stopped before it met tol, because it diverges: its components grow large and cancel "
    "each other. Try a lower rank."
)


def mrcpd(
    tensor: Tensor,
    rank: int | float | str,
    n_iter_max: int = 100,
    init: str | CPTensor | tuple[Any, Any] = "svd",
    svd: Svd = "truncated_svd",
    normalize_factors: bool = False,
    orthogonalise: bool | int = False,
    tol: float | Literal["auto"] | None = "auto",
    random_state: Any = None,
    verbose: int = 0,
    return_errors: bool = False,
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
) -> Any:
    """Compute a CP decomposition by mode reduction; a drop-in for `parafac`.

    The tensor is compressed and its modes are merged into three. TensorLy's `parafac`
    solves that small problem, and Khatri-Rao projection splits the merged factors [1]_.
    Alternating least squares and Newton steps then take the components to their minimum;
    for a large tensor, nearly all of that work is done on its compression.
    Where least squares has no stable one, a light penalty provides it; see ``stabilize``.

    Parameters
    ----------
    tensor : array of order 2 to 32
        An array of the active backend or anything that NumPy converts. A memory map,
        HDF5, netCDF, Zarr or Dask array is read in blocks and never loaded whole.
    rank : int, float or "same"
        The number of components, or the model's size as a share of the tensor's.
    n_iter_max : int
        The budget: the fit may cost about as much as so many iterations of `parafac`, and
        reports at most so many sweeps. With 0, the start is returned.
    init : {"svd", "random"} or CPTensor
        "svd" starts the three-way solver algebraically, "random" at random. A CPTensor is
        a warm start: only the sweeps over the tensor run. If its rank is lower, random
        components are added first.
    svd : str or callable
        The routine, as for `tl.svd_interface`, that finds the algebraic start's subspaces.
    normalize_factors : bool
        Return unit columns, with their lengths in the weights.
    orthogonalise : bool or int
        Orthogonalise a warm start before sweeps 0 to ``orthogonalise``, unless that harms it.
    tol : "auto", float or None
        "auto" stops once the components have settled, and takes an exact fit to
        rounding level. A number stops once the relative error changes by less. From 1e-5 up,
        it also shortens the search, and the components need not have settled. With 0 or None,
        all ``n_iter_max`` sweeps run.
    random_state : None, int, RandomState or Generator
        Without one, results are repeatable unless ``init="random"``.
    verbose : int
        1 prints each stage and sweep, 2 each pass over the tensor too.
    return_errors : bool
        Also return the relative error after each sweep.
    sparsity : float or int, optional
        Set this share, or number, of the largest residuals apart as a sparse tensor.
    l2_reg : float or "auto"
        The weight of a penalty on the squared entries of the factors. It is the least penalty:
        ``stabilize`` may raise it. "auto" takes the one that best predicts held-out entries, which
        are shaped like the gaps; the report of `MRCPD` has it.
    mask : array or "finite", optional
        1 or True where the tensor is observed, 0 elsewhere; values between weigh the squared
        residuals. "finite" hides NaN, infinities and declared fill values. Hidden values have no
        effect, and errors are over the observed entries.
    cvg_criterion : {"abs_rec_error", "rec_error"}
        Whether a numeric ``tol`` bounds the absolute or the signed decrease of the error.
    fixed_modes : sequence of modes, optional
        Those whose factors stay as they start. Any mode is given by its number, or by its name
        in an xarray.
    svd_mask_repeats : int
        The most sweeps that impute the hidden entries for the start.
    linesearch : bool
        After the sixth sweep, try a long jump at every other one. Sweeps are extrapolated
        in any case.
    callback : callable, optional
        Called as ``callback(cp_tensor, error)`` at the start and after each sweep.
        Returning True after a sweep stops the fit.
    groups : "auto" or three sequences of modes
        The modes to merge, such as ``((0,), (1, 2), (3, 4))``.
    compression : {"auto", "pca", "fibers", "hosvd", None}
        How the three-way tensor is shrunk. "auto" is "hosvd" of the compressed tensor, or
        "pca" if ``refine=False``; the others start from the tensor itself.
    compressed_modes : sequence of int, optional
        Which of the three reduced modes shrink. By default all do for "hosvd", and
        the largest for "pca" and "fibers".
    solver : {"parafac", "hals", "swatld"} or callable
        The three-way solver. A callable gets ``(tensor3, rank, init)`` and returns a CPTensor.
    projection : {"power", "matrix_power", "svd"}
        The method of `khatri_rao_projection`.
    constraint : {"nonnegative", "unimodal", "orthogonal"}, callable or dict, optional
        One for all modes, or a dictionary by mode. A callable takes a matrix and projects
        each of its columns; see also `soft_threshold`.
    refine : bool
        False gives the algorithm as published, with no sweeps over all the modes.
    n_starts : "auto" or int
        How many starts to try on the compressed tensor, at most 10,000. "auto" stops at one if
        what is left looks like noise, and at high ranks. With 1 and ``init="random"``, the start
        is a random model, as `parafac`'s is.
    progress : bool
        Show a progress bar; needs tqdm.
    stabilize : bool
        If components would grow and cancel each other, or run away in the gaps, end under the
        lightest penalty that prevents it. The report of `MRCPD` names it and its cost.
        A warm start is held only in its gaps. False keeps ``l2_reg`` exactly, even if that is 0.
    n_jobs : int, optional
        How many cores independent work may use, such as the starts. The result is the same for any
        number. By default, all that the process may use, or ``OMP_NUM_THREADS`` if that is fewer;
        but one inside a worker of joblib or Dask. -1 stands for all, and -2 for all but one.

    Returns
    -------
    cp_tensor : CPTensor
        With the tensor's backend, floating-point type and device. With ``sparsity``, the
        pair ``(cp_tensor, sparse_component)``.
    errors : list
        Only if ``return_errors``.

    Warns
    -----
    FitWarning
        If a penalty replaced a degenerate model, or the budget ended the fit before ``tol`` did.
        The logger "tensorly_mrcpd" gets the penalty and the reason for stopping, at level INFO.

    References
    ----------
    .. [1] G. Zhou, A. Cichocki and S. Xie, "Accelerated Canonical Polyadic Decomposition
       Using Mode Reduction", IEEE Transactions on Neural Networks and Learning Systems,
       24(12), 2051-2062, 2013.

    Examples
    --------
    >>> import tensorly as tl
    >>> from tensorly_mrcpd import mrcpd
    >>> tensor = tl.random.random_cp((6, 7, 8, 9), rank=3, full=True, random_state=0)
    >>> model, errors = mrcpd(tensor, rank=3, return_errors=True)
    >>> model
    (weights, factors) : rank-3 CPTensor of shape (6, 7, 8, 9)
    >>> bool(errors[-1] < 1e-12)
    True
    """
    arguments = locals()
    run = MRCPD(**{name: arguments[name] for name in PARAMETERS})._run(tensor)
    announce(run.problem, run.end)
    return (run.decomposition, run.errors) if return_errors else run.decomposition


def announce(problem: Problem, end: Estimate) -> None:
    flaw, ridge = _FLAWS.get(str(end.ridge.cause)), ""
    if problem.is_held(end):
        without = flaw or "no minimum was within reach"
        ridge = f" It has a ridge, l2_reg={problem.penalty_of(end):.3g}; without, {without}."
    LOG.info(
        "%s ran on tensorly-mrcpd. It stopped as %r with a relative error of %.6g.%s",
        *(CALLED.get(), end.reason, end.error, ridge),
    )
    if ridge and flaw:
        warn(_REPLACED.format(flaw), FitWarning)
    if _only_looks_converged(problem, end):
        warn(_GIVEN_UP if end.reason == "diverging" else _CUT_SHORT, FitWarning)


def _only_looks_converged(problem: Problem, end: Estimate) -> bool:
    """Callers take fewer errors than ``n_iter_max`` to mean that ``tol`` was met."""
    errors, tol = end.errors, problem.schedule.tol
    is_early = len(errors) < problem.schedule.n_iter_max
    if not is_early or end.reason not in ("limit", "out of reach", "diverging"):
        return False
    return len(errors) < 2 or abs(errors[-2] - errors[-1]) >= (tol or _TENSORLYS_TOL)
