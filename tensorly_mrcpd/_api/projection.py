"""Khatri-Rao projection of a matrix of the user's."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import Any

import tensorly as tl

from .._base import checks
from .._base.arrays import to_host
from .._base.backends.interface import Tensor
from .._base.context import Context
from .._base.linalg import transposed
from .._base.modes import Modes
from .._data.inputs.source import as_tensor
from .._reduction.projection import Precision, check_method, project_rows
from .constraints import ConstraintSpec, per_mode
from .tangents import warn_of_dropped


def khatri_rao_projection(
    matrix: Tensor,
    sizes: Sequence[int],
    *,
    method: str = "power",
    constraint: ConstraintSpec = None,
    n_iter_max: int = 100,
    tol: float = 1e-8,
) -> list[Tensor]:
    """Find the factors whose Khatri-Rao product is closest to a matrix.

    Parameters
    ----------
    matrix : tensor of shape (prod(sizes), rank)
    sizes : sequence of int
        The number of rows of each factor, in the order of ``tl.tenalg.khatri_rao``.
    method : {"power", "matrix_power", "svd"}
        "svd" takes each factor from leading singular vectors (parallel extraction).
        "power" improves them together by tensorial power iterations, and
        "matrix_power" improves each on its own unfolding. Without a constraint, all
        are optimal for two factors; "power" is locally optimal for more.
    constraint : "nonnegative", callable or dict, optional
        For the two power methods: one for all factors, or a dictionary by position.
        A callable takes a matrix and projects each of its columns.
    n_iter_max : int
        The most power iterations to make.
    tol : float
        Stop once no column turns by more than this angle in an iteration.

    Returns
    -------
    list of tensors
        The factors, of shapes ``(sizes[k], rank)``.

    Examples
    --------
    >>> import numpy as np
    >>> from tensorly.tenalg import khatri_rao
    >>> from tensorly_mrcpd import khatri_rao_projection
    >>> rng = np.random.default_rng(0)
    >>> matrix = khatri_rao([rng.random((size, 2)) for size in (3, 4, 5)])
    >>> factors = khatri_rao_projection(matrix, (3, 4, 5))
    >>> np.allclose(khatri_rao(factors), matrix)
    True
    """
    warn_of_dropped({"the matrix": matrix})
    matrix = as_tensor(matrix, "matrix")
    sizes = _checked_sizes(sizes, tuple(matrix.shape))
    context = Context.of(matrix)
    constraints = per_mode(constraint, sizes, matrix.shape[1] if matrix.ndim > 1 else 1, context)
    check_method(method, constraints, "method")
    n_iter_max = checks.integer(n_iter_max, "n_iter_max", 0)
    tol = checks.nonnegative_number(tol, "tol")
    with context.activated():
        peak = float(to_host(tl.max(tl.abs(matrix))))
        if not math.isfinite(peak):
            raise ValueError("The matrix has NaN or infinite entries; only finite ones project.")
        unit = (peak or 1.0) ** (1 / len(sizes))
        rows = transposed(context.double.cast(matrix)) / (peak or 1.0)
        scaled = tuple(one and one.in_units(unit, len(sizes)) for one in constraints)
        factors = project_rows(rows, sizes, method, scaled, Precision(n_iter_max, tol))
        return [
            context.cast(transposed(one.rescaled(factor, unit) if one else factor * unit))
            for factor, one in zip(factors, constraints, strict=True)
        ]


def _checked_sizes(sizes: Any, shape: tuple[int, ...]) -> Modes:
    if len(shape) != 2 or 0 in shape:
        raise ValueError(
            f"Expected a matrix with a column for each component, but got shape {shape}."
        )
    listed = sizes if hasattr(sizes, "__iter__") else [sizes]
    checked = tuple(checks.integer(size, "Each of sizes", 1) for size in listed)
    if not checked or math.prod(checked) != shape[0]:
        raise ValueError(f"sizes must multiply to the matrix's {shape[0]} rows, but got {sizes!r}.")
    return checked
