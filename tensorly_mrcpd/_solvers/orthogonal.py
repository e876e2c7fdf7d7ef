"""The nearest matrix whose columns are orthogonal, and of any length.

Given the lengths, the best directions are a polar factor (the Procrustes problem). Given the
directions, the best lengths are inner products. The two steps alternate.
"""

from __future__ import annotations

import numpy as np

from .._base.arrays import to_host
from .._base.backends.interface import Tensor
from .._base.context import Context
from .constraints import Constraint

_MAX_ROUNDS = 50
_SETTLED = 1e-9


class Orthogonal(Constraint):
    couples_rows = True

    def project(self, rows: Tensor, weights: Tensor | None = None) -> Tensor:
        """There is one weight for each row."""
        targets = to_host(rows)
        masses = 1.0 if weights is None else to_host(weights)
        sizes = np.linalg.norm(targets, axis=-1, keepdims=True)
        for _ in range(_MAX_ROUNDS):
            left, _, right = np.linalg.svd(masses * sizes * targets, full_matrices=False)
            directions, before = left @ right, sizes
            sizes = (directions.conj() * targets).sum(axis=-1, keepdims=True).real
            if abs(sizes - before).max() <= _SETTLED * abs(sizes).max():
                break
        return Context.of(rows).cast(sizes * directions)

    def check(self, size: int, rank: int, mode: int) -> None:
        if size < rank:
            raise ValueError(
                f"Mode {mode} has {size} rows, too few for {rank} orthogonal columns; lower the "
                "rank, or constrain only some modes, as in constraint={0: 'orthogonal'}."
            )
