"""Which Hessian a Newton step gets: the cheapest that will do.

| tensor | on the way | to measure the distance |
| --- | --- | --- |
| complete | exact | exact |
| masked | as if the gaps were spread evenly | exact |

A residual of white noise adds no curvature, so then the first step needs only the last sweep.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import Literal, NamedTuple, TypeAlias

import numpy as np

from .._base.budget import Costs, StepCosts
from .._base.linalg import Factors, taken
from .._data.operators.streamed import Streamed
from .curvature import Quadratic, exact_quadratic, filled_quadratic
from .descent import Descent
from .gauss_newton import Uniform
from .spans import Spans

Curvature: TypeAlias = Literal["newton", "gauss-newton", "none"]
"""The best Hessian that memory and the mask allow."""


class LocalModel(NamedTuple):
    quadratic: Quadratic
    lifted: Callable[[Factors], Factors] = list
    """From the quadratic's coordinates to the model's."""
    lag: float = 0.0
    """How far the objective has fallen since the point at which it was taken."""


class LocalModels:
    def __init__(self, costs: Costs, curvature: Curvature, is_easy: bool) -> None:
        self._costs, self._is_easy = costs, is_easy
        self._has_pairs = curvature == "newton"
        masked, uniform = costs.masked, costs.uniform
        self._always_weighs = bool(masked and masked.usual <= uniform.usual + costs.array_sweep)
        self._weighs_gaps = self._always_weighs

    @property
    def costs(self) -> StepCosts:
        return (self._weighs_gaps and self._costs.masked) or self._costs.uniform

    @property
    def spreads_gaps(self) -> bool:
        """Whether it does so by choice."""
        return self._costs.masked is not None and not self._weighs_gaps

    def weigh_gaps(self, always: bool = False) -> None:
        self._weighs_gaps = self._costs.masked is not None
        self._always_weighs |= always and self._weighs_gaps

    def reset(self) -> None:
        """For a model that has a way to go again."""
        self._weighs_gaps = self._always_weighs

    def at(self, descent: Descent) -> LocalModel:
        data, is_free = descent.data, self._is_easy and not self._weighs_gaps
        self._is_easy = False
        if is_free or not self._has_pairs:
            return self._of_last_sweep(descent)
        if isinstance(data, Streamed) and data.masked and not self._weighs_gaps:
            return LocalModel(filled_quadratic(data, descent.model()))
        return LocalModel(exact_quadratic(data, descent.model()))

    def _of_last_sweep(self, descent: Descent) -> LocalModel:
        data = descent.data
        batch, slopes, objectives = descent.sweeper.known_slopes(descent.factors)
        model, lag = taken(batch, 0), max(objectives[0] - descent.objectives[0], 0.0)
        spans = Spans(model, taken(slopes, 0), descent.sweeper.rules)
        share = data.mean_weight if isinstance(data, Streamed) else 1.0
        quadratic = Quadratic(np.hstack(spans.slopes), Uniform(spans.factors, share))
        return LocalModel(quadratic, spans.lifted, lag)
