"""How much each slice steers a model."""

from __future__ import annotations

import numpy as np

from .._base.linalg import nonzero

MAX_LEVERAGE = 0.95
"""In a sandwich formula. A sample that alone sets a component would get an infinite gradient."""


def leverage(factor: np.ndarray) -> np.ndarray:
    """The diagonal of the projection on a factor's columns: 1 if a row alone sets a component."""
    columns = factor / nonzero(np.linalg.norm(factor, axis=0))
    vectors, values, _ = np.linalg.svd(columns, full_matrices=False)
    spans = values > max(factor.shape) * np.finfo(values.dtype).eps * values.max()
    return np.asarray((abs(vectors[:, spans]) ** 2).sum(axis=1))
