"""Alternating least squares, with Newton steps in between.

Sweeps are cheap, but on real data they converge slowly, and a few say little of how far the minimum
is. A Newton step's length is that distance; long runs of sweeps show it too, as `rest` explains. A
sweep follows each step: it removes the step's error of second order, and yields the new objective.
"""

from __future__ import annotations

import math
from typing import NamedTuple

from .._base.budget import ROUND_TRIP, Budget, Costs
from .._base.linalg import Factors
from .._base.models import batch_of, largest_change
from .between_runs import corrected
from .descent import Descent
from .hessian import Hessian
from .local_models import Curvature, LocalModels
from .newton import SHORT_STEP, Newton, Step
from .rest import Slowness
from .state import ONE_SWEEP, Stop

NEGLIGIBLE = 2e-4
"""A share of the objective that is not worth an iteration."""
# The share of a whole Newton step that is left to go after it, at a guess on the safe side.
# Counting on quadratic convergence instead would leave some real fits 9% from their minimum.
_LEFT_BY_STEP = 0.25
# Without Newton steps, the distance is taken to be this many sweeps like the last.
_SWEEPS_AHEAD = 200
# Each trial shortens a rejected step to a third, so after these it is of no use.
_MAX_TRIALS = 8
# A step that gains more than this multiple of its prediction had far too much curvature: the gaps
# are nothing like evenly spread.
_TOO_STIFF = 2.0


class Hints(NamedTuple):
    """What is known of a start."""

    is_easy: bool = False
    """Whether the last sweep's equations will do for the first step, as under white noise."""
    distance: float = math.inf
    """From the minimum, if that has been measured."""
    is_near: bool = False
    tries_newton: bool = True
    first_side: int | None = None
    """The side to sweep first, if its factors are rougher than the other's."""
    slowness: float = 0.0
    """As far as sweeps have shown it; see `rest`."""


class Iteration(NamedTuple):
    """A Newton step with the sweep that follows it, or a run of sweeps."""

    decrease: float
    n_sweeps: int = 1
    tried_step: bool = False
    by_core: float | None = None
    """The decrease by a correction that came first."""


class NewtonALS:
    """One model on its way down. It makes the moves, and leaves their choice to its caller."""

    def __init__(
        self,
        descent: Descent,
        hints: Hints,
        costs: Costs,
        budget: Budget,
        curvature: Curvature,
        *,
        balances: bool = True,
        verifies: bool = True,
    ) -> None:
        """If it ``verifies``, only the exact Hessian may measure the distance under a mask."""
        self.descent = descent
        self._balances, self._verifies, self._is_verified = balances, verifies, verifies
        self.decrease = self.predicted_decrease = math.inf
        """The fall of the objective in the last iteration, and that expected of the next."""
        self.distance = hints.distance
        """The most that more work would change any vector, as a share of its length."""
        self.is_near = hints.is_near
        """Whether the last Newton step was short, and reached its quadratic model's minimum."""
        self.has_stepped = False
        self.has_quadratic = descent.sweeper.rules.is_smooth and curvature != "none"
        self.tries_newton = hints.tries_newton and self.has_quadratic
        self._slowness = Slowness.after_descent(hints.slowness)
        self._earlier: Factors | None = None
        """The model before the last run."""
        self._costs, self._budget, self._newton = costs, budget, Newton(budget)
        self._models = LocalModels(costs, curvature, hints.is_easy)
        if hints.is_near:
            self._models.weigh_gaps()
        self._is_easy = hints.is_easy
        self._step: Step | None = None
        self._bounded_cost = 0.0
        """Of the last step under bounds, whose pinning can take many times the usual work."""

    @property
    def objective(self) -> float:
        return float(self.descent.objectives[0])

    @property
    def has_step(self) -> bool:
        return self._step is not None

    @property
    def step_cost(self) -> float:
        return max(self._models.costs.usual, self._bounded_cost)

    def hints(self, is_settled: bool) -> Hints:
        """For a run that goes on from here."""
        distance = self.distance if is_settled and self._is_verified else math.inf
        return Hints(
            False, distance, self.is_near, self.tries_newton, slowness=self._slowness.shown
        )

    def advance(self, stop: Stop = ONE_SWEEP) -> Iteration:
        """Make one iteration: from the end of a Newton step if there is one, or else by sweeps."""
        before, old, step, self._step = self.objective, self.descent.model(), self._step, None
        self.has_stepped = step is not None and self._follow(step)
        n_sweeps = 1 if self.has_stepped else self._run(stop)
        decrease = before - self.objective
        self.decrease = decrease / n_sweeps
        self.predicted_decrease = abs(self.decrease) if before < math.inf else 0.0
        if before == math.inf and self.distance < math.inf:
            # It was measured elsewhere, perhaps on a core. The first sweep has to bear that out.
            self.distance = max(self.distance, largest_change(old, self.descent.model()))
        if stop.change and not self.has_stepped:
            self._earlier = old
            self._measure_by_sweeps()
        elif not self.has_quadratic:
            self.distance = _SWEEPS_AHEAD * largest_change(old, self.descent.model())
        return Iteration(decrease, n_sweeps, tried_step=step is not None)

    def advance_on_core(self, on_core: Stop, stop: Stop) -> Iteration:
        """Make one iteration: a correction from a small core, and then sweeps."""
        assert self._earlier
        guess, n_sweeps = corrected(self.descent, self._earlier, on_core)
        on_the_way = self._costs.correction + self._cost_of_run(1)
        self._budget.spend(on_the_way + n_sweeps * self._costs.core_sweep)
        gain = max(self.descent.shift(guess), 0.0)
        return self.advance(stop)._replace(by_core=gain)

    def change_at_rest(self, distance: float) -> float:
        """The change by a sweep which shows that neither the model nor its error has far to go."""
        ratio = self._slowness.assumed
        return min(distance / ratio, math.sqrt(NEGLIGIBLE * self.objective / ratio))

    def half_sweep(self) -> Iteration:
        """Update the first side alone, and forgo any Newton step."""
        gains = self.descent.jump(self.descent.factors, self._balances, is_half=True)
        self.decrease, self._step = float(gains[0]), None
        return Iteration(self.decrease)

    def leap(self, stretch: float) -> None:
        self.descent.leap(stretch, self._balances)

    def set_ridge(self, ridge: float) -> None:
        self.descent.set_ridge(ridge)
        self._models.reset()
        self.distance, self._step = math.inf, None

    @property
    def expects_short_step(self) -> bool:
        return self.is_near or self._is_easy

    def propose_step(self) -> None:
        """Solve for the next Newton step, and so measure the distance."""
        before = self._budget.left
        self._solve()
        if any(self.descent.sweeper.rules.constraints):
            self._bounded_cost = before - self._budget.left
        if self.is_near and not self._measures:
            self._models.weigh_gaps()
            if self._step and self._step.size <= _LEFT_BY_STEP * SHORT_STEP:
                self._solve()

    def _measure_by_sweeps(self) -> None:
        change = float(self.descent.changes[0])
        self._slowness = self._slowness.after(self.descent.factors, change)
        self.distance = self._slowness.assumed * change
        self.predicted_decrease, self._is_verified = self.distance * change, True

    def _run(self, stop: Stop) -> int:
        """A sweep that only makes up for an overshoot costs, but does not count."""
        n_sweeps = self.descent.advance(stop, self._balances)
        self._budget.spend(self._cost_of_run(n_sweeps))
        return max(min(n_sweeps, stop.n_sweeps), 1)

    def _cost_of_run(self, n_sweeps: int) -> float:
        if self.descent.is_compiled:
            return n_sweeps * self._costs.sweep + ROUND_TRIP
        return n_sweeps * self._costs.array_sweep

    def _solve(self) -> None:
        descent, costs, eps = self.descent, self._models.costs, self.descent.data.eps
        # White noise is left by well-separated components, which are easy to solve for.
        is_easy, self._is_easy = self._is_easy, False
        self._measures = is_easy or not (self._verifies and self._models.spreads_gaps)
        self._local = self._models.at(descent)
        hessian = Hessian(self._local.quadratic, descent.sweeper.rules, eps)
        self._newton.set_model(hessian, costs, costs.can_factorise and not is_easy, eps)
        step = self._newton.step()
        self.tries_newton = step.is_whole or costs.can_factorise
        self._step = step if self.tries_newton else None
        self.is_near = step.is_whole and step.size <= SHORT_STEP
        self.distance = self._distance_by(step)
        self.predicted_decrease = step.gain - self._local.lag
        self._balances, self._is_verified = True, self._verifies

    def _distance_by(self, step: Step) -> float:
        return step.size if step.is_whole and self._measures else math.inf

    def _follow(self, step: Step) -> bool:
        """Shorten the step until it descends. False if none does."""
        data = self.descent.data
        # A decrease within the rounding of the objective cannot be checked.
        slack = 0.0 if self.objective < 1e4 * data.eps else 8 * data.eps * data.energy
        is_bounded = any(self.descent.sweeper.rules.constraints)
        half_will_do = not (data.masked or is_bounded)
        for _ in range(_MAX_TRIALS):
            end = batch_of(list(map(data.context.cast, self._local.lifted(step.factors))))
            self._budget.spend(self._cost_of_run(1))
            gain = float(self.descent.jump(end, self._balances, slack, half_will_do)[0])
            if gain > -slack:
                if step.is_whole and gain > _TOO_STIFF * step.gain:
                    self._models.weigh_gaps(always=True)
                self._newton.update_radius(step, self._local.lag + gain + slack)
                # A step may free entries from their bounds, and so open a way that it did not see.
                left = 1.0 if is_bounded else _LEFT_BY_STEP
                self.distance = left * self._distance_by(step)
                return True
            if step.size < math.sqrt(data.eps):
                break
            self._newton.shrink_radius(step)
            step = self._newton.step()
        return False
