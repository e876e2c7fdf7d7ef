"""Converge on a core, and read the tensor only to correct that.

    minimise       on the search's core: the ridge's ladder, and the long walk through a swamp
    repeat
        correct    sweep the tensor once; the factors join the bases, and the products the sketch
        minimise   on the new core
    until the components stay

Each core has the tensor's own slopes, so the two agree on where a model stays. Under a mask it is
of the model plus the observed residual over the observed share, and so has the curvature of gaps
that are spread evenly. Where they are far from that, corrections stall and give up. So they do for
components that fit only noise, of which a sketch knows nothing.
"""

from __future__ import annotations

import itertools
import math
from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import tensorly as tl

from .._base.backends.interface import Tensor
from .._base.linalg import Factors, balanced, taken
from .._base.models import batch_of, largest_change
from .._data.operators.compression import Compressed
from .._data.operators.core import corrected_core, widened
from .._data.operators.layout import corrected_shape
from .._solvers.als import Sweeper, penalties
from .._solvers.anderson import Anderson
from .._solvers.feasible import projected
from .._solvers.newton_als import NEGLIGIBLE, Hints
from .minimum import Minimum, Model, Ridge
from .problem import Problem
from .ridge import FIRST_RIDGE, Climb, Ladder, from_ridge, lightened, stabilized
from .soundness import Soundness
from .stand_in import StandIn
from .stopping import SETTLED_DISTANCE, Reason

# A core's minimum is found more closely than the tensor's, or its error would pass for a step.
_ON_CORE = SETTLED_DISTANCE / 4
# So a step may also lose this share of the objective.
_SLACK = 1e-6
# One short step may be luck, and the shortest are only the core's error. So the ratio of one step
# to the last is taken to lie between these.
_FASTEST, _SLOWEST = 0.5, 0.9
# A step that loses gets this many trials. Within so many steps, the shortest must halve.
_N_TRIALS, _PATIENCE = 3, 8


def converged_on_cores(
    problem: Problem, compressed: Compressed, climb: Climb, ladder: Ladder, factors: Factors
) -> Minimum:
    """Without a status if it gave up, and with a flaw if the tensor shows one in its gaps."""
    on_cores = replace(ladder, soundness=Soundness(max_degeneracy=ladder.soundness.max_degeneracy))
    corrections = _Corrections(problem, compressed, on_cores)
    end = corrections.minimum(corrections.start(climb, factors))
    if end.converged and end.ridge.multiple:
        end = corrections.under_lightest_ridge(end)
    in_gaps = ladder.soundness._replace(max_degeneracy=math.inf)
    return end._replace(flaw=in_gaps.flaw_of(end, corrections.sweeper))


class _Swept(NamedTuple):
    """Where a sweep over the tensor began, and its balanced result."""

    start: Factors
    factors: Factors
    squared_error: float


class _Course(NamedTuple):
    """The steps so far under one multiple of the ridge."""

    history: Anderson = Anderson()
    lengths: tuple[float, ...] = ()
    guess: Sequence[Tensor] = ()
    """Where the last one leads."""

    def after(self, swept: _Swept, end: Factors) -> _Course:
        """A core that only undoes the sweep has made a step too."""
        history = self.history.after(swept.start, end)
        guess = history.extrapolated(end)
        length = max(largest_change(one, guess) for one in (swept.start, swept.factors))
        return _Course(history, (*self.lengths, length), guess)

    @property
    def distance(self) -> float:
        """From the minimum, if the steps go on shrinking as slowly as either of the last two."""
        ratios = [new / old for old, new in itertools.pairwise(self.lengths[-3:]) if old]
        ratio = min(max([_FASTEST, *ratios]), _SLOWEST)
        return self.lengths[-1] * ratio / (1 - ratio)

    @property
    def has_stalled(self) -> bool:
        shortest_before = min(self.lengths[:-_PATIENCE], default=math.inf)
        return min(self.lengths[-_PATIENCE:]) > shortest_before / 2


class _Corrections:
    sweeper: Sweeper
    """It has made the last sweep, and holds its products."""
    _stand_in: StandIn

    def __init__(self, problem: Problem, compressed: Compressed, ladder: Ladder) -> None:
        self._problem, self._compressed, self._ladder = problem, compressed, ladder

    def start(self, climb: Climb, factors: Factors) -> Model:
        """The minimum on the search's core, if the rules allow its bases."""
        problem = self._problem
        # Without a factorisation, a Newton step on complete real data is costly and seldom found.
        hints = Hints(tries_newton=problem.route.costs.can_settle or problem.data.masked)
        model = Model(factors, FIRST_RIDGE if climb is from_ridge else Ridge(), hints)
        if self._ladder.rules.whole_modes:
            return model
        self._stand_in = StandIn.of_search(problem, self._compressed)
        end = self._climbed(climb, model)
        # This core's errors are too rough to tell what the ridge costs.
        return end.model._replace(ridge=end.ridge._replace(plain_error=math.inf))

    def minimum(self, start: Model) -> Minimum:
        data, course, ridge, hints = self._problem.data, _Course(), start.ridge, start.hints
        swept = self._swept(start.factors, ridge)
        # A core knows its error only as a difference of energies, which a nearly exact fit spoils.
        while swept.squared_error > math.sqrt(data.context.eps):
            end = self._on_new_core(swept, ridge, hints)
            has_climbed, ridge, hints = end.ridge.multiple != ridge.multiple, end.ridge, end.hints
            course = (_Course() if has_climbed else course).after(swept, end.factors)
            guess = projected(list(course.guess), self._ladder.rules.constraints)
            status = None if has_climbed else self._status(swept, end, course)
            if status or self._ladder.budget.is_spent:
                return _ended(end._replace(factors=guess), status, course.distance)
            if course.has_stalled or not (lower := self._below(swept, guess, ridge)):
                break
            swept = lower
        error = math.sqrt(swept.squared_error)
        return Minimum(swept.factors, (), error, "limit", None, ridge, hints)

    def under_lightest_ridge(self, end: Minimum) -> Minimum:
        """The ridge was chosen on a rougher core than the last, which may do with less."""
        lighter = self._climbed(lightened, end.model)
        if lighter.ridge.multiple == end.ridge.multiple:
            return end._replace(ridge=lighter.ridge)
        return self.minimum(lighter.model)

    def _below(self, last: _Swept, guess: Factors, ridge: Ridge) -> _Swept | None:
        """Sweep from the guess. While that ends above the last sweep, go halfway back."""
        to_beat = self._objective(last.factors, last.squared_error, ridge)
        for _ in range(_N_TRIALS):
            swept = self._swept(guess, ridge)
            loss = self._objective(swept.factors, swept.squared_error, ridge) - to_beat
            if loss <= _SLACK * to_beat + 8 * self._problem.data.eps:
                return swept
            guess = [(old + new) / 2 for old, new in zip(last.factors, guess, strict=True)]
        return None

    def _swept(self, start: Factors, ridge: Ridge) -> _Swept:
        problem, data, budget = self._problem, self._problem.data, self._ladder.budget
        rules = replace(self._ladder.rules.under(ridge.weight), stride=1.0)
        # The longest mode's rows rest on the fewest entries, so a core misjudges them most.
        first_side = int(data.shape.index(max(data.shape)) in data.sides[1])
        self.sweeper = Sweeper(data, problem.rank, rules, first_side)
        batch, (squared_error,), _ = self.sweeper(batch_of(start))
        if data.masked:
            # With the slopes from halfway, a core would undo what the second half did in the gaps.
            self.sweeper.catch_up(batch)
        budget.spend(problem.route.work.correction_by_sweep())
        budget.note(math.sqrt(squared_error))
        problem.monitor.note(math.sqrt(squared_error))
        return _Swept(start, balanced(taken(batch, 0)), float(squared_error))

    def _on_new_core(self, swept: _Swept, ridge: Ridge, hints: Hints) -> Minimum:
        problem, compressed = self._problem, self._compressed
        shape = corrected_shape(problem.data.shape, problem.rank, self._ladder.rules.whole_modes)
        bases = {
            mode: widened(tl.concatenate([new, new - old]), compressed, mode, shape[mode])
            for mode, (old, new) in enumerate(zip(swept.start, swept.factors, strict=True))
            if shape[mode] < new.shape[1]
        }
        model, residuals = self.sweeper.known_residuals(batch_of(swept.factors))
        residuals = {side: rows / problem.data.mean_weight for side, rows in residuals.items()}
        core = corrected_core(compressed, bases, model, residuals)
        self._stand_in = StandIn.at(problem, core, swept.factors, swept.squared_error)
        ridge = ridge._replace(weight=ridge.multiple * problem.noise_ridge(swept.squared_error))
        return self._climbed(stabilized, Model(swept.factors, ridge, hints), _ON_CORE)

    def _climbed(self, climb: Climb, model: Model, distance: float = SETTLED_DISTANCE) -> Minimum:
        """On the latest core. Any cancellation that the ladder leaves is the data's own."""
        ladder = replace(self._ladder, policy=replace(self._ladder.policy, distance=distance))
        end = self._stand_in.climbed(climb, ladder, model)
        allowed = ladder.soundness.allowing(end.factors, "cancellation")
        self._ladder = replace(self._ladder, soundness=allowed)
        return end

    def _status(self, swept: _Swept, end: Minimum, course: _Course) -> Reason | None:
        before = self._objective(swept.factors, swept.squared_error, end.ridge)
        gain = 1 - self._objective(end.factors, end.error**2, end.ridge) / before
        if not end.converged:
            return end.status if gain <= self._ladder.policy.flat else None
        return "settled" if course.distance <= SETTLED_DISTANCE and gain <= NEGLIGIBLE else None

    def _objective(self, model: Factors, squared_error: float, ridge: Ridge) -> float:
        rules = self._ladder.rules.under(ridge.weight)
        return squared_error + float(penalties(batch_of(model), rules)[0])


def _ended(end: Minimum, status: Reason | None, distance: float) -> Minimum:
    """What a core has found flat or diverging, Newton steps on the tensor would not settle."""
    hints = Hints(
        distance=distance if status == "settled" else math.inf,
        tries_newton=end.hints.tries_newton and status in ("settled", None),
    )
    return end._replace(reason=status or "limit", status=status, hints=hints)
