"""A tensor with one very long mode, whose slices have few entries.

A sketch of it would be nearly as large as itself. But the other modes' factors depend only on the
Gram matrix of the slices, and a root of that is a small tensor with the same one.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from .._base.arrays import conj
from .._base.linalg import khatri_rao, least_squares
from .._data.inputs.source import Source
from .._data.operators.layout import is_small, sketch_width
from .._data.operators.streamed import streamed_for
from .._reduction.method import Method
from .estimate import Estimate
from .problem import Problem
from .starts import Start, plan_of_shape

# Up to this many entries in a slice for each row of a sketch, the sketch is a burden.
_NARROW = 4
# Each pair of a slice's entries must be seen together in this share of the slices.
_SEEN_TOGETHER = 0.1


def shortened(problem: Problem) -> Problem | None:
    """The small problem, in the units of the scaled tensor. None if it cannot stand in."""
    data, short = problem.data, problem.data.short_side
    if not _is_tall(problem):
        return None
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


def lengthened(problem: Problem, method: Method, small: Problem, start: Start) -> Start:
    """Unless gaps make it an estimate, the small problem's minimum is the tall one's."""
    data, short, found = problem.data, problem.data.short_side, start.model
    factors = [data.context.cast(factor * small.data.unit) for factor in found.factors]
    merged = khatri_rao([factors[mode] for mode in data.sides[short]])
    (mode,) = data.sides[1 - short]
    factors[mode] = data.contract(short, least_squares(merged, conj(merged)) / data.mean_weight)
    model = Estimate(factors, found.ridge._replace(weight=0.0), is_white=True)
    plan = plan_of_shape(problem, replace(method, groups=start.plan.groups))
    if data.masked:
        # Gaps make the long factor rough, so it is swept first.
        return Start(model._replace(first_side=1 - short), plan)
    return Start(model._replace(distance=found.distance), plan, start.reduction)


def _is_tall(problem: Problem) -> bool:
    data, rules = problem.data, problem.given_rules
    (long, *others), slice_size = data.sides[1 - data.short_side], data.size(data.short_side)
    is_narrow = slice_size <= _NARROW * sketch_width(problem.rank)
    if (
        problem.stands_for
        or is_small(data.shape)
        or others
        or not is_narrow
        or data.shape[long] < slice_size**2
    ):
        return False
    is_barred = rules.fixed or rules.constraints[long] or data.source.is_dask
    return rules.is_smooth and not (is_barred or problem.rules.imputes)
