"""A tensor with one very long mode, whose slices have few entries.

A sketch of it would be nearly as large as itself. But the other modes' factors depend only on the
Gram matrix of the slices, and a root of that is a small tensor with the same one.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from .._base.arrays import conj
from .._base.linalg import Factors, khatri_rao, least_squares
from .._data.layout import is_small, sketch_width
from .._data.source import Source
from .._data.streamed import streamed_for
from .._optimize.sweep import suits_exact_masking
from .problem import Problem

# Up to this many entries in a slice for each row of a sketch, the sketch is a burden.
_NARROW = 4
# Each pair of a slice's entries must be seen together in this share of the slices.
_SEEN_TOGETHER = 0.1


def is_tall(problem: Problem) -> bool:
    data, rules = problem.data, problem.given_rules
    mode, *others = data.sides[1 - data.short_side]
    is_narrow = data.size(data.short_side) <= _NARROW * sketch_width(problem.rank)
    is_long = data.shape[mode] >= data.size(data.short_side) ** 2 and not is_small(data.shape)
    is_free = not rules.fixed and all(
        not one or (one.is_bound and other != mode) for other, one in enumerate(rules.constraints)
    )
    return is_narrow and is_long and is_free and not (others or data.source.is_dask)


def shortened(problem: Problem) -> Problem | None:
    """The small problem, in the units of the scaled tensor. None if gaps hide too much of it."""
    data, short = problem.data, problem.data.short_side
    if data.masked and not suits_exact_masking(data, problem.rank):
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
    return replace(problem, data=streamed_for(source, problem.rank), given_rules=problem.rules)


def lengthened(problem: Problem, small: Problem, model: Factors) -> Factors:
    """A model of the small problem, with a long factor. Gaps make that rough, so sweep it first."""
    data, short = problem.data, problem.data.short_side
    model = [data.context.cast(factor * small.data.unit) for factor in model]
    merged = khatri_rao([model[mode] for mode in data.sides[short]])
    (mode,) = data.sides[1 - short]
    model[mode] = data.contract(short, least_squares(merged, conj(merged)) / data.mean_weight)
    return model
