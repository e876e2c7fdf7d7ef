"""Alternating least squares, with Newton steps wherever they gain more for their cost.

Sweeps are cheap, but on real data they converge slowly, and their small steps say nothing of how
far the minimum is. A Newton step's length is that distance. A sweep follows each step: it removes
the step's error of second order, and yields the new objective.

The two compete by the decrease that each last gave for the cost of one step. Both decreases shrink
as the fit goes on, so the method that is idle gets its turn again.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import Literal, NamedTuple, TypeAlias

import numpy as np

from .._base.budget import Budget, Costs, StepCosts
from .._base.linalg import Factors, taken
from .._base.models import batch_of, largest_change
from .._data.compression import Compressed
from .._data.streamed import Streamed
from .curvature import Quadratic, exact_quadratic, filled_quadratic, sketched_quadratic
from .descent import Descent
from .gauss_newton import Uniform
from .hessian import Hessian
from .newton import SHORT_STEP, Newton, Step
from .spans import Probe, Spans

NEGLIGIBLE = 2e-4
"""A share of the objective that is not worth an iteration."""
# The share of a whole Newton step that is left to go after it, at a guess on the safe side.
# Counting on quadratic convergence instead would leave some real fits 9% from their minimum.
_LEFT_BY_STEP = 0.25
# Without Newton steps, the distance is taken to be this many sweeps like the last.
_SWEEPS_AHEAD = 200
_MAX_TRIALS = 8
# A step from far too much curvature gains twice what it predicts, and the sweep after it more.
_CREEPING = 2.0
# If a sketch's curvature has not settled a fit in this many steps, it is too poor.
_N_SKETCHED = 12


Curvature: TypeAlias = Literal["pairs", "sketch", "last sweep", "none"]
"""What shows a step the residual's curvature. The last sweep shows only Gauss-Newton's."""


class Hints(NamedTuple):
    """What is known of a start."""

    compressed: Compressed | None = None
    """It stands in for a large tensor in the Hessian."""
    at_noise_floor: bool = False
    """Whether the residual is white noise, which adds no curvature."""
    distance: float = math.inf
    """From the minimum, if that has been measured on this very tensor."""
    is_near: bool = False
    tries_newton: bool = True
    first_side: int | None = None
    """The side to sweep first, if its factors are rougher than the other's."""


class NewtonALS:
    """One model on its way down."""

    def __init__(
        self, descent: Descent, hints: Hints, costs: Costs, budget: Budget, curvature: Curvature
    ) -> None:
        self.descent = descent
        if hints.first_side is not None:
            descent.sweeper.begin_with(hints.first_side)
        self.decrease = self.predicted_decrease = math.inf
        """The fall of the objective in the last iteration, and that expected of the next."""
        self.distance = hints.distance
        """The most that more work would change any vector, as a share of its length."""
        self.is_near = hints.is_near
        """Whether the last Newton step was short, and reached its quadratic model's minimum."""
        self.verifies = True
        """Whether, under a mask, only the exact Hessian may measure the distance."""
        self.has_stepped = False
        self.has_quadratic = descent.sweeper.rules.is_smooth and curvature != "none"
        self.tries_newton = hints.tries_newton and self.has_quadratic
        self._hints, self._costs, self._budget, self._has_pairs = (
            hints,
            costs,
            budget,
            curvature != "last sweep",
        )
        self._newton = Newton(budget)
        self._step: Step | None = None
        self._n_steps = 0
        self._must_weigh_gaps = bool(
            costs.masked and costs.masked.usual <= costs.uniform.usual + costs.sweep
        )
        """Whether spreading the gaps evenly would save nothing, or has proved a poor guide."""
        self._weighs_gaps = self._must_weigh_gaps or bool(hints.is_near and costs.masked)
        self._is_measure = True
        self._by_step = self._by_sweeps = math.inf
        """The decrease that each method last gave for the cost of a step."""
        self._turn: list[float] = []
        """The decreases of the sweeps since the methods were last compared."""
        self._probes: list[Probe] = []
        self._lifted: Callable[[Factors], Factors] = list
        self._lag = 0.0
        """How far the objective has fallen since the model from which the step sets out."""

    @property
    def objective(self) -> float:
        return float(self.descent.objectives[0])

    def advance(self) -> None:
        """Make one iteration: from the end of a Newton step if there is one, or else a sweep."""
        before, old, step, self._step = self.objective, self.descent.model(), self._step, None
        self.has_stepped = step is not None and self._follow(step)
        if not self.has_stepped:
            self._budget.spend(self.descent.advance() * self._costs.sweep)
        if not self.has_quadratic:
            self.distance = _SWEEPS_AHEAD * largest_change(old, self.descent.model())
        self.decrease = before - self.objective
        self.predicted_decrease = abs(self.decrease) if before < math.inf else 0.0
        if step is None:
            self._turn.append(self.decrease)
        else:
            self._by_step, self._turn = self.decrease, []

    def half_sweep(self) -> None:
        """Update the first side alone, and forgo any Newton step."""
        self.decrease = float(self.descent.jump(self.descent.factors, is_half=True)[0])
        self._step = None

    def set_ridge(self, ridge: float) -> None:
        self.descent.set_ridge(ridge)
        self.distance, self._step, self._weighs_gaps = math.inf, None, self._must_weigh_gaps

    @property
    def expects_short_step(self) -> bool:
        return self.is_near or (self._hints.at_noise_floor and not self._n_steps)

    def prefers_step(self) -> bool:
        """Whether a Newton step promises more than sweeps of the same cost."""
        n_sweeps = 1 + self._step_costs.usual / self._costs.sweep
        if self.expects_short_step or n_sweeps < 3:
            return True
        if not self._turn:
            return self._by_step > self._by_sweeps or self.distance < math.inf
        # After a step, momentum takes a while to build up, so the first decreases mislead.
        is_flat = not self._n_steps and n_sweeps * self.decrease <= NEGLIGIBLE * self.objective
        if len(self._turn) < n_sweeps and not is_flat:
            return False
        self._by_sweeps, self._turn = sum(filter(math.isfinite, self._turn)), []
        return self._by_step > self._by_sweeps

    def propose_step(self) -> None:
        """Solve for the next Newton step, and so measure the distance."""
        self._solve()
        if self.is_near and self._must_verify():
            # An even spread of the gaps finds the way cheaply, but may misjudge its length.
            self._weighs_gaps = True
            if self._step and self._step.size <= _LEFT_BY_STEP * SHORT_STEP:
                self._solve()

    def _solve(self) -> None:
        descent, costs, eps = self.descent, self._step_costs, self.descent.data.eps
        # White noise is left by well-separated components, which are easy to solve for.
        factorises = costs.can_factorise and (self._n_steps > 0 or not self._hints.at_noise_floor)
        hessian = Hessian(self._quadratic(), descent.sweeper.rules, eps)
        self._newton.set_model(hessian, costs, factorises, eps)
        step = self._newton.step()
        self._n_steps += 1
        self.tries_newton = step.is_whole or costs.can_factorise
        self._step = step if self.tries_newton else None
        self._is_measure = not self._must_verify()
        self.is_near = step.is_whole and step.size <= SHORT_STEP
        self.distance, self.predicted_decrease = self._distance_by(step), step.gain - self._lag
        descent.balance = True

    @property
    def _can_weigh_gaps(self) -> bool:
        return self._costs.masked is not None and not self._weighs_gaps

    @property
    def _step_costs(self) -> StepCosts:
        return (self._weighs_gaps and self._costs.masked) or self._costs.uniform

    def _must_verify(self) -> bool:
        is_white = self._hints.at_noise_floor and self._n_steps == 1
        return self.verifies and self._can_weigh_gaps and not is_white

    def _distance_by(self, step: Step) -> float:
        return step.size if step.is_whole and self._is_measure else math.inf

    def _quadratic(self) -> Quadratic:
        descent, data, hints = self.descent, self.descent.data, self._hints
        n_without_pass = _N_SKETCHED if hints.compressed else int(hints.at_noise_floor)
        if not self._has_pairs or (self._n_steps < n_without_pass and not self._weighs_gaps):
            return self._quadratic_of_last_sweep()
        self._lifted, self._lag = list, 0.0
        if isinstance(data, Streamed) and data.masked and not self._weighs_gaps:
            return filled_quadratic(data, descent.model())
        return exact_quadratic(data, descent.model())

    def _quadratic_of_last_sweep(self) -> Quadratic:
        descent, data, compressed = self.descent, self.descent.data, self._hints.compressed
        batch, slopes, objectives = descent.sweeper.known_slopes(descent.factors)
        self._lag = max(objectives[0] - self.objective, 0.0)
        model, earlier = taken(batch, 0), self._probes[-1:]
        further = [compressed.bases, *(probe.model for probe in earlier)] if compressed else []
        spans = Spans(model, taken(slopes, 0), descent.sweeper.rules, further)
        self._lifted = spans.lifted
        if compressed and spans.affords_pairs(data):
            # The sketch alone can make a flat valley look five times shorter than it is. With the
            # products from both ends of the last step, it has the true curvature along that.
            self._probes = [*earlier, Probe(model, descent.sweeper.known_products(batch))]
            sketch = spans.lowered(compressed.sketch, self._probes)
            return sketched_quadratic(spans.factors, spans.slopes, sketch)
        share = data.mean_weight if isinstance(data, Streamed) else 1.0
        return Quadratic(np.hstack(spans.slopes), Uniform(spans.factors, share))

    def _follow(self, step: Step) -> bool:
        """Shorten the step until it descends. False if none does."""
        data = self.descent.data
        # A decrease within the rounding of the objective cannot be checked.
        slack = 0.0 if self.objective < 1e4 * data.eps else 8 * data.eps * data.energy
        half_will_do = not (data.masked or any(self.descent.sweeper.rules.constraints))
        for _ in range(_MAX_TRIALS):
            end = batch_of(list(map(data.context.cast, self._lifted(step.factors))))
            self._budget.spend(self._costs.sweep)
            gain = float(self.descent.jump(end, slack, half_will_do)[0])
            if gain > -slack:
                if step.is_whole and gain > _CREEPING * step.gain and self._can_weigh_gaps:
                    self._weighs_gaps = self._must_weigh_gaps = True
                self._newton.update_radius(step, self._lag + gain + slack)
                self.distance = _LEFT_BY_STEP * self._distance_by(step)
                return True
            if step.size < math.sqrt(data.eps):
                break
            self._newton.shrink_radius(step)
            step = self._newton.step()
        return False
