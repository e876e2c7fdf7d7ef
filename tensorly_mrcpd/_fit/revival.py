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
from .._data.operators.unfolding import Unfolding
from .._solvers.als import Sweeper
from .._solvers.feasible import made_feasible, projected
from .._solvers.updates import Rules

# Small beside the tensor's norm of one, so that the others hardly notice it.
_SEED_WEIGHT = 1e-3


def vanished(factors: Factors) -> np.ndarray:
    return ~is_alive(component_weights(factors))


def revived(data: Unfolding, rng: np.random.Generator, factors: Factors, rules: Rules) -> Factors:
    return redrawn(data, rng, factors, vanished(factors), rules)


def turned_round(data: Unfolding, start: Factors, end: Factors, rules: Rules) -> Factors:
    """Bring back the components of a start that a bound zeroed only for their sign."""
    which, length = vanished(end) & ~vanished(start), _SEED_WEIGHT ** (1 / len(end))
    seeded = _replaced(data, end, [length * unit_rows(factor) for factor in start], which, rules)
    is_opposed = which & _are_opposed(data, seeded, rules)
    return _flipped(data, _replaced(data, end, seeded, is_opposed, rules), is_opposed, rules)


def redrawn(
    data: Unfolding, rng: np.random.Generator, factors: Factors, which: np.ndarray, rules: Rules
) -> Factors:
    """Give these components a small random start, in every mode that is not fixed."""
    if not which.any():
        return factors
    context, length = data.context, _SEED_WEIGHT ** (1 / len(factors))
    fresh = [length * unit_rows(context.normal(rng, factor.shape)) for factor in factors]
    mixed = _replaced(data, factors, made_feasible(fresh, rules.constraints), which, rules)
    coupled = tuple(one if one and one.couples_rows else None for one in rules.constraints)
    mixed = projected(mixed, coupled)
    return _flipped(data, mixed, which & _are_opposed(data, mixed, rules), rules)


def _replaced(
    data: Unfolding, old: Factors, new: Factors, which: np.ndarray, rules: Rules
) -> Factors:
    flags = data.context.real.cast(which[:, None]) != 0
    pairs = enumerate(zip(new, old, strict=True))
    return [pair[1] if mode in rules.fixed else tl.where(flags, *pair) for mode, pair in pairs]


def _turning_mode(rules: Rules) -> int | None:
    """A bound would zero a component of the wrong sign, before this free mode could turn it."""
    free = [m for m, one in enumerate(rules.constraints) if not one and m not in rules.fixed]
    return free[0] if free and any(rules.constraints) else None


def _are_opposed(data: Unfolding, factors: Factors, rules: Rules) -> np.ndarray:
    """Which components point away from the residual, where that matters and can be mended."""
    rank, mode = len(factors[0]), _turning_mode(rules)
    if mode is None:
        return np.zeros(rank, bool)
    slope = Sweeper(data, rank, rules).known_gradients(batch_of(factors))[1][mode][0]
    return np.asarray(to_host(real(tl.sum(conj(factors[mode]) * slope, axis=1))) < 0)


def _flipped(data: Unfolding, factors: Factors, which: np.ndarray, rules: Rules) -> Factors:
    mode, signs = _turning_mode(rules), data.context.real.cast(np.where(which, -1.0, 1.0)[:, None])
    return [signs * factor if m == mode else factor for m, factor in enumerate(factors)]
