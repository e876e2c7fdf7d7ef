"""Restart components that have vanished.

A component of length zero is a stationary point of every update, so no sweep brings it back,
though least squares could gain by it. A ridge, a bound or a warm start can leave one so.
"""

from __future__ import annotations

import numpy as np
import tensorly as tl

from .._base.arrays import conj, real, to_host
from .._base.linalg import Factors, unit_rows
from .._base.models import batch_of, component_weights, is_alive
from .._data.unfolding import Unfolding
from .._optimize.feasible import made_feasible, projected
from .._optimize.sweep import Sweeper
from .._optimize.updates import Rules

# Small beside the tensor's norm of one, so that the others hardly notice it.
_SEED_WEIGHT = 1e-3


def vanished(factors: Factors) -> np.ndarray:
    return ~is_alive(component_weights(factors))


def revived(data: Unfolding, rng: np.random.Generator, factors: Factors, rules: Rules) -> Factors:
    return redrawn(data, rng, factors, vanished(factors), rules)


def redrawn(
    data: Unfolding, rng: np.random.Generator, factors: Factors, which: np.ndarray, rules: Rules
) -> Factors:
    """Give these components a small random start, in every mode that is not fixed."""
    if not which.any():
        return factors
    context, length = data.context, _SEED_WEIGHT ** (1 / len(factors))
    flags = context.real.cast(which[:, None]) != 0
    fresh = [length * unit_rows(context.normal(rng, factor.shape)) for factor in factors]
    pairs = enumerate(zip(made_feasible(fresh, rules.constraints), factors, strict=True))
    mixed = [old if m in rules.fixed else tl.where(flags, new, old) for m, (new, old) in pairs]
    coupled = tuple(one if one and one.couples_rows else None for one in rules.constraints)
    return _facing_the_residual(data, projected(mixed, coupled), which, rules)


def _facing_the_residual(
    data: Unfolding, factors: Factors, which: np.ndarray, rules: Rules
) -> Factors:
    """A bound would zero a component of the wrong sign again, before a free mode could turn it."""
    free = [m for m, one in enumerate(rules.constraints) if not one and m not in rules.fixed]
    if not (free and any(rules.constraints)):
        return factors
    mode, sweeper = free[0], Sweeper(data, len(which), rules)
    slope = sweeper.known_slopes(batch_of(factors))[1][mode][0]
    is_opposed = which & (to_host(real(tl.sum(conj(factors[mode]) * slope, axis=1))) < 0)
    signs = data.context.real.cast(np.where(is_opposed, -1.0, 1.0)[:, None])
    return [signs * factor if m == mode else factor for m, factor in enumerate(factors)]
