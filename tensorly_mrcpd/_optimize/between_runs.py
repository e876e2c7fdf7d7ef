"""A quick correction between two runs of compiled sweeps over a tensor with gaps.

Passes over such a tensor are cheap, and many are needed for the rows that the gaps leave thin. So
the runs go on, and a core only hastens the mixing of the components. Its bases span the factors and
their latest change. It is the exact projection of the model plus the observed residual over the
observed share, which takes a quarter of the calls that correcting a sketch does.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from .._base.linalg import Factors, orthonormal
from .._base.models import batch_of
from .._base.modes import Modes, flattened
from .._data.core import in_bases
from .._data.streamed import Streamed
from .._data.unfolding import Dense, Resident, merged_sides
from .compiled import Kernel
from .descent import Descent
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
    left, right = merged_sides(small, data.sides)
    excess, scale = data.excess_of(model)
    excess = in_bases(excess.reshape((1, -1)), flattened(data.sides), data.shape, bases)
    excess = excess.reshape((left.shape[1], -1)) * (scale / data.mean_weight)
    core = Dense(left.T @ right - excess, shape, data.sides)
    # Any energy will do that keeps the objective well above its rounding.
    kernel = Kernel(Resident(core, None, 1.0, core.energy + descent.squared_errors[0]))
    rules = replace(rules, ridge=rules.ridge / data.mean_weight)
    end, run, _ = kernel.run(State.at_start(batch_of(small)), rules, stop)
    lifted = [f @ bases[m] if m in bases else f for m, f in enumerate(end.factors)]
    return lifted, int(run.n_sweeps[0])
