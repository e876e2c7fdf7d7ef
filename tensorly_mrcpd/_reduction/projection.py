"""Khatri-Rao projection: the best rank-one tensor for each column, all in one batch.

Folded to the sizes of its modes, a column of a Khatri-Rao product has rank one. For two modes
the nearest such is the leading singular pair; for more, power iterations improve on those.
"""

import math
from typing import Any, NamedTuple

import tensorly as tl

from .._base import Factors, Modes, Tensor, balanced, checks, nonzero, squares, to_host
from .._base.backends import fused
from .._base.linalg import (
    best_multiples,
    contract_leading,
    contract_trailing,
    eigenrows,
    gram,
    khatri_rao,
    lengths,
    product,
    transposed,
    unit_rows,
)
from .._solvers import projected
from .._solvers.constraints import NONNEGATIVE, Constraints, made_feasible

METHODS = ("power", "matrix_power", "svd")


class Effort(NamedTuple):
    n_iter_max: int
    tol: float


FINE = Effort(100, 1e-8)
# For where refinement follows, which moves the factors by far more than this neglects.
ROUGH = Effort(3, 1e-2)


def check_method(method: Any, constraints: Constraints, name: str) -> None:
    checks.one_of(method, name, METHODS)
    if method == "svd" and any(constraints):
        raise ValueError(f"{name}='svd' cannot keep a constraint; use 'power' or 'matrix_power'.")


def project_rows(
    rows: Tensor, sizes: Modes, method: str, constraints: Constraints, effort: Effort = FINE
) -> Factors:
    """Approximate each row by a Kronecker product of vectors of the given sizes."""
    if len(sizes) == 1:
        return projected([rows], constraints)
    factors = _parallel_extraction(rows, sizes)
    if method == "svd" or (len(sizes) == 2 and not any(constraints)):
        return factors
    if len(sizes) > 2 and method == "power":
        factors = _heavier(factors, _sequential_extraction(rows, sizes))
    if any(constraints):
        factors = made_feasible(factors, constraints)
    return (_power if method == "power" else _matrix_power)(rows, factors, constraints, effort)


@fused("sizes")
def _parallel_extraction(rows: Tensor, sizes: Modes) -> Factors:
    """Leading singular vectors; the longest mode is solved for, and so takes sign and scale."""
    longest = sizes.index(max(sizes))
    others = (mode for mode in range(len(sizes)) if mode != longest)
    factors = [_leading_vectors(_unfolded(rows, sizes, mode)) for mode in others]
    factors.insert(longest, None)
    factors[longest] = _best_factor(rows, factors, longest)
    return balanced(factors)


@fused("sizes")
def _sequential_extraction(rows: Tensor, sizes: Modes) -> Factors:
    """Peel off one mode after another. Unlike parallel extraction, this survives ties."""
    factors = []
    for size in sizes[:-1]:
        factors.append(_leading_vectors(rows.reshape((rows.shape[0], size, -1))))
        rows = contract_leading(rows, factors[-1].conj())
    return balanced([*factors, rows])


@fused()
def _heavier(first: Factors, second: Factors) -> Factors:
    """Choose row by row among balanced least-squares fits: the longer is the closer."""
    better = squares(first[0]) >= squares(second[0])
    return [tl.where(better, one, other) for one, other in zip(first, second, strict=True)]


def _unfolded(rows: Tensor, sizes: Modes, mode: int) -> Tensor:
    blocks = rows.reshape((rows.shape[0], math.prod(sizes[:mode]), sizes[mode], -1))
    return blocks.swapaxes(1, 2).reshape((rows.shape[0], sizes[mode], -1))


def _leading_vectors(matrices: Tensor) -> Tensor:
    """Leading left singular vectors, from the smaller Gram matrix, which loses them no accuracy."""
    if matrices.shape[1] <= matrices.shape[2]:
        return eigenrows(gram(matrices))[1][:, 0].conj()
    right = eigenrows(gram(transposed(matrices)))[1][:, 0]
    return unit_rows((matrices @ right[:, :, None])[..., 0])


@fused("mode")
def _best_factor(rows: Tensor, factors: Factors, mode: int) -> Tensor:
    """The least-squares factor of one mode, given the others."""
    before, after = factors[:mode], factors[mode + 1 :]
    if before:
        rows = contract_leading(rows, khatri_rao(before).conj())
    if after:
        rows = contract_trailing(rows, khatri_rao(after).conj())
    return rows / nonzero(product(squares(factor) for factor in before + after))


def _power(rows: Tensor, factors: Factors, constraints: Constraints, effort: Effort) -> Factors:
    """Fit each factor in turn, given the others."""
    for _ in range(effort.n_iter_max):
        previous, factors = factors, list(factors)
        for mode, constraint in enumerate(constraints):
            factor = _best_factor(rows, factors, mode)
            factors[mode] = constraint.project(factor) if constraint else factor
        if to_host(_largest_turn(previous, factors)) <= effort.tol:
            break
    return factors


@fused()
def _largest_turn(old: Factors, new: Factors) -> Tensor:
    turns = [lengths(unit_rows(a) - unit_rows(b)) for a, b in zip(old, new, strict=True)]
    return tl.max(tl.concatenate(turns))


def _matrix_power(
    rows: Tensor, start: Factors, constraints: Constraints, effort: Effort
) -> Factors:
    """Fit each factor against the other modes merged into one."""
    sizes = tuple(factor.shape[1] for factor in start)

    def extract(mode: int) -> Tensor:
        unfolded = _unfolded(rows, sizes, mode).reshape(rows.shape)
        rest = constraints[:mode] + constraints[mode + 1 :]
        # Nonnegativity is all that a Kronecker product is known to keep.
        is_kept = len(rest) == 1 or all(one is NONNEGATIVE for one in rest)
        pair = (constraints[mode], rest[0] if is_kept else None)
        first = [start[mode], khatri_rao(start[:mode] + start[mode + 1 :])]
        return _power(unfolded, first, pair, effort)[0]

    return _with_fitted_scale(rows, [extract(mode) for mode in range(len(sizes))], constraints)


def _with_fitted_scale(rows: Tensor, factors: Factors, constraints: Constraints) -> Factors:
    """Give the least-squares scale to the factor that is freest to take it."""
    scales = best_multiples(khatri_rao(factors), rows)
    freedom = [2 if one is None else one.scale_free for one in constraints]
    carrier = freedom.index(max(freedom))
    constraint, factor = constraints[carrier], factors[carrier] * scales
    if constraint and (constraint.is_nonnegative or not constraint.scale_free):
        factor = constraint.project(factor)
    return [factor if mode == carrier else other for mode, other in enumerate(factors)]
