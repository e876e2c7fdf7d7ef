"""The class that stands in for `CP`."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Any, Literal

from tensorly.cp_tensor import CPTensor
from tensorly.decomposition._cp import CP

from ._backend import Tensor
from ._constraints import ConstraintSpec
from ._gevd import Svd
from ._modes import GroupsSpec
from ._pipeline import fit
from ._report import report_of
from ._solvers import Solver


class MRCPD(CP):  # type: ignore[misc]
    """CP decomposition by mode reduction; a drop-in for TensorLy's `CP`.

    Parameters
    ----------
    rank : int, float or "same"
    n_iter_max, init, ..., progress
        All the other parameters of `mrcpd`, except ``return_errors``.

    Attributes
    ----------
    decomposition_ : CPTensor
    errors_ : list
        The relative error after each sweep over the tensor.
    report_ : Report
        What each stage did and whether the model can be trusted; print it. It has ``plan``,
        ``stages``, ``error``, ``reduced_error``, ``projection_fit``, ``error_bound``,
        ``converged``, ``passes``, ``sweep_errors``, ``degenerate`` and ``unique``.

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
        l2_reg: float = 0,
        mask: Tensor | None = None,
        cvg_criterion: str = "abs_rec_error",
        fixed_modes: Sequence[int] | None = None,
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
    ) -> None:
        # Each argument becomes an attribute, as in `CP`; they are checked when fitting.
        self.__dict__.update({name: value for name, value in locals().items() if name != "self"})

    def fit_transform(self, tensor: Tensor) -> Any:
        """Decompose a tensor, and return ``decomposition_``.

        If this fails or is interrupted, the estimator stays as it was.
        """
        result = fit(tensor, self.__dict__)
        report = report_of(result)
        self.__dict__.update(
            decomposition_=result.decomposition, errors_=result.errors, report_=report
        )
        return result.decomposition

    def __repr__(self) -> str:
        return f"Rank-{self.rank} CP decomposition by mode reduction."
