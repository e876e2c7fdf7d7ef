"""Newton steps, for what sweeps cannot do. Their length is the distance from the minimum.

They use the full Hessian, since real residuals are too large for the Gauss-Newton matrix alone.
White noise adds no curvature, though, so then the last sweep's equations are enough.
"""

import math
from typing import NamedTuple

import numpy as np

from .._base import Factors, batch_of, orthonormal, taken
from .._base.arrays import in_double
from .._data.operators.core import Bases, from_coordinates, in_coordinates
from .constraints import projected
from .descent import Descent
from .gauss_newton import Array, Operator, Uniform
from .hessian import Hessian, Quadratic, affords_pairs, exact_quadratic, inner
from .kernel import NEGLIGIBLE
from .updates import Rules

# So short a step is within the range of the quadratic model.
_SHORT_STEP = 0.04
# A step is solved for until the residual has fallen to this share.
_FORCING = 0.05
# With the blocks of a sweep as its preconditioner, a step is found soon or not at all.
_MAX_ITERATIONS, _MAX_WITH_BLOCKS = 32, 10
# With less damping, a factorised preconditioner magnifies what the residual's term leaves out.
_DAMPING = 1e-4
# A mode is worth shrinking by this factor.
_SHRINKAGE = 100


class Step(NamedTuple):
    change: Array
    size: float
    """The largest change of any vector, as a share of its length."""
    gain: float
    """The predicted fall of the objective."""
    is_whole: bool
    """Whether it reaches the minimum of the quadratic model."""


def conjugate_gradients(
    hessian: Hessian, target: Array, inverse: Operator, tolerance: float, limit: int, radius: float
) -> Step:
    """H⁺ times the target, cut short where it leaves the trust region (Steihaug, 1983)."""
    step, residual, gain = np.zeros_like(hessian.point), hessian.allowed(target), 0.0
    direction = steepest = hessian.allowed(inverse(residual))
    first = size = inner(residual, steepest)
    for _ in range(limit):
        if size <= tolerance**2 * first:
            return Step(step, hessian.size(step), gain, True)
        image = hessian.allowed(hessian.times(direction))
        bend, room = inner(direction, image), radius - hessian.size(step)
        if not bend > 0 or hessian.size(step + size / bend * direction) > radius:
            length = room / hessian.size(direction) if room < math.inf else 0.0
            step, gain = step + length * direction, gain + length * (2 * size - length * bend)
            break
        step, gain = step + size / bend * direction, gain + size**2 / bend
        residual = residual - size / bend * image
        steepest = hessian.allowed(inverse(residual))
        size, before = inner(residual, steepest), size
        direction = steepest + size / before * direction
    return Step(step, hessian.size(step), gain, False)


class Polish:
    """For one model. ``is_exact`` says whether memory allows a mask's own Hessian."""

    def __init__(self, descent: Descent, factorises: bool, is_exact: bool, is_white: bool) -> None:
        self._descent, self._factorises, self._is_exact = descent, factorises, is_exact
        self._radius = 0.5
        self.step: Step | None = None
        self.is_white, self.is_near, self.has_failed = is_white, False, False

    def propose(self) -> float:
        """Solve for the next step. Return the distance, if that shows it and gains little."""
        descent, factorises = self._descent, self._factorises and not self.is_white
        quadratic, lag = self._quadratic()
        self.hessian = Hessian(quadratic, descent.sweeper.rules, descent.data.eps)
        self._inverse = self.hessian.preconditioner(_DAMPING if factorises else None)
        self._limit = _MAX_ITERATIONS if factorises else _MAX_WITH_BLOCKS
        self.step = step = self._solve()
        self.has_failed = not (step.is_whole or self._factorises)
        self.is_white, self.is_near = False, step.size <= _SHORT_STEP and not self.has_failed
        # The last sweep has since made some of the gain, but the two are known only roughly.
        is_negligible = abs(step.gain - lag) + lag / 10 <= NEGLIGIBLE * descent.objective
        return step.size if step.is_whole and is_negligible else math.inf

    def take(self) -> bool:
        """Shorten the step until it descends. A sweep follows, and removes its second order."""
        descent, data, step, self.step = self._descent, self._descent.data, self.step, None
        # A decrease within the rounding of the objective cannot be checked.
        slack = 0.0 if descent.objective < 1e4 * data.eps else 8 * data.eps * data.energy
        constraints, descent.balances = descent.sweeper.rules.constraints, True
        while step:
            end = [(self.hessian.point + step.change)[:, cut] for cut in self.hessian.cuts]
            end = list(map(data.context.cast, from_coordinates(end, self._bases)))
            is_half = not (data.masked or any(constraints))
            gain = descent.jump(batch_of(projected(end, constraints)), slack, is_half)
            if gain > -slack:
                if gain > step.gain / 2:
                    self._radius = min(max(self._radius, 2 * step.size), 1.0)
                return True
            self._radius = max(step.size / 3, _SHORT_STEP**2)
            step = self._solve() if step.size > 2 * _SHORT_STEP**2 else None
        return False

    def _solve(self) -> Step:
        hessian, target, limit = self.hessian, self.hessian.negative_gradient, self._limit
        return conjugate_gradients(hessian, target, self._inverse, _FORCING, limit, self._radius)

    def _quadratic(self) -> tuple[Quadratic, float]:
        """And how far the objective has fallen since the model at which that is taken."""
        descent, data, model = self._descent, self._descent.data, self._descent.model()
        self._bases: Bases = {}
        has_pairs = affords_pairs(data.shape, len(model[0]), data.n_stored)
        if not self.is_white and (self._is_exact if data.masked else has_pairs):
            return exact_quadratic(data, model), 0.0
        batch, gradients, objectives = descent.sweeper.known_gradients(descent.state.factors)
        model, gradients = (list(map(in_double, taken(one, 0))) for one in (batch, gradients))
        self._bases = _spans(model, gradients, descent.sweeper.rules)
        model, gradients = (in_coordinates(one, self._bases) for one in (model, gradients))
        quadratic = Quadratic(np.hstack(gradients), Uniform(model, data.mean_weight))
        return quadratic, max(objectives[0] - descent.objective, 0.0)


def _spans(model: Factors, gradients: Factors, rules: Rules) -> Bases:
    """With even weights and no constraint, the Gauss-Newton step in each mode lies in the span of
    its factor and gradient. So a mode of any length needs only twice the rank in coordinates."""
    return {
        mode: orthonormal(np.vstack([factor, gradients[mode]]))
        for mode, factor in enumerate(model)
        if not rules.constraints[mode] and _SHRINKAGE * 2 * len(factor) <= factor.shape[1]
    }
