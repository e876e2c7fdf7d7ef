"""Where the other starts of a search ended, to tell whether another model fits about as well."""

from __future__ import annotations

import math
from collections.abc import Iterable
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from .._base.arrays import to_host
from .._base.linalg import Factors, product, taken
from .._base.models import SAME_COMPONENTS, agreement, batch_of, cosines
from .._data.compression import Compressed
from .._data.unfolding import Unfolding
from .._optimize.descent import Descent
from .._optimize.state import Stop
from .._optimize.sweep import Sweeper
from .._optimize.updates import Rules
from .costs import Work
from .pool import Candidate

# A rival's squared error lies within this share of the model's.
_NEARLY_THE_SAME = 0.01
# A start leaves its pool once it cannot win, which may be this many times as far above.
_LEFT_EARLY = 3
_N_FOLLOWED = 2
# The entries of all the models that are kept.
_WORKSPACE = 2**19
_AT_REST = 1e-4


class Rival(NamedTuple):
    excess: float
    """The share by which its error differs from the model's."""
    lacks: tuple[int, ...]
    """The model's components that it does not have."""


@dataclass(frozen=True)
class Rivals:
    data: Unfolding
    """On which the search ran."""
    rules: Rules
    work: Work
    lost: float
    """The energy that it lacks of the user's tensor."""
    compressed: Compressed | None
    """If ``data`` is its core."""
    ends: list[Candidate] = field(default_factory=list)

    def add(self, ends: Iterable[Candidate]) -> None:
        self.ends.extend(ends)
        self.ends.sort(key=lambda end: end.objective)
        del self.ends[max(_WORKSPACE // (self.work.rank * sum(self.data.shape)), 2) :]

    def of(self, model: Factors, cost: float) -> Rival | None:
        """A start that only lagged behind will catch up, so each is followed on for a while."""
        if len(self.ends) < 2:
            return None
        own = self.compressed.lowered(model) if self.compressed else model
        with self.data.context.activated():
            others = self._unlike(own)[:_N_FOLLOWED]
            if not others:
                return None
            descent = Descent(Sweeper(self.data, len(own[0]), self.rules), batch_of(own, *others))
            n_sweeps = math.ceil(cost / self.work.sweep(len(descent)))
            descent.run(Stop(n_sweeps, change=_AT_REST))
            return self._nearest(own, descent)

    def _unlike(self, own: Factors) -> list[Factors]:
        """The ends of nearly the best error that lack one of these components, best first."""
        limit = (self.lost + self.ends[0].objective) * (1 + _LEFT_EARLY * _NEARLY_THE_SAME)
        near = [end.factors for end in self.ends if self.lost + end.objective <= limit]
        if len(near) < 2:
            return []
        similarities = abs(to_host(product(map(cosines, own, batch_of(*near)))))
        lacks = similarities.max(axis=2).min(axis=1) < SAME_COMPONENTS
        return [near[at] for at in np.flatnonzero(lacks)]

    def _nearest(self, own: Factors, descent: Descent) -> Rival | None:
        """On a compression the model drifts too. A start that ends there is no other minimum."""
        totals = np.maximum(self.lost + descent.objectives, self.data.eps)
        excesses, drifted = abs(totals / totals[0] - 1), descent.model(0)
        for at in 1 + np.argsort(excesses[1:]):
            other = taken(descent.factors, int(at))
            shared = np.maximum(agreement(own, other), agreement(drifted, other))
            lacks = tuple(np.flatnonzero(shared < SAME_COMPONENTS).tolist())
            if lacks and excesses[at] <= _NEARLY_THE_SAME:
                return Rival(float(excesses[at]) / 2, lacks)
        return None
