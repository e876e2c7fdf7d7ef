"""Where the other starts of a search ended, to tell whether another model fits about as well."""

from __future__ import annotations

import math
from collections.abc import Iterable
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from .._base.arrays import to_host
from .._base.linalg import Factors, product
from .._base.models import SAME_COMPONENTS, agreement, batch_of, component_weights, cosines
from .._data.compression import Compressed
from .._data.unfolding import Unfolding
from .._optimize.descent import Descent
from .._optimize.state import Stop
from .._optimize.sweep import Sweeper
from .._optimize.updates import Rules
from .costs import Work
from .pool import Candidate

# A rival's squared error lies within this share of the model's.
_NEARLY_THE_SAME = 0.02
# A start leaves its pool once it cannot win, which may be this many times as far above.
_LEFT_EARLY = 2
_N_FOLLOWED, _FIRST_SWEEPS = 2, 3
# The entries of all the models that are kept.
_WORKSPACE = 2**19
_AT_REST = 1e-4


class Ground(NamedTuple):
    """A tensor on which to compare models."""

    data: Unfolding
    work: Work
    lost: float = 0.0
    """The energy that it lacks of the user's tensor."""

    def excesses(self, descent: Descent) -> np.ndarray:
        """The share by which each model's objective differs from the first one's."""
        totals = np.maximum(self.lost + descent.objectives, self.data.eps)
        return np.asarray(abs(totals / totals[0] - 1))


class Rival(NamedTuple):
    excess: float
    """The share by which its error differs from the model's."""
    lacks: tuple[int, ...]
    """The model's components that it does not have."""


@dataclass(frozen=True)
class Rivals:
    searched: Ground
    compressed: Compressed | None
    """If the search ran on its core."""
    rules: Rules
    observed: Ground | None
    """Where to compare instead, if the search saw a filling. That favours the model in it."""
    ends: list[Candidate] = field(default_factory=list)

    def add(self, ends: Iterable[Candidate]) -> None:
        self.ends.extend(ends)
        self.ends.sort(key=lambda end: end.objective)
        work = self.searched.work
        del self.ends[max(_WORKSPACE // (work.rank * sum(work.shape)), 2) :]

    def of(self, model: Factors, cost: float) -> Rival | None:
        """A start that only lagged behind will catch up, so each is followed on for a while."""
        own, ground = self.compressed.lowered(model) if self.compressed else model, self.searched
        others = self._unlike(own)[:_N_FOLLOWED]
        if not others:
            return None
        if self.observed:
            own, ground = model, self.observed
            others = list(map(self.compressed.lifted, others)) if self.compressed else others
        with ground.data.context.activated():
            descent = Descent(Sweeper(ground.data, len(own[0]), self.rules), batch_of(own, *others))
            descent.run(Stop(_FIRST_SWEEPS))
            if ground.excesses(descent)[1:].min() > _LEFT_EARLY * _NEARLY_THE_SAME:
                return None
            descent.run(Stop(math.ceil(cost / ground.work.sweep(len(descent))), change=_AT_REST))
            return _nearest(own, descent, ground)

    def _unlike(self, own: Factors) -> list[Factors]:
        """The ends that lack one of these components, best first, unless they are far behind."""
        totals = self.searched.lost + np.array([end.objective for end in self.ends])
        limit = math.inf if self.observed else 1 + _LEFT_EARLY * _NEARLY_THE_SAME
        near = [
            end.factors
            for end, total in zip(self.ends, totals, strict=True)
            if total / limit <= totals[0]
        ]
        if len(near) < 2:
            return []
        with self.searched.data.context.activated():
            similarities = abs(to_host(product(map(cosines, own, batch_of(*near)))))
        lacks = similarities.max(axis=2).min(axis=1) < SAME_COMPONENTS
        return [near[at] for at in np.flatnonzero(lacks)]


def _nearest(own: Factors, descent: Descent, ground: Ground) -> Rival | None:
    """On a compression the model drifts too. A start that ends there is no other minimum.

    Nor is one that has only lost a faint component, and found little in its place.
    """
    excesses, energies = ground.excesses(descent), component_weights(own) ** 2
    for at in 1 + np.argsort(excesses[1:]):
        other = descent.model(int(at))
        shared = np.maximum(agreement(own, other), agreement(descent.model(0), other))
        lacks = tuple(np.flatnonzero(shared < SAME_COMPONENTS).tolist())
        loss = descent.objectives[at] - descent.objectives[0]
        if lacks and excesses[at] <= _NEARLY_THE_SAME and loss < energies[list(lacks)].min() / 2:
            return Rival(float(excesses[at]) / 2, lacks)
    return None
