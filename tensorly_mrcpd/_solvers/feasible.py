"""Bring a model within its constraints, with the least harm.

A component's signs and scales can move between its modes for free. Projection cannot undo a bad
choice of them, so they are chosen first.
"""

from __future__ import annotations

import math

import numpy as np
import tensorly as tl

from .._base.arrays import is_complex, to_host
from .._base.backends.interface import Tensor
from .._base.context import Context
from .._base.linalg import Factors, lengths, nonzero, squares, stacked
from .constraints import NONNEGATIVE, Constraint, Constraints
from .custom import Custom


def projected(factors: Factors, constraints: Constraints) -> Factors:
    return [
        constraint.project(factor) if constraint else factor
        for factor, constraint in zip(factors, constraints, strict=True)
    ]


def made_feasible(factors: Factors, constraints: Constraints) -> Factors:
    return projected(accommodated(factors, constraints), constraints)


def accommodated(factors: Factors, constraints: Constraints) -> Factors:
    """The same model, with its signs and scales where projection will do least harm."""
    factors = oriented(factors, constraints)
    carrier = next(
        (mode for mode, one in enumerate(constraints) if not one or one.scale_free), None
    )
    for mode, constraint in enumerate(constraints):
        if isinstance(constraint, Custom) and carrier is not None:
            factors, scales = list(factors), constraint.kindest_scales(factors[mode])
            factors[mode], factors[carrier] = factors[mode] * scales, factors[carrier] / scales
    return factors


def best_signs(factors: Factors, constraints: Constraints) -> Tensor:
    """For each mode, signs of its rows that keep the model and suit the constraints best."""
    leans = to_host(_leans(factors, constraints))
    signs = np.where(leans < 0, -1.0, 1.0)
    # Flips must come in pairs: the mode that cares least makes up the number.
    indifferent = np.argmin(np.abs(leans), axis=0)[None]
    evened = np.take_along_axis(signs, indifferent, axis=0) * signs.prod(axis=0)
    np.put_along_axis(signs, indifferent, evened, axis=0)
    return Context.of(factors[0]).real.cast(signs)


def oriented(factors: Factors, constraints: Constraints) -> Factors:
    if not any(constraints):
        return factors
    signs = best_signs(factors, constraints)
    return [factor * signs[mode] for mode, factor in enumerate(factors)]


def with_positive_lean(factors: Factors, constraints: Constraints) -> Factors:
    """Settle the signs that are arbitrary in a real model, so that mostly positive rows look so."""
    modes = [
        mode
        for mode, one in enumerate(constraints)
        if not one or (one.scale_free and not one.is_nonnegative)
    ]
    if is_complex(factors[0]) or not modes:
        return factors
    signed = oriented([factors[mode] for mode in modes], (NONNEGATIVE,) * len(modes))
    by_mode = dict(zip(modes, signed, strict=True))
    return [by_mode.get(mode, factor) for mode, factor in enumerate(factors)]


def _leans(factors: Factors, constraints: Constraints) -> Tensor:
    """How much less each row loses to its constraint than its negative does."""

    def lean(rows: Tensor, constraint: Constraint) -> Tensor:
        if constraint.is_bound:
            return tl.sum(rows * abs(rows), axis=-1)[..., None] / nonzero(squares(rows))
        flipped, kept = (squares(constraint.project(x) - x) for x in (-rows, rows))
        return (flipped - kept) / nonzero(squares(rows))

    return stacked(list(map(lean, factors, (one or Constraint() for one in constraints))))


def within_radii(factors: Factors, constraints: Constraints, fixed: frozenset[int]) -> Factors:
    """The same model, with each bounded row at its bound; a penalised mode takes the scale."""
    free = {mode: one for mode, one in enumerate(constraints) if one and mode not in fixed}
    carrier, factors = next((mode for mode, one in free.items() if one.lasso), None), list(factors)
    for mode, constraint in free.items():
        if carrier is not None and constraint.radius < math.inf:
            scales = nonzero(lengths(factors[mode])) / constraint.radius
            factors[mode], factors[carrier] = factors[mode] / scales, factors[carrier] * scales
    return factors
