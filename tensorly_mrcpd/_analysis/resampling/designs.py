"""Which samples each refit gets, and how the refits' spread becomes a standard error."""

from __future__ import annotations

import math
from typing import Literal, NamedTuple, TypeAlias

import numpy as np

Scheme: TypeAlias = Literal["bootstrap", "jackknife", "split_half"]

MIN_SAMPLES = 4


class Design(NamedTuple):
    method: Scheme
    mode: int
    counts: np.ndarray
    """For each refit, how often it has each sample."""
    n_groups: int


def drawn(
    method: Scheme, mode: int, groups: np.ndarray, n_resamples: int, rng: np.random.Generator
) -> Design:
    """``groups`` numbers the samples' groups from zero. A split gives two refits in a row."""
    n_groups = int(groups.max()) + 1
    if method == "bootstrap":
        counts = rng.multinomial(n_groups, np.full(n_groups, 1 / n_groups), n_resamples)
    elif method == "jackknife":
        counts = 1 - np.eye(n_groups, dtype=int)
    else:
        first = rng.permuted(np.tile(np.arange(n_groups) % 2, (n_resamples, 1)), axis=1)
        counts = np.stack([first, 1 - first], axis=1).reshape((-1, n_groups))
    return Design(method, mode, counts[:, groups], n_groups)


def spread(method: Scheme, values: np.ndarray) -> np.ndarray:
    """The standard error of the full fit, from the refits' ``values`` along the first axis.

    A half has twice the variance of the full fit, and half of that is shared with it.
    """
    if method == "jackknife":
        return np.asarray(math.sqrt(len(values) - 1) * values.std(axis=0))
    return np.asarray(values.std(axis=0, ddof=int(method == "bootstrap")))
