"""How much work a fit may do, and which kinds of work that pays for."""

from __future__ import annotations

import math
from typing import NamedTuple

from .._base.budget import CALL, Costs
from .._solvers.between_runs import core_shape
from .._solvers.updates import Rules
from .costs import Work, tensorly_call
from .schedule import DEFAULTS

SWEEPS_SHARE = 1 / 2
"""With this share of the budget, sweeps alone end below `parafac`'s error."""
# A small tensor's search and Newton steps may need this much, and nobody waits for one such fit.
_LEAST_BUDGET = 20_000 * CALL
# Compiled sweeps settle more fits on this share of the budget than the array code does on all.
_COMPILED_SHARE = 3 / 4
# Where neither can settle, they need only be this many times as many. The rest is time saved.
_MORE_SWEEPS = 1.5
# Newton steps are worth starting on if the budget pays for this many.
_N_STEPS = 12
# Beyond this cost for each unit of `n_iter_max`, a factorisation is too slow for any tensor.
_MAX_FACTORISATION = 100 * CALL
# A core is worth going to if its sweeps are this many times as quick.
_CORE_SPEED_UP = 4


class Means(NamedTuple):
    budget: float
    costs: Costs
    core_costs: Costs | None


def means_for(work: Work, core: Work | None, rules: Rules, n_iterations: int) -> Means:
    """Where neither Newton steps nor sweeps can be expected to settle a hard fit, it gets less."""
    whole = max(tensorly_call(work, n_iterations), _LEAST_BUDGET)
    costs = _affordable(work, whole, n_iterations)
    if work.is_compiled:
        costs = _with_corrections(costs, work, rules)
    # At a rank that the tensor cannot settle, valleys are so long that even a core takes seconds.
    core_costs = core and _affordable(core, whole if costs.can_settle else 0.0, n_iterations)
    if costs.can_settle:
        return Means(whole * (_COMPILED_SHARE if work.is_compiled else 1), costs, core_costs)
    whole = min(SWEEPS_SHARE * whole, work.compression() + n_iterations * costs.array_sweep)
    share = min(_MORE_SWEEPS * costs.sweep / costs.array_sweep, 1)
    return Means(share * max(whole, _LEAST_BUDGET), costs, core_costs)


def _affordable(work: Work, budget: float, n_iterations: int) -> Costs:
    costs = work.newton()
    if not _affords_factorisations(costs, budget, n_iterations):
        costs = costs.without_factorisations()
    # Real data seldom come to rest in fewer than rank² sweeps.
    affords_rest = work.rank**2 * costs.sweep <= _COMPILED_SHARE * budget
    return costs._replace(affords_rest=work.is_compiled and affords_rest)


def _affords_factorisations(costs: Costs, budget: float, n_iterations: int) -> bool:
    longest = _MAX_FACTORISATION * max(n_iterations, DEFAULTS.n_iter_max)
    step = costs.uniform.usual + costs.array_sweep
    return costs.uniform.factorisation <= longest and _N_STEPS * step <= budget


def _with_corrections(costs: Costs, work: Work, rules: Rules) -> Costs:
    shape = core_shape(work.shape, work.rank, rules)
    core = Work(shape, work.sides, work.rank, math.prod(shape), work.n_constrained)
    core_sweep = core._replace(is_compiled=True).sweep()
    if _CORE_SPEED_UP * core_sweep > costs.sweep:
        return costs
    return costs._replace(correction=work.correction(), core_sweep=core_sweep)
