"""Solvers for the three-way core."""

from __future__ import annotations

import contextlib
import math
from collections.abc import Callable
from typing import Any, NamedTuple, TypeAlias

import tensorly as tl
from tensorly.cp_tensor import CPTensor

# The plugin switch leaves this module alone, so the inner solver is never mrcpd itself.
from tensorly.decomposition import _cp

from ._als import Sweeper, batch_of
from ._backend import Context, Tensor, conj, fused, singular_matrix_errors
from ._constraints import Constraint, Constraints, made_feasible
from ._linalg import (
    Factors,
    balanced,
    khatri_rao,
    least_squares,
    taken,
    transposed,
    unit_rows,
)
from ._models import to_rows
from ._unfolding import Dense, against_rest
from ._updates import Rules

Solver: TypeAlias = str | Callable[[Tensor, int, CPTensor], CPTensor]

SOLVERS = ("parafac", "hals", "swatld")


class Solution(NamedTuple):
    factors: Factors
    converged: bool


class Effort(NamedTuple):
    n_iter_max: int
    tol: float


TO_CONVERGENCE = Effort(500, 1e-9)
# Where N-way sweeps follow, they make better use of the time.
BRIEFLY = Effort(1, 0.0)


def solve(
    core: Tensor, start: Factors, solver: Solver, effort: Effort, constraints: Constraints
) -> Solution:
    """Improve a model of the core. Only HALS keeps ``constraints``, which are the core's."""
    start = balanced(start)
    if callable(solver):
        return Solution(_by_callable(core, start, solver), converged=True)
    if solver == "hals":
        return _hals(core, start, effort, constraints)
    result = _parafac(core, start, effort) if solver == "parafac" else _swatld(core, start, effort)
    # Neither is safe from a singular system, and SWATLD does not always descend.
    is_better = error_of(core, result.factors) <= error_of(core, start)
    return result if is_better else result._replace(factors=start)


def error_of(core: Tensor, factors: Factors) -> float:
    return Dense.of(core, ((0,), (1, 2))).error_of(factors)


@fused()
def _each_transposed(factors: Factors) -> Factors:
    return [transposed(factor) for factor in factors]


def _as_cp(factors: Factors) -> CPTensor:
    return CPTensor((None, _each_transposed(factors)))


def _parafac(core: Tensor, start: Factors, effort: Effort) -> Solution:
    with contextlib.suppress(*singular_matrix_errors()):
        result = _cp.parafac(
            core,
            start[0].shape[0],
            init=_as_cp(start),
            n_iter_max=effort.n_iter_max,
            tol=effort.tol,
            return_errors=bool(effort.tol),
            # The core has norm one at most, so this only breaks exact ties.
            l2_reg=16 * Context.of(core).eps,
        )
        model, errors = result if effort.tol else (result, None)
        converged = errors is not None and len(errors) < effort.n_iter_max
        return Solution(_each_transposed(model.factors), converged)
    return Solution(start, converged=False)


def _by_callable(core: Tensor, start: Factors, solver: Callable[..., Any]) -> Factors:
    rank = start[0].shape[0]
    model = solver(tl.copy(core), rank, _as_cp(start))
    return to_rows(model, "The solver's result", tuple(core.shape), rank, Context.of(core))


def _until_settled(
    step: Callable[[Factors], tuple[Factors, float]], factors: Factors, effort: Effort
) -> Solution:
    error = math.inf
    for _ in range(effort.n_iter_max):
        previous, (factors, error) = error, step(factors)
        if not abs(previous - error) >= effort.tol:
            return Solution(factors, converged=math.isfinite(error))
    return Solution(factors, converged=False)


def _hals(core: Tensor, start: Factors, effort: Effort, constraints: Constraints) -> Solution:
    """Hierarchical ALS: our sweep updates one component at a time under any constraint."""
    data = Dense.of(core, ((0,), (1, 2)))
    rules = Rules(tuple(constraint or Constraint() for constraint in constraints))
    sweep = Sweeper(data, start[0].shape[0], rules)

    def step(factors: Factors) -> tuple[Factors, float]:
        swept = sweep(factors)
        return swept.factors, math.sqrt(swept.squared_errors[0])

    feasible = made_feasible(start, constraints)
    batch, converged = _until_settled(step, batch_of(feasible), effort)
    return Solution(taken(batch, 0), converged)


def _swatld(core: Tensor, start: Factors, effort: Effort) -> Solution:
    """Self-weighted alternating trilinear decomposition (Chen, Wu, Jiang, Li and Yu, 2000)."""
    unfoldings = [Dense.of(core, against_rest((mode,), 3)) for mode in range(3)]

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
        pairs.append([least_squares(first, conj(first)), conj(second)])
    if second.shape[1] >= rank:
        pairs.append([conj(first), least_squares(second, conj(second))])
    if pairs:
        return data.contract(1, sum(khatri_rao(pair) for pair in pairs) / len(pairs))
    merged = khatri_rao([first, second])
    return least_squares(merged, data.contract(1, conj(merged)))
