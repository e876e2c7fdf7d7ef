"""Where the other starts of a search ended, to tell whether another model fits about as well."""

from __future__ import annotations

import math
import operator
from collections.abc import Iterable
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from .._base.arrays import to_host
from .._base.linalg import Factors, product
from .._base.models import SAME_COMPONENTS, batch_of, component_weights, cosines
from .._base.placement import SMALL_TENSOR
from .._data.operators.unfolding import Unfolding
from .._solvers.als import Sweeper
from .._solvers.descent import Descent
from .._solvers.kernel import Stop
from .._solvers.updates import Rules
from .budget import Budget, sweep_cost
from .problem import DEFAULTS

# An alternative minimum's squared error lies within this share of the model's.
_NEARLY_THE_SAME = 0.01
OBJECTIVE = operator.attrgetter("objective")


class Candidate(NamedTuple):
    objective: float
    squared_error: float
    factors: Factors


class Alternative(NamedTuple):
    excess: float
    """The share by which its error differs from the model's."""
    lacks: tuple[int, ...]
    """The model's components that it does not have."""


@dataclass(frozen=True)
class Alternatives:
    core: Unfolding
    """On which the search ran."""
    lost: float
    """The energy that it lacks of the user's tensor."""
    rules: Rules
    observed: Unfolding | None
    """Where to compare errors instead, if the search saw an imputation, which has a favourite."""
    ends: list[Candidate] = field(default_factory=list)

    def add(self, ends: Iterable[Candidate]) -> None:
        self.ends[:] = sorted([*self.ends, *ends], key=OBJECTIVE)
        size = len(self.ends[0].factors[0]) * sum(self.core.shape)
        del self.ends[max(SMALL_TENSOR // size, 2) :]

    def tied_with(self, best: Candidate, squared_error: float) -> list[Factors]:
        """On an imputed tensor, up to two other minima that come as near as an alternative."""
        limit = best.objective + _NEARLY_THE_SAME * squared_error
        others = [self.ends[at] for at in self._unlike(best.factors)] if self.observed else []
        return [end.factors for end in others[:2] if end.objective < limit]

    def as_they_ended(self, model: Factors, suspects: np.ndarray) -> Alternative | None:
        """Such a start may only have lagged behind, so it can confirm doubts but raise none."""
        unlike = self._unlike(self.core.lowered(model))
        totals = self.lost + np.array([end.objective for end in self.ends])
        return _nearest({at: lacks & suspects for at, lacks in unlike.items()}, totals, model)

    def at_rest(self, model: Factors, budget: Budget) -> Alternative | None:
        """The best two starts go on, and count only if they come to rest at another minimum."""
        own, rank = self.core.lowered(model), len(model[0])
        others = [self.ends[at].factors for at in self._unlike(own)][:2]
        if not others:
            return None
        with self.core.context.activated():
            descent = Descent(Sweeper(self.core, rank, self.rules), batch_of(own, *others))
            cost = sweep_cost(self.core, rank, self.rules, 1 + len(others))
            rests = descent.run(Stop(budget.cap(math.inf, cost), distance=DEFAULTS.distance))[1]
            # On a compression the model drifts too, and where it goes is no other minimum.
            ends = descent.state.factors
            lacks = _lacks(own, ends) & _lacks(descent.model(), ends)
        found = {at: lacks[at] for at in np.flatnonzero(rests & lacks.any(axis=1)).tolist()}
        return _nearest(found, self._totals(descent), model) if found else None

    def _unlike(self, own: Factors) -> dict[int, np.ndarray]:
        """By their place, the ends that lack some of these components and are not far behind."""
        totals = self.lost + np.array([end.objective for end in self.ends])
        # A start stops once it cannot win, which may be three times as far above as its minimum.
        is_near = totals <= totals[:1] * (1 + 3 * _NEARLY_THE_SAME)
        near = self.ends if self.observed else self.ends[: is_near.sum()]
        if len(near) < 2:
            return {}
        with self.core.context.activated():
            batch = batch_of(*(end.factors for end in near))
            lacks = _lacks(own, batch)
            # The model came from the best end, so one like that is no other start's.
            differs = lacks.any() and _lacks(near[0].factors, batch).any(axis=1)
        return {at: lacks[at] for at in np.flatnonzero(lacks.any(axis=1) & differs).tolist()}

    def _totals(self, descent: Descent) -> np.ndarray:
        """Each model's objective on the tensor. Four sweeps undo most of what imputing did."""
        if not self.observed:
            return np.asarray(np.maximum(self.lost + descent.state.objectives, self.core.eps))
        batch = self.core.lifted(descent.state.factors)
        descent = Descent(Sweeper(self.observed, batch[0].shape[1], self.rules), batch)
        descent.run(Stop(4))
        return np.asarray(np.maximum(descent.state.objectives, self.core.eps))


def _lacks(model: Factors, batch: Factors) -> np.ndarray:
    """For each of the batch, which of the model's components it has nothing like."""
    similarities = abs(to_host(product(map(cosines, model, batch))))
    return np.asarray(similarities.max(axis=2) < SAME_COMPONENTS)


def _nearest(
    lacking: dict[int, np.ndarray], totals: np.ndarray, model: Factors
) -> Alternative | None:
    """The first total is the model's own.

    A start that has lost a faint component, and found little in its place, is no alternative.
    """
    energies = component_weights(model) ** 2
    for at in sorted(lacking, key=lambda at: abs(totals[at] - totals[0])):
        loss, lacks = abs(totals[at] - totals[0]), lacking[at]
        if lacks.any() and loss < min(_NEARLY_THE_SAME * totals[0], energies[lacks].min() / 2):
            return Alternative(float(loss / totals[0]) / 2, tuple(np.flatnonzero(lacks).tolist()))
    return None
