"""Weigh the evidence of a rank survey.

A rank *holds up* if it predicts held-out entries better than all lower ones, is not degenerate,
and gives the same components on two halves of the samples. It is an *elbow* if it gains far more
than any higher rank; any other must also have starts that agree. The best is the highest elbow that
holds up, or failing that the highest rank that does.
"""

from __future__ import annotations

import math
from dataclasses import replace

import numpy as np

from ..._base.models import SAME_COMPONENTS
from ..._data.operators.parts import N_FOLDS
from ..report.wording import on_negative
from .sweep import RankSweep

# A gain in the held-out sum of squares counts from this many variances of the noise.
_SIGNIFICANT = 25
_ELBOW = 5.0
_CONSISTENT_CORE = 50
# A held-out error above this is hardly below that of predicting zero.
_NO_BETTER = 0.9


def with_best_rank(
    sweep: RankSweep,
    n_held_out: float,
    n_samples: int,
    eps: float,
    n_rows: int = 0,
    negative_share: float = 0.0,
) -> RankSweep:
    """``n_rows`` is the number of loadings in one component."""
    if np.isnan(sweep.held_out_errors).any():
        return _unclear(sweep, "too few entries can be held out")
    gains = _gains(sweep, n_held_out, eps, n_rows)
    negative = on_negative(negative_share) if negative_share else None
    if sweep.ranks[0] == 1 and not gains.any() and min(sweep.held_out_errors) > _NO_BETTER:
        finding = "no rank predicts held-out entries better than zero does"
        cause = f": {negative}" if negative else ", so the data look like noise"
        return _unclear(sweep, finding + cause)
    judged = _Evidence(sweep, gains, n_samples).judged()
    return replace(judged, reason=f"{judged.reason} Note that {negative}.") if negative else judged


def contenders(
    sweep: RankSweep, n_held_out: float, n_samples: int, eps: float, n_rows: int
) -> list[int]:
    """The ranks on which the halves have the last word, unless a higher one needs none."""
    if np.isnan(sweep.held_out_errors).any():
        return []
    hoped = tuple(1.0 if rank <= n_samples // 2 else math.nan for rank in sweep.ranks)
    gains = _gains(sweep, n_held_out, eps, n_rows)
    ranks = _Evidence(replace(sweep, split_half=hoped), gains, n_samples).holding_up
    return ranks if ranks and ranks[-1] <= n_samples // 2 else []


def _gains(sweep: RankSweep, n_held_out: float, eps: float, n_rows: int) -> np.ndarray:
    """The log of each rank's held-out sum of squares, below the best of all lower ranks."""
    # Fits that end in unlike minima differ by about the noise that one component takes up.
    least = max(_SIGNIFICANT, n_rows / (N_FOLDS - 1)) / n_held_out
    errors = np.maximum([1.0, *sweep.held_out_errors], 10 * math.sqrt(eps))
    gains = -2 * np.diff(np.log(np.minimum.accumulate(errors)))
    return np.where(gains > least, gains, 0.0)


class _Evidence:
    """Its arrays, and every ``at``, follow the sweep's ranks."""

    def __init__(self, sweep: RankSweep, gains: np.ndarray, n_samples: int) -> None:
        self._sweep, self._gains, self._n_samples = sweep, gains, n_samples
        self._later = later = np.array(
            [gains[at + 1 :].max(initial=0.0) for at in range(len(gains))]
        )
        # The first component of uncentred data always gains much, so it is best only if alone.
        self._counts = (gains > 0) & ((np.array(sweep.ranks) > 1) | (later == 0))
        self._counts[0] &= sweep.ranks[0] == 1
        self._is_elbow = self._counts & (gains > _ELBOW * later)
        self._flaws = [self._flaw(at) for at in range(len(gains))]
        self._holds_up = (gains > 0) & [flaw is None for flaw in self._flaws]

    @property
    def holding_up(self) -> list[int]:
        return [
            rank for rank, holds in zip(self._sweep.ranks, self._holds_up, strict=True) if holds
        ]

    def judged(self) -> RankSweep:
        sweep, is_fit = self._sweep, self._holds_up & self._counts
        elbows = np.flatnonzero(self._is_elbow[:-1])
        if is_fit[elbows].any():
            return self._chosen(elbows[is_fit[elbows]][-1])
        if elbows.size and not is_fit[elbows[-1] :].any():
            rank, flaw = sweep.ranks[elbows[-1]], self._flaws[elbows[-1]]
            return self._unclear(f"the held-out error points to {rank}, but {flaw}")
        if is_fit[-1]:
            return self._unclear("the highest one still gains, so try higher ones")
        if is_fit.any():
            return self._chosen(np.flatnonzero(is_fit)[-1])
        return self._unclear(self._failures(0) or "there is no lower rank to compare the best with")

    def _flaw(self, at: int) -> str | None:
        sweep, is_elbow = self._sweep, self._is_elbow[at]
        do_starts_disagree = sweep.agreement[at] < SAME_COMPONENTS
        if sweep.degenerate[at]:
            return "the model is degenerate"
        # The highest rank has none above it to stand out from.
        if do_starts_disagree and not (is_elbow and at < len(sweep.ranks) - 1):
            return "the starts disagree"
        if sweep.split_half[at] >= SAME_COMPONENTS:
            return None
        # A half with fewer samples than components may fail to show true ones.
        if self._n_samples // 2 >= sweep.ranks[at] and not math.isnan(sweep.split_half[at]):
            return "two halves of the samples give other components"
        # Once the held-out error has bottomed out, the core has nothing to add.
        has_bottomed = not self._later[at] and at < len(sweep.ranks) - 1
        is_inconsistent = not has_bottomed and sweep.core_consistency[at] < _CONSISTENT_CORE
        stand_ins = {
            "its gain does not stand out": not is_elbow,
            "the starts disagree": do_starts_disagree,
            "the core consistency is low": is_inconsistent,
        }
        failed = next((finding for finding, holds in stand_ins.items() if holds), None)
        return failed and f"there are too few samples to split, and {failed}"

    def _failures(self, first: int) -> str:
        """Why each rank that gains, from this one on, does not hold up."""
        ranks_by_flaw: dict[str, list[str]] = {}
        for at in range(first, len(self._gains)):
            if self._gains[at] and (flaw := self._flaws[at]):
                ranks_by_flaw.setdefault(flaw, []).append(str(self._sweep.ranks[at]))
        return "; ".join(
            f"at rank {', '.join(some)}, {flaw}" for flaw, some in ranks_by_flaw.items()
        )

    def _unclear(self, cause: str) -> RankSweep:
        holding = self.holding_up
        if not holding:
            return _unclear(self._sweep, cause)
        sweep = replace(self._sweep, _highest_to_hold_up=holding[-1])
        return _unclear(sweep, f"{cause}. The highest rank that holds up is {holding[-1]}")

    def _chosen(self, at: int) -> RankSweep:
        sweep, rank = self._sweep, self._sweep.ranks[at]
        gain, most = 1 - np.exp(-np.array([self._gains[at], self._later[at]]) / 2)
        halves = f"two halves of the samples give the same components ({sweep.split_half[at]:.3f})"
        if not sweep.split_half[at] >= SAME_COMPONENTS:
            halves = (
                f"nothing speaks against it, though {self._n_samples} samples are too few to split"
            )
        beyond = f"No higher rank gains more than {most:.1%}" if most else "No higher rank gains"
        if not self._is_elbow[at]:
            beyond = f"Higher ranks gain too, but do not hold up: {self._failures(at + 1)}"
        reason = f"it lowers the held-out error by {gain:.1%}, and {halves}. {beyond}"
        return replace(sweep, best_rank=rank, reason=f"Rank {rank} is best: {reason}.")


def _unclear(sweep: RankSweep, cause: str) -> RankSweep:
    return replace(sweep, reason=f"The rank is unclear: {cause}.")
