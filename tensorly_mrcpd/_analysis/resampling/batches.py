"""Many refits of one model at once, which share each product and each Python call.

Most sweeps are spent on how the components mix with each other, and a core shows that as well as
the tensor does. The sweeps over the tensor that follow add the noise that it lacks.
"""

import math
from dataclasses import replace
from functools import partial
from typing import NamedTuple, Self

import numpy as np
import tensorly as tl

from ..._base import Factors, Tensor, batch_of, group_sizes, nonzero, orthonormal, taken, to_host
from ..._base.linalg import lengths, unit_rows
from ..._data import Compressed, Core, Unfolding, compress, is_small
from ..._data.operators.compression import corrected_sketch, widened
from ..._data.operators.core import Bases, core_near, masked_core_in
from ..._fit import Problem
from ..._fit.budget import CALLS, sweep_cost
from ..._solvers import RELAXATION, Descent, Rules, Stop, Sweeper, suits_kernel
from ..._solvers.als import free_sweeper
from ..._solvers.descent import ReweightedDescent

# The size of a basis, as a multiple of the rank. With two, the spreads come out too small.
_WIDTH = 3
# Entries in a batch's largest product. More would leave the cache.
_WORKSPACE = 2**21
# Compiled refits share only Python's calls. Smaller batches spread better, and take less memory.
_FEWEST_COMPILED, _MOST_COMPILED = 4, 100
# Progress is judged over spans of sweeps that grow by this ratio, so that a slow drift shows.
_GROWTH = 1.5
# A refit is at rest once a span moves it by this share of its distance from the model.
_AT_REST = 0.05
# On a core: the sweeps before the first test, and the least estimate of the condition.
_FIRST_ON_CORE, _CONDITION = 6, 100
# By then one refit at a time is cheaper: by Newton steps, or for a large tensor by corrections.
_MAX_SWEEPS, _MAX_LARGE_SWEEPS = 600, 60


class Directions(NamedTuple):
    """Those in which the factors of a model's refits move, for each mode that has more."""

    bases: Bases
    compressed: Compressed

    @classmethod
    def near(cls, problem: Problem, model: Factors) -> Self:
        data, rank, bases = problem.data, problem.rank, {}
        compressed = compress(data.imputed(model) if data.masked else data, rank, problem.rng)
        whole = problem.rules.whole_modes
        gradients = free_sweeper(data, rank).known_gradients(batch_of(model))[1] if whole else []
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
        residuals = free_sweeper(data, problem.rank).known_residuals(batch_of(model))
        values = corrected_sketch(self.compressed, bases, *residuals)
        return Core(values, bases, data.context, whole)


def own_core(problem: Problem, directions: Tensor, mode: int, counts: np.ndarray) -> Core:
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


def batch_size(problem: Problem) -> int:
    data, rank = problem.data, problem.rank
    n_rows = rank + (data.masked and not data.constant_modes) * rank * (rank + 1) // 2
    size = max(_WORKSPACE // (n_rows * max(group_sizes(data.shape, data.sides))), 1)
    if not suits_kernel(data, rank, problem.rules):
        return size
    worth_the_calls = _MOST_COMPILED * CALLS / sweep_cost(data, rank, problem.rules)
    return int(np.clip(min(worth_the_calls, size / 4), _FEWEST_COMPILED, _MOST_COMPILED))


def turns(before: Factors, after: Factors, sample_mode: int) -> np.ndarray:
    """How far each loading vector has turned: ``(refits, modes, rank)``."""
    pairs = (pair for m, pair in enumerate(zip(before, after, strict=True)) if m != sample_mode)
    return np.stack([lengths(unit_rows(b) - unit_rows(a))[..., 0] for a, b in pairs], axis=1)


class Route(NamedTuple):
    """How refits get from the model to their minima: on a core, and then on the tensor.

    All models are on the host. On the way, a sample's scores are times the root of its count.
    """

    model: Factors
    mode: int
    core: Core | np.ndarray
    """The one that all refits share, or the directions of the scores for each one's own."""
    n_sweeps: int = 0
    """Over the tensor, at least. Too few would not show a slow drift."""

    def descended(self, problem: Problem, counts: np.ndarray) -> tuple[Factors, np.ndarray]:
        """The refits, and which of them have come to rest."""
        descent = self._on_tensor(problem, self.on_core(problem, counts), counts)
        batch, is_done = self._at_rest(descent, self.model, self.n_sweeps)
        return self.with_true_scores(batch, counts), is_done

    def checked(
        self, problem: Problem, batch: Factors, counts: np.ndarray, minima: Factors, most: float
    ) -> Self | None:
        """With the sweeps that take a batch from the core to its known minima, if so many do."""
        reach = turns(self.model, minima, self.mode).mean(axis=0)
        allowed = _AT_REST * reach + math.sqrt(problem.data.eps)
        descent, n_made = self._on_tensor(problem, batch, counts), 0
        while n_made < min(most, _max_sweeps(problem.data)):
            n_made += _run_span(descent, n_made)
            off = turns(list(map(to_host, descent.state.factors)), minima, self.mode)
            if (np.median(off, axis=0) <= allowed).all():
                return self._replace(n_sweeps=n_made)
        return None

    def on_core(self, problem: Problem, counts: np.ndarray) -> Factors:
        core, cast = self.core, problem.data.context.cast
        batch = [np.repeat(factor[None], len(counts), axis=0) for factor in self.model]
        batch[self.mode] = batch[self.mode] * np.sqrt(counts)[:, None]
        if not isinstance(core, Core):
            starts = (taken(batch, at) for at in range(len(counts)))
            return batch_of(*map(partial(self._on_own_core, problem), starts, counts))
        small, centre = (core.lowered(list(map(cast, one))) for one in (batch, self.model))
        with core.context.activated():
            descent = ReweightedDescent(core, small, _relaxed(problem), self.mode, counts)
            small, _ = self._at_rest(descent, list(map(to_host, centre)), _FIRST_ON_CORE)
        return list(map(to_host, core.lifted(list(map(core.context.cast, small)))))

    def with_true_scores(self, batch: Factors, counts: np.ndarray) -> Factors:
        """Samples that a refit lacks keep the model's."""
        mode, roots = self.mode, np.sqrt(counts)[:, None]
        scores = np.where(roots > 0, batch[mode] / nonzero(roots), self.model[mode])
        return [*batch[:mode], scores, *batch[mode + 1 :]]

    def _on_tensor(self, problem: Problem, batch: Factors, counts: np.ndarray) -> Descent:
        factors = list(map(problem.data.context.cast, batch))
        return ReweightedDescent(problem.data, factors, problem.rules, self.mode, counts)

    def _on_own_core(self, problem: Problem, start: Factors, counts: np.ndarray) -> Factors:
        """The kernel finds the end, since Python's tests would take as long as its sweeps."""
        mode, kept = self.mode, counts > 0
        core = own_core(problem, self.core, mode, counts)
        small = core.lowered([f[:, kept] if m == mode else f for m, f in enumerate(start)])
        sweeper = Sweeper(core, problem.rank, _relaxed(problem))
        descent = Descent(sweeper, batch_of(small), _CONDITION)
        descent.run(Stop(_FIRST_ON_CORE))
        reach = turns(small, descent.state.factors, mode).max()
        descent.run(Stop(_MAX_SWEEPS, distance=_AT_REST * reach + _least_turn(core)))
        end, scores = core.lifted(descent.model()), np.zeros_like(start[mode])
        scores[:, kept], end[mode] = end[mode], scores
        return end

    def _at_rest(self, descent: Descent, model: Factors, least: int) -> tuple[Factors, np.ndarray]:
        n_made, mode = max(math.ceil(least / _GROWTH), 1), self.mode
        descent.run(Stop(n_made))
        batch = [np.array(to_host(factor)) for factor in descent.state.factors]
        active = np.arange(n_refits := len(batch[0]))
        while active.size and n_made < _max_sweeps(descent.data):
            before = taken(batch, active)
            n_made += _run_span(descent, n_made)
            after = list(map(to_host, descent.state.factors))
            for whole, part in zip(batch, after, strict=True):
                whole[active] = part
            reach = turns(model, batch, mode)
            allowed = _AT_REST * np.maximum(reach, np.median(reach, axis=0))[active]
            is_moving = turns(before, after, mode) > allowed + _least_turn(descent.data)
            goes_on = np.flatnonzero(is_moving.any(axis=(1, 2)))
            active = active[goes_on]
            descent.keep(goes_on)
        return batch, ~np.isin(np.arange(n_refits), active)


def _max_sweeps(data: Unfolding) -> int:
    return _MAX_SWEEPS if is_small(data.shape) else _MAX_LARGE_SWEEPS


def _run_span(descent: Descent, n_made: int) -> int:
    span = max(math.ceil(n_made * (_GROWTH - 1)), 1)
    descent.run(Stop(span))
    return span


def _relaxed(problem: Problem) -> Rules:
    return replace(problem.rules, relaxation=RELAXATION)


def _least_turn(data: Unfolding) -> float:
    return math.sqrt(data.eps) / 100
