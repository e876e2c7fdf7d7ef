"""Solvers for the reduced tensor, which has three modes.

Each lowers ‖Y - [[A, B, C]]‖ one factor at a time: `parafac` by least squares, HALS one column at
a time, and SWATLD by the mean of two weighted least-squares estimates.
"""

import contextlib
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from tensorly.cp_tensor import CPTensor

# The plugin switch leaves this module alone, so the inner solver is never mrcpd itself.
from tensorly.decomposition import _cp

from .._base import Context, Factors, Tensor, against_rest, balanced, batch_of, taken
from .._base.backends import backend_of
from .._base.linalg import khatri_rao, least_squares, transposed, unit_rows
from .._data import Dense, LowRank, Unfolding, is_small, principal, sketch_width, to_rows
from .._solvers import Constraint, Rules, Sweeper
from .._solvers.constraints import Constraints, made_feasible
from .method import Method
from .projection import Effort

SOLVERS = ("parafac", "hals", "swatld")


class Solution(NamedTuple):
    factors: Factors
    converged: bool


TO_CONVERGENCE = Effort(500, 1e-9)
# Where N-way sweeps follow, they make better use of the time.
BRIEFLY = Effort(1, 0.0)
_SWEEPS_AFTER_SKETCH = 25


def solve(
    reduced: Tensor, start: Factors, method: Method, effort: Effort, constraints: Constraints
) -> Solution:
    """Improve a model of the reduced tensor. Only HALS keeps that tensor's ``constraints``."""
    start, solver = balanced(start), method.solver
    if callable(solver):
        return Solution(_by_callable(reduced, start, solver, method.home), converged=True)
    if solver == "hals":
        return _hals(reduced, start, effort, constraints)
    result = (_parafac if solver == "parafac" else _swatld)(reduced, start, effort)
    # Neither is safe from a singular system, and SWATLD does not always descend.
    is_better = error_of(reduced, result.factors) <= error_of(reduced, start)
    return result if is_better else result._replace(factors=start)


def error_of(reduced: Tensor, factors: Factors) -> float:
    return Dense.of(reduced, ((0,), (1, 2))).error_of(factors)


def _parafac(reduced: Tensor, start: Factors, effort: Effort) -> Solution:
    with contextlib.suppress(*backend_of(reduced).singular_matrix_errors()):
        result = _cp.parafac(
            reduced,
            start[0].shape[0],
            init=CPTensor((None, list(map(transposed, start)))),
            n_iter_max=effort.n_iter_max,
            tol=effort.tol,
            return_errors=bool(effort.tol),
            # The tensor has norm one at most, so this only breaks exact ties.
            l2_reg=16 * Context.of(reduced).eps,
        )
        model, errors = result if effort.tol else (result, None)
        converged = errors is not None and len(errors) < effort.n_iter_max
        return Solution(list(map(transposed, model.factors)), converged)
    return Solution(start, converged=False)


def _by_callable(reduced: Tensor, start: Factors, solver: Any, home: Context) -> Factors:
    rank, here = start[0].shape[0], Context.of(reduced)
    tensor, *factors = (home.copy(part, here) for part in (reduced, *map(transposed, start)))
    with home.activated():
        model = solver(tensor, rank, CPTensor((None, factors)))
        return to_rows(model, "The solver's result", tuple(reduced.shape), rank, here)


def _until_settled(
    step: Callable[[Factors], tuple[Factors, float]], factors: Factors, effort: Effort
) -> Solution:
    error = math.inf
    for _ in range(effort.n_iter_max):
        previous, (factors, error) = error, step(factors)
        if not abs(previous - error) >= effort.tol:
            return Solution(factors, converged=math.isfinite(error))
    return Solution(factors, converged=False)


def _hals(reduced: Tensor, start: Factors, effort: Effort, constraints: Constraints) -> Solution:
    """Hierarchical ALS: our sweep updates one component at a time under any constraint."""
    rules = Rules(tuple(constraint or Constraint() for constraint in constraints))
    data, model = Dense.of(reduced, ((0,), (1, 2))), made_feasible(start, constraints)
    if effort.tol and not is_small(data.shape):
        model = _swept(_sketch_of(reduced, len(model[0])), model, rules, effort).factors
        effort = effort._replace(n_iter_max=_SWEEPS_AFTER_SKETCH)
    return _swept(data, model, rules, effort)


def _sketch_of(reduced: Tensor, rank: int) -> LowRank:
    """Sweeps over it are far cheaper, and do most of the long way to the minimum."""
    data = Dense.of(reduced, against_rest((int(np.argmax(reduced.shape)),), 3))
    found = principal(data, 0, 2 * sketch_width(rank), np.random.default_rng(0))
    return LowRank(found, data.shape, data.sides)


def _swept(data: Unfolding, start: Factors, rules: Rules, effort: Effort) -> Solution:
    """Extrapolation would rush into degenerate models, which the projection then tears apart."""
    sweep = Sweeper(data, len(start[0]), rules)

    def step(factors: Factors) -> tuple[Factors, float]:
        swept, squared_errors, _ = sweep(batch_of(factors))
        return taken(swept, 0), math.sqrt(squared_errors[0])

    return _until_settled(step, start, effort)


def _swatld(reduced: Tensor, start: Factors, effort: Effort) -> Solution:
    """Self-weighted alternating trilinear decomposition (Chen, Wu, Jiang, Li and Yu, 2000)."""
    unfoldings = [Dense.of(reduced, against_rest((mode,), 3)) for mode in range(3)]

    def step(factors: Factors) -> tuple[Factors, float]:
        factors = list(factors)
        for mode, data in enumerate(unfoldings):
            first, second = (unit_rows(factors[other]) for other in data.sides[1])
            factors[data.sides[1][0]], factors[data.sides[1][1]] = first, second
            factors[mode] = _self_weighted_update(data, first, second)
        return factors, unfoldings[0].error_of(factors)

    return _until_settled(step, start, effort)


def _self_weighted_update(data: Dense, first: Tensor, second: Tensor) -> Tensor:
    """Average two estimates, each of which undoes one factor by its pseudo-inverse.

    A factor with fewer rows than components cannot be undone; with neither, this is ALS.
    """
    rank = first.shape[0]
    pairs = []
    if first.shape[1] >= rank:
        pairs.append([least_squares(first, first.conj()), second.conj()])
    if second.shape[1] >= rank:
        pairs.append([first.conj(), least_squares(second, second.conj())])
    if pairs:
        return data.contract(1, sum(khatri_rao(pair) for pair in pairs) / len(pairs))
    merged = khatri_rao([first, second])
    return least_squares(merged, data.contract(1, merged.conj()))
