"""Many refits of one model side by side, which share each product and each Python call.

Most sweeps are spent on how the components mix with each other, and a compression shows that about
as well as the tensor does. It misses the noise in the loadings, but the sweeps over the tensor that
follow find that at once.
"""

from __future__ import annotations

import math
from dataclasses import replace

import numpy as np
import tensorly as tl

from ..._base.arrays import to_host
from ..._base.linalg import Factors, nonzero, orthonormal
from ..._base.models import batch_of
from ..._base.modes import group_sizes
from ..._data.operators.compression import compress
from ..._data.operators.core import Core
from ..._data.operators.corrected_sketch import corrected_sketch
from ..._data.operators.unfolding import Unfolding
from ..._fit.problem import Problem
from ..._solvers.als import RELAXATION, Sweeper
from ..._solvers.descent import ReweightedDescent
from ..._solvers.kernel import Stop
from ..._solvers.updates import Rules

# Entries in a batch's largest product. More would leave the cache.
_WORKSPACE = 2**21
# Progress is judged over spans of sweeps that grow by this ratio, so that a slow drift shows.
_GROWTH, _FIRST_SPAN = 1.5, 3
# A refit is at rest once a span moves it by this share of its distance from the model.
_AT_REST = 0.05
# By then, Newton steps on one refit at a time are cheaper.
_MAX_SWEEPS_ON_CORE, _MAX_SWEEPS = 600, 200


def batch_size(problem: Problem) -> int:
    data, rank = problem.data, problem.rank
    n_rows = rank + data.masked * rank * (rank + 1) // 2
    return max(_WORKSPACE // (n_rows * max(group_sizes(data.shape, data.sides))), 1)


def turns(before: Factors, after: Factors, sample_mode: int) -> np.ndarray:
    """How far each loading vector has turned: ``(refits, modes, rank)``."""

    def unit(rows: np.ndarray) -> np.ndarray:
        return np.asarray(rows / nonzero(np.linalg.norm(rows, axis=-1, keepdims=True)))

    pairs = (pair for m, pair in enumerate(zip(before, after, strict=True)) if m != sample_mode)
    return np.stack([np.linalg.norm(unit(b) - unit(a), axis=-1) for a, b in pairs], axis=1)


class BatchRefitter:
    """``model`` is at its minimum, and on the host, as are the results."""

    def __init__(self, problem: Problem, model: Factors, mode: int) -> None:
        self._problem, self._model, self._mode = problem, model, mode
        self._core = _core_at(problem, model, mode)

    def descended(self, counts: np.ndarray) -> tuple[Factors, np.ndarray]:
        """The refits, and which of them have come to rest."""
        model, mode, core = self._model, self._mode, self._core
        roots = np.sqrt(counts)[:, None]
        batch = [np.repeat(factor[None], len(counts), axis=0) for factor in model]
        batch[mode] = batch[mode] * roots
        cast = self._problem.data.context.cast
        small, centre = (
            list(map(to_host, core.lowered(list(map(cast, x))))) for x in (batch, model)
        )
        with core.context.activated():
            small, _ = self._at_rest(core, small, centre, counts)
        batch = list(map(to_host, core.lifted(list(map(core.context.cast, small)))))
        batch, is_done = self._at_rest(self._problem.data, batch, model, counts)
        batch[mode] = np.where(roots > 0, batch[mode] / nonzero(roots), model[mode])
        return batch, is_done

    def _at_rest(
        self, data: Unfolding, batch: Factors, model: Factors, counts: np.ndarray
    ) -> tuple[Factors, np.ndarray]:
        mode, rules = self._mode, self._problem.rules
        is_core = data is self._core
        rules = replace(rules, relaxation=RELAXATION) if is_core else rules
        descent = ReweightedDescent(data, list(map(data.context.cast, batch)), rules, mode, counts)
        batch, active = [f.copy() for f in batch], np.arange(len(counts))
        n_made, span = 0, _FIRST_SPAN
        while active.size and n_made < (_MAX_SWEEPS_ON_CORE if is_core else _MAX_SWEEPS):
            before = [factor[active] for factor in batch]
            descent.run(Stop(span))
            n_made += span
            span = max(round(n_made * (_GROWTH - 1)), _FIRST_SPAN)
            after = list(map(to_host, descent.state.factors))
            for whole, part in zip(batch, after, strict=True):
                whole[active] = part
            reach = turns(model, batch, mode)
            allowed = _AT_REST * np.maximum(reach, np.median(reach, axis=0))[active]
            goes_on = (turns(before, after, mode) > allowed + math.sqrt(data.eps) / 100).any(
                axis=(1, 2)
            )
            active = active[goes_on]
            descent.keep(np.flatnonzero(goes_on))
        return batch, ~np.isin(np.arange(len(counts)), active)


def _core_at(problem: Problem, model: Factors, sample_mode: int) -> Core:
    """One of which the model is a minimum too. Any gaps hold the model."""
    data, rank, cast = problem.data, problem.rank, problem.data.context.cast
    model = list(map(cast, model))
    compressed = compress(data.imputed(model) if data.masked else data, rank, problem.rng)
    bases = {
        mode: orthonormal(tl.concatenate([model[mode], leading[:rank]]))
        for mode, leading in enumerate(compressed.bases)
        if mode != sample_mode and not problem.constraints[mode]
    }
    sweeper = Sweeper(data, rank, Rules.free(len(model)))
    values = corrected_sketch(compressed, bases, *sweeper.known_residuals(batch_of(model)))
    return Core(values, bases, data.context)
