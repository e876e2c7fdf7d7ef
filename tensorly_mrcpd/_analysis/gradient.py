"""Connect a fitted model to PyTorch's autograd, without changing its values.

At a minimum the objective's gradient is zero, and stays so as the tensor changes. So the factors
change by H⁺ times that gradient's change, which is linear in the tensor: the implicit function
theorem. Where that does not apply, they get the gradient of one more sweep, with a warning.
"""

import functools
import math
import sys
from dataclasses import replace
from typing import Any

import numpy as np
import tensorly as tl
from tensorly.cp_tensor import CPTensor

from .._base import Factors, Monitor, Tensor, against_rest, batch_of, nonzero, squares, warn
from .._base.arrays import detached
from .._base.linalg import best_multiples
from .._base.models import largest_change
from .._data import Source, Streamed, WarmStart
from .._data.operators.tiles import Reader
from .._fit import DEFAULTS, Estimate, Output, Problem, Schedule, Task
from .._fit.converge import converge
from .._solvers import Rules, swept_once
from .._solvers.gauss_newton import Array, Operator
from .._solvers.hessian import Hessian, affords_pairs, exact_quadratic
from .._solvers.newton import conjugate_gradients
from .._solvers.updates import by_mode, merged_rows

# The derivative is taken at the minimum itself, which a settled fit may be this far from.
_TO_THE_END, _MAX_DISTANCE = Schedule(tol=1e-13, is_warm=True), 0.03
_APPROXIMATE = "The gradient of this fit is only approximate, since {}."


class _HessianSolver:
    def __init__(self, hessian: Hessian, factorises: bool) -> None:
        self.hessian, self._damping = hessian, 1e-6 if factorises else None

    def solved(self, target: Array) -> Array:
        """H⁺ times it, to many digits."""
        step = conjugate_gradients(self.hessian, target, self._inverse, 1e-8, 2000, math.inf)
        if not step.is_whole:
            warn(_APPROXIMATE.format("the data do not determine it"))
        return step.change

    @functools.cached_property
    def _inverse(self) -> Operator:
        return self.hessian.preconditioner(self._damping)


def with_gradient(tensor: Tensor, problem: Problem, end: Estimate, output: Output) -> Any:
    """The decomposition and its errors. ``tensor`` is the user's, still in its graph."""
    fitted, given, rules = output.data, output.given, problem.rules.under(end.ridge.weight)
    solver, doubt = _solver_at_minimum(problem, end, rules)
    if end.reason == "unrefined":
        doubt = "refine=False stops short of a minimum"
    if rules.fixed and given is None:
        doubt = "the fixed factors came from the tensor, and count as constants; give them as init"
    if doubt:
        warn(_APPROXIMATE.format(doubt))
    home, mask = fitted.source.home, fitted.source.mask
    # Autograd cannot save a mask that was made in inference mode, but it can save a copy.
    mask = None if mask is None else home.backend.owned(home.real.cast(mask))
    source = replace(fitted.source, values=tensor, mask=mask, context=home)
    with source.context.activated():
        data = Streamed(source, fitted.sides, source.context.double)

        def moved(tensor: Tensor | None) -> Tensor | None:
            return None if tensor is None else data.context.fetch(tensor, fitted.context)

        factors = list(map(moved, end.factors))
        given = given and WarmStart(list(map(moved, given.rows)), moved(given.weights))
        if len(rules.fixed) < len(factors):
            changes = _implicit(data, solver, rules) if solver else _by_sweep(data, factors, rules)
            factors = [factor + change for factor, change in zip(factors, changes, strict=True)]
        result = replace(output, data=data, given=given).decomposition(factors)
        errors = output.errors(end.errors)
        if errors and isinstance(result, CPTensor):
            errors[-1] = errors[-1] + _tangent(_error(source, result))
    model = result if isinstance(result, CPTensor) else result[0]
    for part in (model.weights, *model.factors):
        home.backend.mark_as_fitted(part)
    return result, errors


def _solver_at_minimum(
    problem: Problem, end: Estimate, rules: Rules
) -> tuple[_HessianSolver | None, str | None]:
    """And why the gradient will not be exact, if it will not."""
    data = problem.data
    free = [mode for mode in range(len(data.shape)) if mode not in rules.fixed]
    is_solved = len(free) == 1 and not (rules.constraints[free[0]] or rules.imputes)
    if not free or (is_solved and end.errors):
        return None, None
    if not rules.is_smooth:
        return None, "a constraint other than 'nonnegative' is in force"
    can_hold = affords_pairs(data.shape, problem.rank, data.n_stored)
    if not (problem.weighs_gaps if data.masked else can_hold):
        return None, "the model is too large for its Hessian"
    quiet = replace(problem, monitor=Monitor(), schedule=DEFAULTS)
    minimum = converge(Task.of(quiet, rules, _TO_THE_END), Estimate(end.factors))
    if not minimum.converged or largest_change(end.factors, minimum.factors) > _MAX_DISTANCE:
        return None, "it has not reached a minimum; raise n_iter_max, or set l2_reg"
    model = _scaled_like(minimum.factors, end.factors, free, rules)
    hessian = Hessian(exact_quadratic(data, model), rules, sys.float_info.epsilon)
    solver = _HessianSolver(hessian, problem.can_factorise)
    if len(free) == len(data.shape) == 2 and problem.rank > 1:
        return solver, "a matrix does not determine its factors; that of their product is exact"
    if problem.is_held(end):
        return solver, "it takes our penalty for a constant; give that yourself, as l2_reg"
    return solver, None


def _scaled_like(model: Factors, like: Factors, free: list[int], rules: Rules) -> Factors:
    """Without a penalty, scale drifts between a component's vectors as the sweeps go on."""
    if rules.ridge:
        return model
    ratios = {m: nonzero(tl.sqrt(squares(like[m]) / nonzero(squares(model[m])))) for m in free}
    mean = tl.prod(tl.stack(list(ratios.values())), axis=0) ** (1 / len(free))
    return [f * ratios[mode] / mean if mode in free else f for mode, f in enumerate(model)]


def _implicit(data: Streamed, solver: _HessianSolver, rules: Rules) -> Factors:
    hessian = solver.hessian
    model = [data.context.cast(np.ascontiguousarray(hessian.point[:, cut])) for cut in hessian.cuts]
    batch, targets = batch_of(model), dict[int, Tensor]()
    for side, modes in enumerate(data.sides):
        rows = merged_rows(model, data.sides[1 - side])
        targets |= dict(by_mode(data.contract(1 - side, rows), modes, batch, merged_rows))
    downhill = tl.concatenate([targets[mode][0] for mode in range(len(model))], axis=1)
    step = data.context.backend.through_symmetric(solver.solved, _tangent(downhill))
    changes = [step[:, cut] for cut in hessian.cuts]
    # The fit spreads a component's growth evenly over its free vectors, so this must too.
    free = [mode for mode in range(len(model)) if mode not in rules.fixed]
    growths = {mode: best_multiples(model[mode], changes[mode]) for mode in free}
    mean_growth = sum(growths.values()) / len(growths)
    for mode, growth in growths.items():
        changes[mode] = changes[mode] + (mean_growth - growth) * model[mode]
    return changes


def _by_sweep(data: Streamed, factors: Factors, rules: Rules) -> Factors:
    """Projections that run on the host would cut the graph, so simpler ones stand in for them."""
    constraints = tuple(
        None if not one or one.couples_rows else one.for_search() if one.is_nonnegative else one
        for one in rules.constraints
    )
    return list(map(_tangent, swept_once(data, factors, replace(rules, constraints=constraints))))


def _error(source: Source, model: CPTensor) -> Tensor:
    read = Reader(against_rest((0,), len(source.shape)), source.context, source.gaps)
    tile = read(source.values, source.mask)
    roots = 1 if tile.observed is None else tl.sqrt(tile.observed)
    misfit, size = (
        tl.sum(tl.abs(part * roots) ** 2)
        for part in (tile.entries - tl.cp_to_unfolded(model, 0), tile.entries)
    )
    return tl.sqrt(nonzero(misfit) / nonzero(size))


def _tangent(tensor: Tensor) -> Tensor:
    """Zero, with the tensor's derivatives."""
    return tensor - detached(tensor)
