"""A quick correction between two runs of compiled sweeps.

Where passes are that cheap, the runs go on, and a core only hastens what they find slowly: how the
components mix with each other. Its bases span the factors and their latest change. The tensor is
projected on them exactly, which takes a pass, but half the calls that correcting a sketch does.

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
from .._data.operators.core import Bases, in_bases
from .._data.operators.streamed import Streamed
from .._data.operators.unfolding import Dense, Resident, merged_sides
from .descent import Descent
from .kernel import Kernel
from .state import State, Stop
from .updates import Rules


def core_shape(shape: Modes, rank: int, rules: Rules) -> Modes:
    return tuple(n if m in rules.whole_modes else min(n, 2 * rank) for m, n in enumerate(shape))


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


def _projected(data: Streamed, model: Factors, small: Factors, bases: Bases) -> np.ndarray:
    """The core, as a matrix. `small` is the model in the bases."""
    values, weights, scale = data.whole()
    n_rows = math.prod(small[mode].shape[1] for mode in data.sides[0])

    def lowered(matrix: np.ndarray) -> np.ndarray:
        core = in_bases(matrix.reshape((1, -1)), flattened(data.sides), data.shape, bases)
        return np.asarray(scale * core.reshape((n_rows, -1)))

    if weights is None:
        return lowered(values)
    left, right = merged_sides(model, data.sides)
    excess = (left.T / scale) @ right
    excess *= weights
    excess -= values
    left, right = merged_sides(small, data.sides)
    return np.asarray(left.T @ right - lowered(excess) / data.mean_weight)
