"""Descend on a small core in place of the tensor, and bring the result back.

What sweeps find slowly is how the components mix with each other, and that takes place within the
span of each factor. So the tensor is projected on bases that span the factors and their latest
change. On that core a sweep is far cheaper, and the objective is the tensor's own. Sweeps
over the tensor then turn the bases, as in a two-level multigrid method.

Under a mask the core is of the model plus the observed residual over the observed share. That has
the true slope, and the curvature of gaps that are spread evenly.
"""

from __future__ import annotations

import math
from dataclasses import replace

import numpy as np

from .._base.linalg import Factors, orthonormal
from .._base.models import batch_of
from .._base.modes import Modes, flattened
from .._data.streamed import Streamed
from .._data.unfolding import Dense, Resident, merged_sides
from .compiled import Kernel
from .descent import Descent
from .state import State, Stop
from .updates import Rules


def core_shape(shape: Modes, rank: int, rules: Rules) -> Modes:
    """A constraint speaks of a mode's own entries, so such a mode stays whole."""
    return tuple(
        size if rules.constraints[mode] or mode in rules.fixed else min(size, 2 * rank)
        for mode, size in enumerate(shape)
    )


def corrected(descent: Descent, earlier: Factors, stop: Stop) -> tuple[Factors, int]:
    """A batch of the one model after its descent on the core, and the sweeps that this took."""
    data, model, rules = descent.data, descent.model(), descent.sweeper.rules
    assert isinstance(data, Streamed)
    shape = core_shape(data.shape, len(model[0]), rules)
    bases = {
        mode: orthonormal(np.concatenate([factor, factor - earlier[mode]]))
        for mode, factor in enumerate(model)
        if shape[mode] < data.shape[mode]
    }
    small = [f @ bases[m].T if m in bases else f for m, f in enumerate(model)]
    core = Dense(_projected(data, model, small, bases), shape, data.sides)
    # Any energy will do that keeps the objective well above its rounding.
    kernel = Kernel(Resident(core, None, 1.0, core.energy + descent.squared_errors[0]))
    rules = replace(rules, ridge=rules.ridge / data.mean_weight)
    end, run, _ = kernel.run(State.at_start(batch_of(small)), rules, stop)
    lifted = [f @ bases[m] if m in bases else f for m, f in enumerate(end.factors)]
    return lifted, int(run.n_sweeps[0])


def _projected(
    data: Streamed, model: Factors, small: Factors, bases: dict[int, np.ndarray]
) -> np.ndarray:
    """The core, as a matrix. `small` is the model in the bases."""
    stored, (values, weights, scale) = flattened(data.sides), data.whole()
    if weights is None:
        core = scale * _in_bases(values, stored, data.shape, bases)
    else:
        left, right = merged_sides(model, data.sides)
        residual = (left.T / scale) @ right
        residual *= weights
        residual -= values
        left, right = merged_sides(small, data.sides)
        core = (left.T @ right).ravel()
        core -= scale / data.mean_weight * _in_bases(residual, stored, data.shape, bases)
    n_rows = math.prod(len(bases[m]) if m in bases else data.shape[m] for m in data.sides[0])
    return np.asarray(core.reshape((n_rows, -1)))


def _in_bases(
    tensor: np.ndarray, stored: Modes, shape: Modes, bases: dict[int, np.ndarray]
) -> np.ndarray:
    """The mode that shrinks most goes first."""
    sizes = [shape[mode] for mode in stored]
    for mode in sorted(bases, key=lambda mode: -shape[mode]):
        axis = stored.index(mode)
        if axis == len(sizes) - 1:
            tensor = tensor.reshape((-1, sizes[axis])) @ bases[mode].T
        else:
            tensor = bases[mode] @ tensor.reshape((math.prod(sizes[:axis]), sizes[axis], -1))
        sizes[axis] = len(bases[mode])
    return tensor.ravel()
