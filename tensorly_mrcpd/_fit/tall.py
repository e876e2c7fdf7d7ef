"""A tensor with one very long mode, whose slices have few entries.

A sketch of it would be nearly as large as itself. But the other modes' factors depend only on the
Gram matrix of the slices, and a root of that is a small tensor with the same one.
"""

from __future__ import annotations

import math
from dataclasses import replace

import numpy as np

from .._base.arrays import conj
from .._base.linalg import Factors, khatri_rao, least_squares
from .._data.inputs.source import Source
from .._data.operators.streamed import streamed_for
from .._reduction.method import Method
from .._solvers.newton_als import Hints
from .finish import converged
from .problem import Problem
from .search import searched
from .starts import Start, plan_of_shape

# Each pair of a slice's entries must be seen together in this share of the slices.
_SEEN_TOGETHER = 0.1


def tall_start(problem: Problem, method: Method) -> Start | None:
    """Unless gaps make it an estimate, the small problem's minimum is the tall one's."""
    data, small = problem.data, shortened(problem)
    if small is None:
        return None
    with small.data.context.activated():
        budget = small.new_budget()
        start = searched(small, method, small.data, budget)
        start = converged(small, start._replace(hints=Hints()), budget)
    start = start._replace(
        factors=lengthened(problem, small, start.factors),
        plan=plan_of_shape(problem, replace(method, groups=start.plan.groups)),
        compressed=None,
        rivals=None,
        ridge=start.ridge._replace(weight=0.0),
    ).as_easy()
    if not data.masked:
        return start
    hints = start.hints._replace(distance=math.inf, first_side=1 - data.short_side)
    return start._replace(hints=hints, reduction=None)


def shortened(problem: Problem) -> Problem | None:
    """The small problem, in the units of the scaled tensor. None if gaps hide too much of it."""
    data, short = problem.data, problem.data.short_side
    with problem.monitor.stage("compress"):
        products, shares = data.short_gram()
    if not data.energy or shares.min() < _SEEN_TOGETHER * shares.max():
        return None
    values, vectors = np.linalg.eigh(products / shares)
    root = np.sqrt(np.maximum(values, 0))[:, None] * vectors.conj().T
    modes = data.sides[1 - short] + data.sides[short]
    tensor = root.reshape((-1, *(data.shape[mode] for mode in modes[1:])))
    tensor = np.ascontiguousarray(tensor.transpose(np.argsort(modes)))
    host = data.source.context.host.double
    source = Source(tensor, None, host, data.source.home, True, data.source.mode_names)
    small = streamed_for(source, problem.rank)
    return replace(problem, data=small, given_rules=problem.rules, stands_for=problem)


def lengthened(problem: Problem, small: Problem, model: Factors) -> Factors:
    """A model of the small problem, with a long factor. Gaps make that rough, so sweep it first."""
    data, short = problem.data, problem.data.short_side
    model = [data.context.cast(factor * small.data.unit) for factor in model]
    merged = khatri_rao([model[mode] for mode in data.sides[short]])
    (mode,) = data.sides[1 - short]
    model[mode] = data.contract(short, least_squares(merged, conj(merged)) / data.mean_weight)
    return model
