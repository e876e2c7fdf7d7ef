"""Where the other starts of a search ended, to tell whether another model fits about as well."""

import math
import operator
from collections.abc import Iterable
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from .._base import SAME_COMPONENTS, SMALL_TENSOR, Factors, batch_of, to_host
from .._base.linalg import product
from .._base.models import cosines
from .._data import Unfolding
from .._solvers import Descent, Rules, Stop, Sweeper
from .budget import Budget, sweep_cost
from .problem import DEFAULTS

# An alternative minimum's squared error lies within this share of the model's.
_NEARLY_THE_SAME = 0.01
OBJECTIVE = operator.attrgetter("objective")


class Candidate(NamedTuple):
    objective: float
    squared_error: float
    factors: Factors


@dataclass(frozen=True)
class Alternatives:
    core: Unfolding
    """On which the search ran."""
    lost: float
    """The energy that it lacks of the user's tensor."""
    rules: Rules
    is_imputed: bool
    """If so, the search had a favourite, and its errors are no guide to those of other minima."""
    ends: list[Candidate] = field(default_factory=list)

    def add(self, ends: Iterable[Candidate]) -> None:
        self.ends[:] = sorted([*self.ends, *ends], key=OBJECTIVE)
        size = len(self.ends[0].factors[0]) * sum(self.core.shape)
        del self.ends[max(SMALL_TENSOR // size, 2) :]

    def tied_with(self, best: Candidate, squared_error: float) -> list[Factors]:
        """On an imputed tensor, up to two other minima that come as near as an alternative."""
        limit = best.objective + _NEARLY_THE_SAME * squared_error
        others = [self.ends[at] for at in self._unlike(best.factors)] if self.is_imputed else []
        return [end.factors for end in others[:2] if end.objective < limit]

    def unlike(self, model: Factors, among: np.ndarray, budget: Budget) -> list[Factors]:
        """Up to two starts that lack some of these components, even once they have gone on.

        Many have only lagged behind, which is cheaper to find out here than on the tensor.
        """
        own, rank = self.core.lowered(model), len(model[0])
        places = [at for at, lacks in self._unlike(own).items() if (lacks & among).any()][:2]
        if not places:
            return []
        with self.core.context.activated():
            batch = batch_of(own, *(self.ends[at].factors for at in places))
            descent = Descent(Sweeper(self.core, rank, self.rules), batch)
            cost = sweep_cost(self.core, rank, self.rules, len(batch[0]))
            descent.run(Stop(budget.cap(math.inf, cost), distance=DEFAULTS.distance))
            # On a compression the model drifts too, and where it goes is no other minimum.
            ends = descent.state.factors
            lacks = among & lacking(own, ends) & lacking(descent.model(), ends)
        return [self.core.lifted(descent.model(at)) for at, one in enumerate(lacks) if one.any()]

    def _unlike(self, own: Factors) -> dict[int, np.ndarray]:
        """By their place, the ends that lack some of these components and are not far behind."""
        totals = self.lost + np.array([end.objective for end in self.ends])
        # A start stops once it cannot win, which may be three times as far above as its minimum.
        is_near = totals <= totals[:1] * (1 + 3 * _NEARLY_THE_SAME)
        near = self.ends if self.is_imputed else self.ends[: is_near.sum()]
        if len(near) < 2:
            return {}
        with self.core.context.activated():
            batch = batch_of(*(end.factors for end in near))
            lacks = lacking(own, batch)
            # The model came from the best end, so one like that is no other start's.
            differs = lacks.any() and lacking(near[0].factors, batch).any(axis=1)
        return {at: lacks[at] for at in np.flatnonzero(lacks.any(axis=1) & differs).tolist()}


def lacking(model: Factors, other: Factors) -> np.ndarray:
    """Which of the model's components another has nothing like, or each of a batch."""
    similarities = abs(to_host(product(map(cosines, model, other))))
    return np.asarray(similarities.max(axis=-1) < SAME_COMPONENTS)
