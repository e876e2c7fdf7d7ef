"""A batch of models, each of the same tensor with its samples counted a different number of times.

Counting sample i w times is the same as scaling its slice by √w, which scales its scores likewise.
So the tensor is never copied: only the products with it are scaled, model by model.
"""

from __future__ import annotations

import math
from collections.abc import Sequence

import numpy as np

from .._base.linalg import Factors
from .._data.operators.unfolding import Unfolding
from .als import Sweeper
from .descent import Descent
from .state import Scaling
from .updates import Products, Rules


class ReweightedDescent(Descent):
    """``counts`` has a row for each model. The models' scores are scaled by its roots."""

    sweeper: _ReweightedSweeper

    def __init__(
        self, data: Unfolding, factors: Factors, rules: Rules, mode: int, counts: np.ndarray
    ) -> None:
        scaling = Scaling(mode, np.sqrt(counts, dtype=float, order="C"), counts.max() + 1)
        super().__init__(_ReweightedSweeper(data, factors[0].shape[1], rules, scaling), factors)

    @property
    def _scaling(self) -> Scaling:
        return self.sweeper.scaling

    def keep(self, starts: Sequence[int] | np.ndarray) -> None:
        super().keep(starts)
        scaling = self._scaling
        self.sweeper.scaling = scaling._replace(scales=scaling.scales[np.asarray(starts)])


class _ReweightedSweeper(Sweeper):
    def __init__(self, data: Unfolding, rank: int, rules: Rules, scaling: Scaling) -> None:
        super().__init__(data, rank, rules)
        self.scaling = scaling

    def _contracted(self, factors: Factors, side: int, for_mask: Factors | None = None) -> Products:
        own, mode = self.data.sides[side], self.scaling.mode
        roots = self.data.context.real.cast(self.scaling.scales[:, None])
        if mode not in own:
            scaled = [factor * roots if m == mode else factor for m, factor in enumerate(factors)]
            return super()._contracted(scaled, side, factors)
        products = super()._contracted(factors, side)
        n_after = math.prod(self.data.shape[later] for later in own[own.index(mode) + 1 :])
        folded = products.data.reshape((len(roots), -1, roots.shape[-1], n_after))
        return products._replace(data=(folded * roots[..., None]).reshape(products.data.shape))

    def _squared_errors(self, factors: Factors, explained: np.ndarray) -> np.ndarray:
        """Up to a constant for each model, which a descent does not need."""
        return np.asarray(self.scaling.energy_bound * self.data.energy - explained)
