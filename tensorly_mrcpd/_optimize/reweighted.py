"""A batch of models, each of the same tensor with its samples counted a different number of times.

Counting sample i w times is the same as scaling its slice by √w, which scales its scores likewise.
So the tensor is never copied: only the products with it are scaled, model by model.
"""

from __future__ import annotations

import math
from collections.abc import Sequence

import numpy as np

from .._base.linalg import Factors
from .._data.unfolding import Unfolding
from .descent import Descent
from .sweep import Sweeper
from .updates import Products, Rules


class ReweightedDescent(Descent):
    """``counts`` has a row for each model. The models' scores are scaled by its roots."""

    sweeper: _ReweightedSweeper

    def __init__(
        self, data: Unfolding, factors: Factors, rules: Rules, mode: int, counts: np.ndarray
    ) -> None:
        super().__init__(
            _ReweightedSweeper(data, factors[0].shape[1], rules, mode, counts), factors
        )

    def keep(self, starts: Sequence[int] | np.ndarray) -> None:
        super().keep(starts)
        self.sweeper.roots = self.sweeper.roots[np.asarray(starts)]


class _ReweightedSweeper(Sweeper):
    def __init__(
        self, data: Unfolding, rank: int, rules: Rules, mode: int, counts: np.ndarray
    ) -> None:
        super().__init__(data, rank, rules)
        self._mode, self.roots = mode, data.context.real.cast(np.sqrt(counts)[:, None])
        self._above_all = (counts.max() + 1) * data.energy

    def _contracted(self, others: Factors, side: int, for_mask: Factors | None = None) -> Products:
        own, contracted = self.data.sides[side], self.data.sides[1 - side]
        if self._mode in contracted:
            scaled, at = list(others), contracted.index(self._mode)
            scaled[at] = others[at] * self.roots
            return super()._contracted(scaled, side, others)
        products, n_models = super()._contracted(others, side), len(self.roots)
        n_after = math.prod(self.data.shape[mode] for mode in own[own.index(self._mode) + 1 :])
        folded = products.data.reshape((n_models, -1, self.roots.shape[-1], n_after))
        return products._replace(data=(folded * self.roots[..., None]).reshape(products.data.shape))

    def _squared_errors(self, factors: Factors, explained: np.ndarray) -> np.ndarray:
        """Up to a constant for each model, which a descent does not need."""
        return np.asarray(self._above_all - explained)
