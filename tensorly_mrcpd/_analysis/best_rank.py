"""Weigh the evidence of a rank survey.

A rank is *sound* if it predicts held-out entries better than all lower ones, is not degenerate,
and gives the same components on two halves of the samples. It is an *elbow* if it gains far more
than any higher rank. The best is the highest sound elbow, or failing that the highest sound rank
whose starts agree.
"""

from __future__ import annotations

import math
from dataclasses import replace

import numpy as np

from .._base.models import SAME_COMPONENTS
from .._data.parts import N_FOLDS
from .rank_sweep import RankSweep

# A gain in the held-out sum of squares counts from this many variances of the noise.
_SIGNIFICANT = 25
_ELBOW = 5.0
_CONSISTENT_CORE = 50
# A held-out error above this is hardly below that of predicting zero.
_NO_BETTER = 0.9

NOISE = "no rank predicts held-out entries better than zero does, so the data look like noise"


def with_best_rank(
    sweep: RankSweep, n_held_out: float, n_samples: int, eps: float, n_rows: int = 0
) -> RankSweep:
    """``n_rows`` is the number of loadings in one component."""
    if np.isnan(sweep.held_out_errors).any():
        return _unclear(sweep, "too few entries can be held out")
    # Fits that end in unlike minima differ by about the noise that one component takes up.
    gains = _gains(sweep, max(_SIGNIFICANT, n_rows / (N_FOLDS - 1)) / n_held_out, eps)
    if sweep.ranks[0] == 1 and not gains.any() and min(sweep.held_out_errors) > _NO_BETTER:
        return _unclear(sweep, NOISE)
    later = np.array([gains[at + 1 :].max(initial=0.0) for at in range(len(gains))])
    # The first component of uncentred data always gains much, so it is best only if alone.
    counts = (gains > 0) & ((np.array(sweep.ranks) > 1) | (later == 0))
    counts[0] &= sweep.ranks[0] == 1
    is_elbow = counts & (gains > _ELBOW * later)
    flaws = [_flaw(sweep, at, n_samples, is_elbow[at], later[at]) for at in range(len(gains))]
    is_sound = counts & [flaw is None for flaw in flaws]
    is_elbow[-1] = False
    if (is_sound & is_elbow).any():
        return _chosen(sweep, int(np.flatnonzero(is_sound & is_elbow)[-1]), gains, later, n_samples)
    if is_elbow.any() and not is_sound[np.flatnonzero(is_elbow)[-1] :].any():
        at = np.flatnonzero(is_elbow)[-1]
        cause = f"the held-out error points to {sweep.ranks[at]}, but {flaws[at]}"
        if is_sound.any():
            cause += f". The highest rank that holds up is {np.array(sweep.ranks)[is_sound][-1]}"
        return _unclear(sweep, cause)
    if is_sound[-1]:
        return _unclear(sweep, "the highest one still gains, so try higher ones")
    if is_sound.any():
        return _chosen(sweep, int(np.flatnonzero(is_sound)[-1]), gains, later, n_samples)
    return _unclear(sweep, "none both stands out in the held-out error and reproduces")


def _gains(sweep: RankSweep, least: float, eps: float) -> np.ndarray:
    """The log of each rank's held-out sum of squares, below the best of all lower ranks."""
    errors = np.maximum([1.0, *sweep.held_out_errors], 10 * math.sqrt(eps))
    gains = -2 * np.diff(np.log(np.minimum.accumulate(errors)))
    return np.where(gains > least, gains, 0.0)


def _can_split(sweep: RankSweep, at: int, n_samples: int) -> bool:
    """A half with fewer samples than components may fail to show true ones."""
    return n_samples // 2 >= sweep.ranks[at] and not math.isnan(sweep.split_half[at])


def _flaw(sweep: RankSweep, at: int, n_samples: int, is_elbow: bool, later: float) -> str | None:
    if sweep.degenerate[at]:
        return "that model is degenerate"
    if sweep.agreement[at] < SAME_COMPONENTS and not is_elbow:
        return "the starts disagree"
    if sweep.split_half[at] >= SAME_COMPONENTS:
        return None
    if _can_split(sweep, at, n_samples):
        return "two halves of the samples give other components"
    # Once the held-out error has bottomed out, the core has nothing to add.
    has_bottomed = not later and at < len(sweep.ranks) - 1
    is_plain = has_bottomed or not sweep.core_consistency[at] < _CONSISTENT_CORE
    is_confirmed = is_elbow and is_plain and not sweep.agreement[at] < SAME_COMPONENTS
    return None if is_confirmed else "there are too few samples to confirm it"


def _unclear(sweep: RankSweep, cause: str) -> RankSweep:
    return replace(sweep, reason=f"The rank is unclear: {cause}.")


def _chosen(
    sweep: RankSweep, at: int, gains: np.ndarray, later: np.ndarray, n_samples: int
) -> RankSweep:
    gain, most = 1 - np.exp(-np.array([gains[at], later[at]]) / 2)
    beyond = "no higher rank gains"
    if most:
        is_elbow = gains[at] > _ELBOW * later[at]
        beyond = (
            f"no higher rank gains more than {most:.1%}"
            if is_elbow
            else "no higher rank reproduces"
        )
    halves = f"two halves of the samples give the same components ({sweep.split_half[at]:.3f})"
    if not sweep.split_half[at] >= SAME_COMPONENTS:
        halves = f"nothing speaks against it, though {n_samples} samples are too few to split"
    reason = f"it lowers the held-out error by {gain:.1%}, {beyond}, and {halves}"
    return replace(
        sweep, best_rank=sweep.ranks[at], reason=f"Rank {sweep.ranks[at]} is best: {reason}."
    )
