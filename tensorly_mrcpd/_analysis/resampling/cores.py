"""The cores on which refits converge.

Most sweeps are spent on how the components mix with each other, and a core shows that as well as
the tensor does. The sweeps over the tensor that follow add the noise that it lacks.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
import tensorly as tl

from ..._base.linalg import Factors, orthonormal
from ..._base.models import batch_of
from ..._data.operators.compression import Compressed, compress
from ..._data.operators.core import Bases, Core, core_near, masked_core_in
from ..._data.operators.corrected_sketch import corrected_sketch, widened
from ..._fit.problem import Problem
from ..._solvers.als import Sweeper
from ..._solvers.updates import Rules

# The size of a basis, as a multiple of the rank. With two, the spreads come out too small.
_WIDTH = 3


class Directions(NamedTuple):
    """Those in which the factors of a model's refits move, for each mode that has more."""

    bases: Bases
    compressed: Compressed

    @classmethod
    def near(cls, problem: Problem, model: Factors) -> Directions:
        data, rank, bases = problem.data, problem.rank, {}
        compressed = compress(data.imputed(model) if data.masked else data, rank, problem.rng)
        whole = problem.rules.whole_modes
        gradients = _free_sweeper(problem).known_gradients(batch_of(model))[1] if whole else []
        for mode, factor in enumerate(model):
            if _WIDTH * rank < data.shape[mode]:
                # A bound keeps a factor from spanning its gradient.
                rows = tl.concatenate([factor, gradients[mode][0]]) if mode in whole else factor
                bases[mode] = widened(rows, compressed, mode, _WIDTH * rank)
        return cls(bases, compressed)

    def shared_core(self, problem: Problem, model: Factors, sample_mode: int) -> Core:
        """With every sample, and the model in any gaps. The model is a minimum of it too."""
        data, whole = problem.data, problem.rules.whole_modes
        bases = {mode: rows for mode, rows in self.bases.items() if mode != sample_mode}
        if data.is_resident:
            rest = data.residual(model) if data.masked else data.whole()
            return core_near(data, model, rest, bases, whole)
        residuals = _free_sweeper(problem).known_residuals(batch_of(model))
        return Core(
            corrected_sketch(self.compressed, bases, *residuals), bases, data.context, whole
        )


def own_core(problem: Problem, directions: np.ndarray, mode: int, counts: np.ndarray) -> Core:
    """Of one refit's samples, in the ``directions`` of their scores, under a mask that all share.

    Gaps that are far from even change how the components mix, which no imputed core shows.
    """
    kept, roots = counts > 0, np.sqrt(counts)
    basis = orthonormal((directions * roots)[: kept.sum(), kept])
    sums = np.zeros((len(basis), len(counts)))
    sums[:, kept] = basis * roots[kept]
    core = masked_core_in(problem.data, {mode: sums}, {mode: basis}, problem.rules.whole_modes)
    # A descent needs no more than a bound on the energy.
    core.lost = float(counts.max())
    return core


def _free_sweeper(problem: Problem) -> Sweeper:
    return Sweeper(problem.data, problem.rank, Rules.free(len(problem.data.shape)))
