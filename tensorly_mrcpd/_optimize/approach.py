"""A model's approach to its minimum: sweeps, and then sweeps that each follow a Newton step.

Sweeps creep along the flat valleys of real data, and their small steps say nothing of how far
the minimum is. A Newton step spans the valley, and its size is that distance. The sweep after it
undoes the step's error of second order, and yields the new objective.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from .._base.linalg import Factors, taken
from .._base.models import batch_of, cancellation, largest_change
from .._data.compression import Compressed
from .._data.streamed import Streamed
from .curvature import Quadratic, affords_pairs, exact_quadratic, guided_quadratic, pairs_fit
from .descent import Descent
from .gauss_newton import Uniform
from .newton import Newton, Step
from .spans import Probe, Spans
from .sweep import imputes_unevenly
from .updates import Rules

# The share of a whole Newton step that is left to go after it, at a guess on the safe side.
# Counting on quadratic convergence instead would leave some real fits 9% from their minimum.
_LEFT_BY_STEP = 0.25
# Without Newton steps, the distance is taken to be this many sweeps like the last.
_SWEEPS_AHEAD = 200
_MAX_TRIALS = 8
_LONG_STEP = 0.1


class Guide(NamedTuple):
    """What the search found out about a start."""

    n_guided: int = 0
    """How many Newton steps may do without a pass of their own."""
    compressed: Compressed | None = None
    """It gives those steps the residual's curvature. Without it, the residual counts as noise."""
    is_settled: bool = False
    """Whether the start is at a minimum of the compressed tensor."""
    is_in_reach: bool = True
    distance: float = math.inf
    """As in `Approach`, if it has been measured on this very tensor."""
    first_side: int | None = None
    """The side to sweep first, if its factors are rougher than the other's."""
    is_dear: bool = False
    """Whether several steps lie ahead, whose passes cost far more than solving for them."""


def _has_quadratic(descent: Descent, rules: Rules) -> bool:
    """Whether a quadratic model is at hand that shows how far the minimum is."""
    is_smooth = all(
        not one or one.is_bound or mode in rules.fixed for mode, one in enumerate(rules.constraints)
    )
    return is_smooth and not imputes_unevenly(descent.data, descent.factors[0].shape[1])


class Approach:
    def __init__(self, descent: Descent, rules: Rules, guide: Guide) -> None:
        self.descent = descent
        if guide.first_side is not None:
            descent.sweeper.begin_with(guide.first_side)
        self.gain = math.inf
        """The fall of the leader's objective in the last iteration."""
        self.distance = guide.distance
        """The most that more work would change any vector, as a share of its length."""
        self.promise = math.inf
        """The fall of the objective that the next step predicts; with no step, the last one."""
        self.n_rises = 0
        """How many Newton steps in a row have made a degenerate model more so."""
        self._rules, self._guide = rules, guide
        self.has_quadratic = _has_quadratic(descent, rules)
        self._newton = Newton(guide.is_settled, guide.is_dear)
        self._newton.is_in_reach = guide.is_in_reach
        self._n_looks = 0
        self._may_be_far = not (descent.data.masked or guide.is_settled or guide.n_guided)
        self._is_far = self._may_be_far and not any(rules.constraints)
        self._probes: list[Probe] = []
        self._lifted: Callable[[Factors], Factors] = list
        self._lag = 0.0
        """How far the objective has fallen since the model from which the step sets out."""
        self._halves = not (descent.data.masked or any(rules.constraints))
        """Whether half a sweep is enough to follow a step."""
        self._cancellation: float | None = None
        self._step: Step | None = None

    @property
    def objective(self) -> float:
        return float(self.descent.objectives.min())

    @property
    def cancellation(self) -> float:
        """The leader's."""
        if self._cancellation is None:
            self._cancellation = cancellation(self.descent.model())
        return self._cancellation

    @property
    def is_in_reach(self) -> bool:
        """Whether Newton steps can be had."""
        return self.has_quadratic and self._newton.is_in_reach

    def advance(self) -> None:
        """Make one sweep count: from the end of a Newton step, if `look` has found one."""
        before, old, step, self._step = self.objective, self.descent.model(), self._step, None
        if step is None or not self._follow(step):
            self.descent.advance()
        if not self.has_quadratic:
            self.distance = _SWEEPS_AHEAD * largest_change(old, self.descent.model())
        previous = self._cancellation
        self.gain, self._cancellation = before - self.objective, None
        self.promise = abs(self.gain)
        if step is not None:
            self._is_far = self._may_be_far and step.size > _LONG_STEP and not step.is_whole
            self.n_rises = self.n_rises + 1 if self.cancellation > max(previous or 0, 1) else 0

    def touch_up(self) -> None:
        """Sweep a model that has settled over the first side alone, and forgo its step."""
        self.gain = float(self.descent.jump(self.descent.factors, is_half=True)[0])
        self._step = self._cancellation = None

    def look(self) -> None:
        """Find the leader's Newton step, and so its distance. Its rivals drop out."""
        if not self.is_in_reach:
            return
        self._newton.look_at(self._quadratic(), self._rules, self.descent.data.eps)
        self._step = step = self._newton.step()
        self.distance = self._distance_by(step) if step else math.inf
        self.promise = step.gain - self._lag if step else self.promise
        self.descent.balance = True
        self._n_looks += 1
        if len(self.descent) > 1:
            self.descent.keep([self.descent.leader])

    def _distance_by(self, step: Step) -> float:
        return step.size if step.is_whole and not self._is_far else math.inf

    def _quadratic(self) -> Quadratic:
        """Far from the minimum, the residual's curvature is not worth what it costs."""
        descent, data = self.descent, self.descent.data
        rank, is_guided = descent.factors[0].shape[1], self._n_looks < self._guide.n_guided
        if not (is_guided or self._is_far) and affords_pairs(data, rank):
            self._lifted, self._lag = list, 0.0
            return exact_quadratic(data, descent.model())
        batch, slopes, objectives = descent.sweeper.known_slopes(descent.factors)
        self._lag = max(objectives[descent.leader] - self.objective, 0.0)
        model, slopes = taken(batch, descent.leader), taken(slopes, descent.leader)
        compressed, earlier = None if self._is_far else self._guide.compressed, self._probes[-1:]
        further = [compressed.bases, *(probe.model for probe in earlier)] if compressed else []
        spans = Spans(model, slopes, self._rules, further)
        self._lifted = spans.lifted
        if compressed and pairs_fit(spans.shape, rank, data):
            # The sketch alone can make a flat valley look five times shorter than it is. With the
            # products from both ends of the last step, it has the true curvature along that.
            products = descent.sweeper.known_products(batch, descent.leader)
            self._probes = [*earlier, Probe(model, products)]
            sketch = spans.lowered(compressed.sketch, self._probes)
            return guided_quadratic(spans.factors, spans.slopes, sketch)
        share = data.mean_weight if isinstance(data, Streamed) else 1.0
        return Quadratic(np.hstack(spans.slopes), Uniform(spans.factors, share))

    def _follow(self, step: Step) -> bool:
        """Shorten the step until it descends. False if none does."""
        data = self.descent.data
        # A gain within the rounding of the objective cannot be checked.
        slack = 0.0 if self.objective < 1e4 * data.eps else 8 * data.eps * data.energy
        for _ in range(_MAX_TRIALS):
            end = batch_of(list(map(data.context.cast, self._lifted(step.factors))))
            gain = float(self.descent.jump(end, slack, self._halves)[0])
            if gain > -slack:
                self._newton.learn(step, self._lag + gain + slack)
                self.distance = _LEFT_BY_STEP * self._distance_by(step)
                return True
            if step.size < math.sqrt(data.eps):
                break
            self._newton.distrust(step)
            if not (shorter := self._newton.step()):
                break
            step = shorter
        return False
