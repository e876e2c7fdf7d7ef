"""The exact model that any tensor has at a high enough rank: one component for each fibre.

The fibres along the longest mode make up its factor. In the other modes, each component is the
unit vector that picks its fibre's index.
"""

from __future__ import annotations

import math

import numpy as np

from .._base.arrays import to_host
from .._base.linalg import Factors
from .._base.modes import against_rest, is_matrix
from .problem import Problem


def exact_model(problem: Problem) -> Factors | None:
    """None below that rank, or if the rules ask for more than an exact fit."""
    data, context, rules = problem.data, problem.data.context, problem.given_rules
    # For a matrix of full rank, the SVD is exact too, and says more.
    n_fibres = math.prod(data.shape) // max(data.shape) + is_matrix(data.shape)
    is_plain = rules.is_smooth and not (rules.fixed or rules.ridge)
    if problem.rank < n_fibres or not is_plain or data.is_weighted:
        return None
    sides = against_rest((int(np.argmax(data.shape)),), len(data.shape))
    fibres = to_host(data.completed().refolded(sides).to_matrix()).T
    indices = np.unravel_index(np.arange(len(fibres)), [data.shape[mode] for mode in sides[1]])
    factors = [
        1.0 * (at[:, None] == np.arange(data.shape[m]))
        for m, at in zip(sides[1], indices, strict=True)
    ]
    factors.insert(sides[0][0], fibres)
    if problem.constraints[sides[0][0]] and fibres.min() < 0:
        return None
    return [context.cast(np.pad(f, ((0, problem.rank - len(f)), (0, 0)))) for f in factors]
