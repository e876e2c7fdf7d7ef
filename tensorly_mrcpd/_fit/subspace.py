"""Corrections: steps to the minimum on a core that agrees with the tensor near the model.

Its bases span the factors and their latest move. It has the tensor's own gradient there, so the two
agree on where a model stays, and the core need only supply the curvature. It is built in one of two
ways. Where the kernel sweeps the tensor, passes are cheap, and the tensor is projected. Otherwise
the sketch is corrected by the products of the last sweep, which takes no further pass.

Under a mask, a core is of the model plus the observed residual over the observed share. That has
the curvature of gaps that are spread evenly. Where they are far from that, corrections gain little.
So they do for components that fit only noise, of which a sketch knows nothing.
"""

import itertools
import math
from collections.abc import Callable, Sequence

import numpy as np
import tensorly as tl

from .._base import batch_of, orthonormal
from .._data import Core, Dense, compress, is_small, sketch_width
from .._data.operators.compression import corrected_sketch, widened
from .._data.operators.core import core_near
from .._solvers import NEGLIGIBLE, Descent, Stop, equations_at
from .._solvers.descent import largest_changes
from .._solvers.kernel import kernel_takes
from .budget import CALLS, sweep_cost
from .estimate import Estimate, Ridge
from .stability import LEEWAY, Stability
from .task import Task

# Compiled sweeps between two corrections, for as long as those gain more than the sweeps do.
_N_SWEEPS = 4
# One short step may be luck, and the shortest are only the core's error. So the ratio of one step
# to the last is taken to lie between these.
_FASTEST, _SLOWEST = 0.5, 0.9
# Over a large tensor, so many steps must halve their length.
_PATIENCE = 8


def cores_pay(task: Task, is_compiled: bool) -> bool:
    """Over a small tensor, the array code's time goes into its calls, which a core has too."""
    data, rules, problem = task.data, task.rules, task.problem
    if data is not problem.data or not rules.is_smooth or len(rules.fixed) >= len(data.shape) - 1:
        return False
    sizes = _core_shape(task, is_compiled)
    if is_compiled:
        is_slow = 8 * sweep_cost(data, problem.rank, rules) >= CALLS
        return is_slow and 4 * math.prod(sizes) <= data.n_stored
    # Neither a core nor an imputing sweep would show that a thin slice lags.
    if is_small(data.shape) or (rules.imputes and problem.has_thin_slice):
        return False
    n_merged = sum(math.prod(sizes[mode] for mode in side) for side in data.sides)
    n_stored = min(math.prod(sizes), 2 * (sketch_width(problem.rank) + problem.rank) * n_merged)
    return 2 * n_stored <= data.n_stored


class Corrections:
    """Of one descent. ``minimise`` takes a core, a task and a start."""

    def __init__(self, task: Task, descent: Descent, minimise: Callable[..., Estimate]) -> None:
        self._task, self._descent, self._minimise = task, descent, minimise
        self._compressed, self._is_projected = task.compressed, descent.is_compiled
        self.n_sweeps = self._fewest = _N_SWEEPS if descent.is_compiled else 1
        self.condition = descent.condition
        self.end: Estimate | None = None
        """Of the step that has been proposed."""
        self._origin = self._before = descent.model()
        self._lengths: list[float] = []
        self._has_stalled = False

    @property
    def is_usable(self) -> bool:
        """A core knows its error only as a difference of energies, which an exact fit spoils."""
        descent = self._descent
        eps = np.finfo(float).eps if descent.is_compiled else descent.data.eps
        return not self._has_stalled and descent.state.squared_errors[0] > math.sqrt(eps)

    def propose(self, ridge: Ridge) -> float:
        """Find the minimum on a new core. Return the distance, if the steps so far show it."""
        task, descent, model = self._task, self._descent, self._descent.model()
        # The next core will move this one's minimum, so that need not be found any closer.
        aim = max(task.schedule.distance, (self._lengths or [1.0])[-1]) / 4
        limit = task.stability.max_degeneracy * (LEEWAY if ridge.multiple else 1)
        schedule = task.schedule.hidden._replace(distance=aim)
        inner = task.hidden._replace(schedule=schedule, stability=Stability(max_degeneracy=limit))
        start = Estimate(model, ridge, condition=self.condition)
        self.end = end = self._minimise(self._core(), inner, start)
        # A core that only undoes the sweeps has made a step too.
        length = max(float(largest_changes(one, end.factors)) for one in (self._origin, model))
        self._lengths.append(length)
        self._origin, self.condition = end.factors, end.condition
        gain = descent.state.squared_errors[0] - end.error**2
        if self.n_sweeps > self._fewest or gain > NEGLIGIBLE * descent.objective:
            return math.inf
        return max(end.distance, rest_of_steps(self._lengths))

    def take(self, stop: Stop) -> int:
        """Go to the step's end unless that loses, and sweep on. Count the sweeps."""
        descent, end, self.end = self._descent, self.end, None
        self._before, n_sweeps = end.factors if end else descent.model(), 3
        if not end:
            return descent.advance(stop)
        # Over a large tensor, the sweep from the step's end is the only one. It counts as three.
        if (by_step := descent.shift(batch_of(end.factors))) <= 0 or self._is_projected:
            self._before, objective = descent.model(), descent.objective
            n_sweeps = 1 + descent.advance(stop)
            is_poor = by_step <= objective - descent.objective
            self.n_sweeps = 2 * self.n_sweeps if is_poor and self._is_projected else self._fewest
        shortest = min(self._lengths[:-_PATIENCE], default=math.inf)
        is_slow = min(self._lengths[-_PATIENCE:]) > shortest / 2
        self._has_stalled = is_slow and not self._is_projected
        return n_sweeps

    def _core(self) -> Core:
        """One that gives the model its true error."""
        data, descent = self._task.problem.data, self._descent
        sizes = _core_shape(self._task, self._is_projected)
        modes = [mode for mode, size in enumerate(sizes) if size < data.shape[mode]]
        core = self._by_projection(modes) if self._is_projected else self._by_sketch(modes)
        if self._is_projected and not data.masked:
            core.lost = data.energy - core.values.energy
            return core
        core.gain = data.mean_weight ** (1 / 2 / len(sizes))
        small = core.lowered(descent.model())
        with core.context.activated():
            core.lost = descent.state.squared_errors[0] - core.squared_error_of(small)
        return core

    def _by_projection(self, modes: list[int]) -> Core:
        data, model = self._task.problem.data, self._descent.model()
        values, scale = data.residual(model) if data.masked else data.whole()
        moves = [new - old for new, old in zip(model, self._before, strict=True)]
        if whole := self._task.rules.whole_modes.intersection(modes):
            # A bound hides part of the gradient from a sweep's move.
            equations = equations_at(Dense(values, data.shape, data.sides), model)
            moves = [equations[m].target[0] if m in whole else one for m, one in enumerate(moves)]
        bases = {mode: orthonormal(np.concatenate([model[mode], moves[mode]])) for mode in modes}
        return core_near(data, model, (values, scale), bases, whole, data.mean_weight)

    def _by_sketch(self, modes: list[int]) -> Core:
        problem, descent = self._task.problem, self._descent
        data, sweeper, model = problem.data, descent.sweeper, descent.model()
        if self._compressed is None:
            complete = data.imputed(model) if data.masked else data
            self._compressed = compress(complete, problem.rank, problem.rng)
        if data.masked:
            # With the gradient from halfway, a core would undo what the rest did in the gaps.
            sweeper.known = descent.state.factors
        known, residuals = sweeper.known_residuals(descent.state.factors)
        whole = sweeper.rules.whole_modes.intersection(modes)
        gradients = sweeper.known_gradients(descent.state.factors)[1] if whole else []
        bases = {}
        for mode in modes:
            rows = [model[mode], model[mode] - self._before[mode]]
            rows += [gradients[mode][0]] if mode in whole else []
            bases[mode] = widened(tl.concatenate(rows), self._compressed, mode, 3 * problem.rank)
        residuals = {side: rows / data.mean_weight for side, rows in residuals.items()}
        values = corrected_sketch(self._compressed, bases, known, residuals, data.mean_weight**0.5)
        return Core(values, bases, data.context, whole)


def rest_of_steps(lengths: Sequence[float]) -> float:
    """Their sum, if they go on shrinking as slowly as either of the last two."""
    ratios = [new / old for old, new in itertools.pairwise(lengths[-3:]) if old]
    ratio = min(max([_FASTEST, *ratios]), _SLOWEST)
    return lengths[-1] * ratio / (1 - ratio)


def _core_shape(task: Task, is_projected: bool) -> list[int]:
    """A sketch adds its strongest directions. Without the kernel, bases only slow a whole mode."""
    data, rules, rank = task.data, task.rules, task.problem.rank
    is_compiled = kernel_takes(0, rank, False, rules) and not data.context.is_complex
    kept, size = () if is_compiled else rules.whole_modes, (2 if is_projected else 3) * rank
    return [n if mode in kept else min(n, size) for mode, n in enumerate(data.shape)]
