"""Find a model good enough to fill the hidden entries, so that the tensor can be compressed."""

from __future__ import annotations

import math

import numpy as np
import tensorly as tl

from .._base.arrays import to_host
from .._base.linalg import Factors, unit_rows
from .._base.models import batch_of, component_weights, is_alive
from .._data.streamed import Streamed
from .._data.unfolding import merged_sides
from .._optimize.descent import Descent
from .._optimize.feasible import made_feasible, projected
from .._optimize.updates import Rules
from .gaps import held

# A component is a phantom if its observed share is this far below that of the entries.
_PHANTOM_SHARE = 0.2
_SEED_WEIGHT = 1e-3
# The whole of the penalty that the error implies would kill components that have yet to grow.
_GENTLY = 0.3
_MAX_BOOST = 3.0
# Up to this many entries times rank², masked sweeps are cheap enough to search with.
_SEARCHABLE = 2**22
# From this share on, a filled tensor serves a search as well.
_MOSTLY_OBSERVED = 0.75
# A filling is good enough once a sweep gains less than this share.
_ROUGHLY = 0.02


def can_search_directly(data: Streamed, rank: int) -> bool:
    is_cheap = data.source.in_memory and math.prod(data.shape) * rank**2 <= _SEARCHABLE
    return is_cheap and data.mean_weight < _MOSTLY_OBSERVED


def imputing_model(
    data: Streamed, model: Factors, rules: Rules, n_sweeps: int, rng: np.random.Generator
) -> tuple[Factors, float]:
    """Sweep a model of a filled tensor over the observed entries alone."""
    descent = Descent(data, batch_of(model), held_gently(data, model, rules))
    for _ in range(n_sweeps):
        before = descent.objectives[0]
        if descent.step()[0] and descent.objectives[0] > (1 - _ROUGHLY) * before:
            break
    return revived(data, descent.model(), rules, rng), math.sqrt(descent.squared_errors[0])


def held_gently(data: Streamed, model: Factors, rules: Rules) -> Rules:
    """For a rough model, whose error overstates the noise."""
    return held(data, model, rules, data.error_of(model), _GENTLY)


def revived(data: Streamed, factors: Factors, rules: Rules, rng: np.random.Generator) -> Factors:
    """Give a fresh, small start to components that a penalty has killed."""
    return _renewed(data, factors, ~is_alive(component_weights(factors)), rules, rng)


def phantoms(data: Streamed, factors: Factors) -> np.ndarray:
    """Which components lie almost wholly on hidden entries: they fit a filling, not the data."""
    left, right = merged_sides([tl.abs(unit_rows(factor)) ** 2 for factor in factors], data.sides)
    shares = to_host(tl.sum(data.contract_mask(0, left) * right, axis=1)).real
    return np.asarray(shares < _PHANTOM_SHARE * data.mean_weight)


def without_phantoms(
    data: Streamed, factors: Factors, rules: Rules, rng: np.random.Generator
) -> Factors:
    """Once a phantom is in the filling, every later search would confirm it."""
    return _renewed(data, factors, phantoms(data, factors), rules, rng)


def undiluted(data: Streamed, factors: Factors, rules: Rules) -> Factors:
    """Scattered gaps that hold the mean shrink a model by the observed share; this undoes that."""
    gain = data.mean_weight ** (-1 / len(factors))
    return projected([gain * factor for factor in factors], rules.constraints)


def _renewed(
    data: Streamed, factors: Factors, which: np.ndarray, rules: Rules, rng: np.random.Generator
) -> Factors:
    if not which.any():
        return factors
    flags = data.context.real.cast(which[:, None]) != 0
    length = _SEED_WEIGHT ** (1 / len(factors))
    fresh = [length * unit_rows(data.context.normal(rng, factor.shape)) for factor in factors]
    fresh = made_feasible(fresh, rules.constraints)
    mixed = [tl.where(flags, new, old) for new, old in zip(fresh, factors, strict=True)]
    return projected(
        mixed, tuple(one if one and one.couples_rows else None for one in rules.constraints)
    )


def unbiased(data: Streamed, model: Factors) -> Streamed:
    """A complete tensor to search on.

    A filling favours the model that made it. If the gaps are scattered, scaling the residual up by
    the observed share makes up for that.
    """
    return data.filled(model, boost=min(1 / data.mean_weight, _MAX_BOOST))
