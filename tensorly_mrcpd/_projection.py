"""Khatri-Rao projection: the best rank-one tensor for each column, all in one batch."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import tensorly as tl

from . import _checks
from ._backend import Context, Tensor, conj, fused, to_host
from ._constraints import (
    NONNEGATIVE,
    Constraint,
    Constraints,
    ConstraintSpec,
    made_feasible,
    per_mode,
    projected,
)
from ._inputs import as_tensor
from ._linalg import (
    Factors,
    balanced,
    best_multiples,
    contract_leading,
    contract_trailing,
    eigenrows,
    generic_vector,
    gram,
    khatri_rao,
    lengths,
    nonzero,
    product,
    squares,
    transposed,
    unit_rows,
)
from ._unfolding import Modes

METHODS = ("power", "matrix_power", "svd")
_SQUARINGS = 5

_Leading = Callable[[Tensor], Tensor]
"""Finds the leading eigenvector of each of a stack of Gram matrices."""


class Precision(NamedTuple):
    n_iter_max: int
    tol: float
    by_squaring: bool = False
    """Whether singular vectors may come from matrix powers, which blur near ties."""


FINE = Precision(100, 1e-8)
# For where refinement follows, which moves the factors by far more than this neglects.
ROUGH = Precision(3, 1e-2, by_squaring=True)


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
    matrix = as_tensor(matrix, "matrix")
    sizes = _checked_sizes(sizes, tuple(matrix.shape))
    context = Context.of(matrix)
    constraints = per_mode(constraint, len(sizes), context)
    check_method(method, constraints, "method")
    n_iter_max = _checks.integer(n_iter_max, "n_iter_max", 0)
    tol = _checks.nonnegative_number(tol, "tol")
    with context.activated():
        peak = float(to_host(tl.max(tl.abs(matrix))))
        if not math.isfinite(peak):
            raise ValueError("The matrix has NaN or infinite entries; only finite ones project.")
        unit = (peak or 1.0) ** (1 / len(sizes))
        rows = transposed(context.double.cast(matrix)) / (peak or 1.0)
        scaled = tuple(one and one.in_units(unit) for one in constraints)
        factors = project_rows(rows, sizes, method, scaled, Precision(n_iter_max, tol))
        return [
            context.cast(transposed(one.rescaled(factor, unit) if one else factor * unit))
            for factor, one in zip(factors, constraints, strict=True)
        ]


def check_method(method: Any, constraints: Constraints, name: str) -> None:
    _checks.one_of(method, name, METHODS)
    if method == "svd" and any(constraints):
        raise ValueError(f"{name}='svd' cannot keep a constraint; use 'power' or 'matrix_power'.")


def _checked_sizes(sizes: Any, shape: tuple[int, ...]) -> Modes:
    if len(shape) != 2 or 0 in shape:
        raise ValueError(
            f"Expected a matrix with a column for each component, but got shape {shape}."
        )
    listed = sizes if hasattr(sizes, "__iter__") else [sizes]
    checked = tuple(_checks.integer(size, "Each of sizes", 1) for size in listed)
    if not checked or math.prod(checked) != shape[0]:
        raise ValueError(f"sizes must multiply to the matrix's {shape[0]} rows, but got {sizes!r}.")
    return checked


def project_rows(
    rows: Tensor,
    sizes: Modes,
    method: str,
    constraints: Constraints,
    precision: Precision = FINE,
) -> Factors:
    """Approximate each row by a Kronecker product of vectors of the given sizes."""
    if len(sizes) == 1:
        return projected([rows], constraints)
    leading = _by_squaring if precision.by_squaring and method != "svd" else _by_eigenvectors
    factors = _parallel_extraction(rows, sizes, leading)
    if method == "svd" or (len(sizes) == 2 and not any(constraints)):
        return factors
    if len(sizes) > 2 and method == "power":
        factors = _heavier(factors, _sequential_extraction(rows, sizes, leading))
    if any(constraints):
        factors = made_feasible(factors, constraints)

    def iterate(step: Callable[[Factors], Factors], start: Factors) -> Factors:
        return _fixed_point(step, start, precision.n_iter_max, precision.tol)

    if method == "power":
        return iterate(lambda current: _power_step(rows, current, constraints), factors)
    return _matrix_power(rows, factors, constraints, iterate)


@fused("sizes", "leading")
def _parallel_extraction(rows: Tensor, sizes: Modes, leading: _Leading) -> Factors:
    """Leading singular vectors; the longest mode is solved for, and so takes sign and scale."""
    longest = sizes.index(max(sizes))
    factors = [
        None if mode == longest else _leading_vectors(_unfolded(rows, sizes, mode), leading)
        for mode in range(len(sizes))
    ]
    factors[longest] = _best_factor(rows, factors, longest)
    return balanced(factors)


@fused("sizes", "leading")
def _sequential_extraction(rows: Tensor, sizes: Modes, leading: _Leading) -> Factors:
    """Peel off one mode after another. Unlike parallel extraction, this survives ties."""
    factors = []
    for size in sizes[:-1]:
        factors.append(_leading_vectors(rows.reshape((rows.shape[0], size, -1)), leading))
        rows = contract_leading(rows, conj(factors[-1]))
    return balanced([*factors, rows])


@fused()
def _heavier(first: Factors, second: Factors) -> Factors:
    """Choose row by row among balanced least-squares fits: the longer is the closer."""
    better = squares(first[0]) >= squares(second[0])
    return [tl.where(better, one, other) for one, other in zip(first, second, strict=True)]


def _unfolded(rows: Tensor, sizes: Modes, mode: int) -> Tensor:
    blocks = rows.reshape((rows.shape[0], math.prod(sizes[:mode]), sizes[mode], -1))
    return blocks.swapaxes(1, 2).reshape((rows.shape[0], sizes[mode], -1))


def _leading_vectors(matrices: Tensor, leading: _Leading) -> Tensor:
    """Leading left singular vectors, from the smaller Gram matrix, which loses them no accuracy."""
    if matrices.shape[1] <= matrices.shape[2]:
        return conj(leading(gram(matrices)))
    right = leading(gram(transposed(matrices)))
    return unit_rows((matrices @ right[:, :, None])[..., 0])


def _by_eigenvectors(grams: Tensor) -> Tensor:
    return eigenrows(grams)[1][:, 0]


def _by_squaring(grams: Tensor) -> Tensor:
    """A high power turns all but a special few vectors into the leading eigenvector."""
    for _ in range(_SQUARINGS):
        grams = unit_rows(grams.reshape((len(grams), -1))).reshape(grams.shape)
        grams = grams @ grams
    return unit_rows(grams @ generic_vector(grams.shape[-1], grams))


@fused("mode")
def _best_factor(rows: Tensor, factors: Factors, mode: int) -> Tensor:
    """The least-squares factor of one mode, given the others."""
    before, after = factors[:mode], factors[mode + 1 :]
    if before:
        rows = contract_leading(rows, conj(khatri_rao(before)))
    if after:
        rows = contract_trailing(rows, conj(khatri_rao(after)))
    return rows / nonzero(product(squares(factor) for factor in before + after))


def _power_step(rows: Tensor, factors: Factors, constraints: Constraints) -> Factors:
    factors = list(factors)
    for mode, constraint in enumerate(constraints):
        factor = _best_factor(rows, factors, mode)
        factors[mode] = constraint.project(factor) if constraint else factor
    return factors


def _fixed_point(
    step: Callable[[Factors], Factors], factors: Factors, n_iter_max: int, tol: float
) -> Factors:
    for _ in range(n_iter_max):
        previous, factors = factors, step(factors)
        if to_host(_largest_turn(previous, factors)) <= tol:
            break
    return factors


@fused()
def _largest_turn(old: Factors, new: Factors) -> Tensor:
    turns = [lengths(unit_rows(a) - unit_rows(b)) for a, b in zip(old, new, strict=True)]
    return tl.max(tl.concatenate(turns))


def _matrix_power(
    rows: Tensor,
    start: Factors,
    constraints: Constraints,
    iterate: Callable[[Callable[[Factors], Factors], Factors], Factors],
) -> Factors:
    """Fit each factor against the other modes merged into one."""
    sizes = tuple(factor.shape[1] for factor in start)

    def extract(mode: int) -> Tensor:
        unfolded = _unfolded(rows, sizes, mode).reshape(rows.shape)
        pair = (constraints[mode], _merged_constraint(constraints[:mode] + constraints[mode + 1 :]))
        first = [start[mode], khatri_rao(start[:mode] + start[mode + 1 :])]
        return iterate(lambda current: _power_step(unfolded, current, pair), first)[0]

    return _with_fitted_scale(rows, [extract(mode) for mode in range(len(sizes))], constraints)


def _merged_constraint(constraints: Constraints) -> Constraint | None:
    """What a Kronecker product of constrained vectors is known to satisfy."""
    if len(constraints) == 1 or all(one is NONNEGATIVE for one in constraints):
        return constraints[0]
    return None


def _with_fitted_scale(rows: Tensor, factors: Factors, constraints: Constraints) -> Factors:
    """Give the least-squares scale to the factor that is freest to take it."""
    scales = best_multiples(khatri_rao(factors), rows)
    freedom = [2 if one is None else one.scale_free for one in constraints]
    carrier = freedom.index(max(freedom))
    constraint, factor = constraints[carrier], factors[carrier] * scales
    if constraint is NONNEGATIVE or (constraint and not constraint.scale_free):
        factor = constraint.project(factor)
    return [factor if mode == carrier else other for mode, other in enumerate(factors)]
