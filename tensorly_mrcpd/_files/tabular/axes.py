"""Labels that are numbers along an axis, such as wavelengths or times."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

SAME = 1 / 12
"""Labels that differ by less than this share of their step are the same."""


def is_monotone(numbers: np.ndarray) -> bool:
    steps = np.diff(numbers)
    return len(steps) > 0 and bool((steps > 0).all() or (steps < 0).all())


def is_even(numbers: np.ndarray, share: float = 1e-3) -> bool:
    """Whether they rise or fall by one step, to within a share of it."""
    steps = np.diff(numbers)
    return len(steps) > 1 and is_monotone(numbers) and bool(np.ptp(steps) <= share * abs(steps[0]))


def snapped(numbers: np.ndarray, series: np.ndarray) -> np.ndarray:
    """Labels that are nearly the same become the commonest of them.

    The step is the least distance between two labels of one series, which so never become one.
    """
    order = np.lexsort((numbers, series))
    steps = np.diff(numbers[order])[np.diff(series[order]) == 0]
    if not steps.any():
        return numbers
    reach = SAME * steps[steps > 0].min()
    distinct, firsts, codes, counts = np.unique(numbers, True, True, True)
    is_start = np.diff(distinct, prepend=-np.inf) > reach
    groups = np.cumsum(is_start) - 1
    chosen = distinct[np.lexsort((firsts, -counts, groups))[is_start]][groups]
    # Labels that are spread evenly form chains, and belong to no common grid.
    return np.asarray(chosen[codes]) if abs(chosen - distinct).max() <= 2 * reach else numbers


def all_snapped(lines: Sequence[np.ndarray]) -> list[np.ndarray]:
    sizes = list(map(len, lines))
    joined = snapped(np.concatenate(lines), np.repeat(np.arange(len(lines)), sizes))
    return np.split(joined, np.cumsum(sizes)[:-1])
