"""Weights that only scale whole slices.

If each weight is a product w₁(i) w₂(j) ..., the weighted problem is the plain one for the tensor
times their roots, and its factors are those of the plain one, divided by the same roots.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from .._base.backends.numpy import HOST
from .._base.modes import flattened
from .._data.inputs.source import Source
from .._data.operators.streamed import streamed_for
from .._data.operators.unfolding import merged_sides
from .estimate import Estimate
from .problem import Problem
from .starts import Start


def unweighted(problem: Problem) -> Problem | None:
    """The plain problem, in the units of the scaled tensor. None if there is none."""
    data, source, rules = problem.data, problem.data.source, problem.given_rules
    is_at_hand = source.in_memory and source.context.backend == HOST
    if not (is_at_hand and rules.is_smooth and data.slice_scales and data.energy):
        return None
    left, right = merged_sides([scales[None] ** -0.5 for scales in data.slice_scales], data.sides)
    stored, matrix = flattened(data.sides), data.to_matrix()
    matrix *= left.T
    matrix *= right
    tensor = matrix.reshape([data.shape[mode] for mode in stored]).transpose(np.argsort(stored))
    plain = Source(tensor, None, data.context, source.home, True, source.mode_names)
    scaled = streamed_for(plain, problem.rank, on_passes=problem.monitor.count_passes)
    return replace(problem, data=scaled, given_rules=replace(problem.rules, imputes=False))


def reweighted(problem: Problem, plain: Problem, start: Start) -> Start:
    """A ridge weighs all rows alike, so under one the two minima differ a little."""
    found, scales = start.model, problem.data.slice_scales
    assert scales
    factors = [f * plain.data.unit / one**0.5 for f, one in zip(found.factors, scales, strict=True)]
    model = Estimate(factors, found.ridge._replace(weight=0.0), found.error, has_own_flaws=True)
    if not (found.ridge.multiple or problem.rules.ridge):
        model = found._replace(factors=factors)
    return Start(model, start.plan, start.reduction)
