"""Newton steps, for what sweeps cannot do: their length is the distance from the minimum.

A step gets the cheapest Hessian that will do. A residual of white noise adds no curvature, so then
the last sweep's equations are enough. Gaps count as evenly spread until a step is short.
"""

from __future__ import annotations

import math

import numpy as np

from .._base.linalg import taken
from .._base.models import batch_of
from .._data.operators.streamed import Streamed
from .curvature import Quadratic, affords_pairs, exact_quadratic, imputed_quadratic
from .descent import Descent
from .gauss_newton import Uniform
from .hessian import Hessian
from .newton import SHORT_STEP, Newton, Step
from .spans import Spans
from .state import NEGLIGIBLE

# The share of a whole Newton step that is left to go after it, at a guess on the safe side.
# Counting on quadratic convergence instead would leave some real fits 9% from their minimum.
_LEFT_BY_STEP = 0.25
# Each trial shortens a rejected step to a third, so after these it is of no use.
_MAX_TRIALS = 8


class Polish:
    """For one model. ``weighs_gaps`` says whether the mask's own Hessian may be formed."""

    def __init__(
        self, descent: Descent, factorises: bool, weighs_gaps: bool, is_white: bool = False
    ) -> None:
        self._descent, self._newton = descent, Newton()
        self._factorises, self._may_weigh, self.is_white = factorises, weighs_gaps, is_white
        self._weighs = self.is_near = False
        self.step: Step | None = None
        self.has_failed = False
        """Without a factorisation, a step that is not found at once never is."""

    def propose(self, _ridge: object = None) -> float:
        """Solve for the next step. Return the distance, if that shows it and gains little."""
        is_white, self.is_white = self.is_white, False
        self._weighs |= self._may_weigh and self.is_near and not is_white
        descent, factorises = self._descent, self._factorises and not is_white
        hessian = Hessian(self._quadratic(is_white), descent.sweeper.rules, descent.data.eps)
        self._newton.set_model(hessian, factorises, descent.data.eps)
        step = self._newton.step()
        self.has_failed = not (step.is_whole or self._factorises)
        self.step, self._measures = None if self.has_failed else step, step.is_whole
        self.is_near = step.is_whole and step.size <= SHORT_STEP
        if self._may_weigh and not (self._weighs or is_white):
            if self.is_near and step.size <= _LEFT_BY_STEP * SHORT_STEP:
                return self.propose()
            self._measures = False
        # The sweep has since made some of the gain, but the two are known only roughly.
        is_negligible = abs(step.gain - self._lag) + self._lag / 10 <= NEGLIGIBLE * descent.objective
        return step.size if self._measures and is_negligible else math.inf

    def take(self) -> float | None:
        """Shorten the step until it descends, and return the distance left. None if none does.

        A sweep follows it, which removes its error of second order, and yields the new objective.
        """
        descent, data, step, self.step = self._descent, self._descent.data, self.step, None
        # A decrease within the rounding of the objective cannot be checked.
        slack = 0.0 if descent.objective < 1e4 * data.eps else 8 * data.eps * data.energy
        is_bounded, descent.balances = any(descent.sweeper.rules.constraints), True
        for _ in range(_MAX_TRIALS):
            assert step
            end = self._spans.lifted(step.factors) if self._spans else step.factors
            guess = batch_of(list(map(data.context.cast, end)))
            gain = descent.jump(guess, slack, is_half=not (data.masked or is_bounded))
            if gain > -slack:
                # So much more than predicted shows that the gaps are nothing like evenly spread.
                self._weighs |= self._may_weigh and step.is_whole and gain > 2 * step.gain
                self._newton.update_radius(step, self._lag + gain + slack)
                # A step may free entries from their bounds, and so open a way that it did not see.
                left = step.size * (1.0 if is_bounded else _LEFT_BY_STEP)
                is_known = self._measures and gain <= NEGLIGIBLE * descent.objective
                return left if is_known and step.is_whole else math.inf
            if step.size < math.sqrt(data.eps):
                break
            self._newton.shrink_radius(step)
            step = self._newton.step()
        return None

    def _quadratic(self, is_white: bool) -> Quadratic:
        descent, data, model = self._descent, self._descent.data, self._descent.model()
        self._spans, self._lag = None, 0.0
        if not is_white and affords_pairs(data.shape, len(model[0]), data.n_stored):
            spreads_gaps = isinstance(data, Streamed) and data.masked and not self._weighs
            return imputed_quadratic(data, model) if spreads_gaps else exact_quadratic(data, model)
        # These are of the model halfway through the last sweep, since when the objective fell.
        batch, gradients, objectives = descent.sweeper.known_gradients(descent.state.factors)
        self._spans = spans = Spans(taken(batch, 0), taken(gradients, 0), descent.sweeper.rules)
        self._lag = max(objectives[0] - descent.objective, 0.0)
        return Quadratic(np.hstack(spans.slopes), Uniform(spans.factors, data.mean_weight))
