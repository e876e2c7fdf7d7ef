"""Extrapolate a fixed-point iteration from its last few steps (Anderson, 1965)."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
import tensorly as tl

from .._base.arrays import real, to_host
from .._base.backends.interface import Tensor
from .._base.context import Context
from .._base.linalg import Factors, balanced, gram, nonzero

# How many steps are remembered, and what keeps parallel ones from giving huge weights.
_DEPTH, _DAMPING = 4, 1e-6


class Anderson(NamedTuple):
    """Where the last steps ended, and the steps themselves, each as one long row."""

    ends: tuple[Tensor, ...] = ()
    steps: tuple[Tensor, ...] = ()

    def after(self, start: Factors, end: Factors) -> Anderson:
        """Steps that grow are leaving a saddle, to which extrapolation would lead back."""
        flat = _flat(end)
        step = flat - _flat(start)
        has_shrunk = bool(self.steps) and bool(tl.norm(step) < tl.norm(self.steps[-1]))
        ends, steps = self if has_shrunk else Anderson()
        return Anderson((*ends, flat)[-_DEPTH:], (*steps, step)[-_DEPTH:])

    def extrapolated(self, like: Factors) -> Factors:
        """The mean of the ends, with the weights that make the mean of the steps shortest."""
        products = to_host(real(gram(tl.stack(self.steps))))
        products = products / nonzero(products[-1, -1]) + _DAMPING * np.eye(len(products))
        weights = np.linalg.solve(products, np.ones(len(products)))
        mean = Context.of(like[0]).cast(weights / weights.sum()) @ tl.stack(self.ends)
        stops = np.cumsum([factor.shape[0] * factor.shape[1] for factor in like]).tolist()
        cuts = map(slice, [0, *stops], stops)
        return [mean[cut].reshape(factor.shape) for cut, factor in zip(cuts, like, strict=True)]


def _flat(model: Factors) -> Tensor:
    return tl.concatenate([factor.reshape((-1,)) for factor in balanced(model)])
