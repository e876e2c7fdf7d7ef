"""Where the other starts of a search ended, to tell whether another model fits about as well."""

from __future__ import annotations

import math
from collections.abc import Iterable
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from .._base.arrays import to_host
from .._base.linalg import Factors, product
from .._base.models import SAME_COMPONENTS, batch_of, component_weights, cosines
from .._data.operators.compression import Compressed
from .._data.operators.unfolding import Unfolding
from .._solvers.als import Sweeper
from .._solvers.descent import Descent
from .._solvers.state import Stop
from .._solvers.updates import Rules
from .costs import Work
from .pool import Candidate

# A rival's squared error lies within this share of the model's.
_NEARLY_THE_SAME = 0.01
# A start leaves its pool once it cannot win, which may be this many times as far above.
_LEFT_EARLY = 3
_N_FOLLOWED = 2
# A start that only lags behind in a long valley still moves by more than this in a sweep.
_AT_REST = 3e-6
# These undo most of what a filling did to a model.
_SWEEPS_ON_OBSERVED = 4
# The entries of all the models that are kept.
_WORKSPACE = 2**19


class Rival(NamedTuple):
    excess: float
    """The share by which its error differs from the model's."""
    lacks: tuple[int, ...]
    """The model's components that it does not have."""


@dataclass(frozen=True)
class Rivals:
    data: Unfolding
    """On which the search ran."""
    compressed: Compressed | None
    """If that is its core."""
    lost: float
    """The energy that it lacks of the user's tensor."""
    work: Work
    rules: Rules
    observed: Unfolding | None
    """Where to compare errors instead, if the search saw a filling. That favours its own model."""
    ends: list[Candidate] = field(default_factory=list)

    def add(self, ends: Iterable[Candidate]) -> None:
        self.ends.extend(ends)
        self.ends.sort(key=lambda end: end.objective)
        del self.ends[max(_WORKSPACE // (self.work.rank * sum(self.data.shape)), 2) :]

    def as_they_ended(self, model: Factors, suspects: np.ndarray) -> Rival | None:
        """Such a start may only have lagged behind, so it can confirm doubts but raise none."""
        unlike = self._unlike(self._lowered(model))
        totals = self.lost + np.array([end.objective for end in self.ends])
        return _nearest({at: lacks & suspects for at, lacks in unlike.items()}, totals, model)

    def at_rest(self, model: Factors, cost: float) -> Rival | None:
        """A start counts only if, within this cost, it comes to rest at another minimum."""
        own = self._lowered(model)
        others = [self.ends[at].factors for at in self._unlike(own)][:_N_FOLLOWED]
        if not others:
            return None
        with self.data.context.activated():
            descent = Descent(Sweeper(self.data, len(own[0]), self.rules), batch_of(own, *others))
            n_sweeps = math.ceil(cost / self.work.sweep(len(descent)))
            rests = descent.run(Stop(n_sweeps, change=_AT_REST)).has_stopped
            # On a compression the model drifts too, and where it goes is no other minimum.
            lacks = _lacks(own, descent.factors) & _lacks(descent.model(), descent.factors)
        found = {at: lacks[at] for at in np.flatnonzero(rests & lacks.any(axis=1)).tolist()}
        return _nearest(found, self._totals(descent), model) if found else None

    def _lowered(self, model: Factors) -> Factors:
        return self.compressed.lowered(model) if self.compressed else model

    def _unlike(self, own: Factors) -> dict[int, np.ndarray]:
        """By their place, the ends that lack some of these components and are not far behind."""
        totals = self.lost + np.array([end.objective for end in self.ends])
        is_near = totals <= totals[:1] * (1 + _LEFT_EARLY * _NEARLY_THE_SAME)
        near = self.ends if self.observed else self.ends[: is_near.sum()]
        if len(near) < 2:
            return {}
        with self.data.context.activated():
            batch = batch_of(*(end.factors for end in near))
            lacks = _lacks(own, batch)
            # The model came from the best end, so one like that is no other start's.
            differs = lacks.any() and _lacks(near[0].factors, batch).any(axis=1)
        return {at: lacks[at] for at in np.flatnonzero(lacks.any(axis=1) & differs).tolist()}

    def _totals(self, descent: Descent) -> np.ndarray:
        """Each model's objective on the user's tensor."""
        if not self.observed:
            return np.asarray(np.maximum(self.lost + descent.objectives, self.data.eps))
        batch = self.compressed.lifted(descent.factors) if self.compressed else descent.factors
        descent = Descent(Sweeper(self.observed, self.work.rank, self.rules), batch)
        descent.run(Stop(_SWEEPS_ON_OBSERVED))
        return np.asarray(np.maximum(descent.objectives, self.data.eps))


def _lacks(model: Factors, batch: Factors) -> np.ndarray:
    """For each of the batch, which of the model's components it has nothing like."""
    similarities = abs(to_host(product(map(cosines, model, batch))))
    return np.asarray(similarities.max(axis=2) < SAME_COMPONENTS)


def _nearest(lacking: dict[int, np.ndarray], totals: np.ndarray, model: Factors) -> Rival | None:
    """The first total is the model's own.

    A start that has lost a faint component, and found little in its place, is no rival.
    """
    energies = component_weights(model) ** 2
    for at in sorted(lacking, key=lambda at: abs(totals[at] - totals[0])):
        loss, lacks = abs(totals[at] - totals[0]), lacking[at]
        if lacks.any() and loss < min(_NEARLY_THE_SAME * totals[0], energies[lacks].min() / 2):
            return Rival(float(loss / totals[0]) / 2, tuple(np.flatnonzero(lacks).tolist()))
    return None
