"""Choose a rank for a user who gave none, and claim no more for it than is true."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any, NamedTuple

from .._analysis.rank.sweep import RankSweep
from .._api.ranks import checked_estimate, sweep_ranks
from .._base.display import Page, as_text
from .console import note

_MAX_ESTIMATED_RANK = 96
_SWEPT_RANKS = range(1, 9)


class Rank(NamedTuple):
    number: int
    evidence: Sequence[str] = ()
    """To print."""
    is_guess: bool = False


def chosen_rank(tensor: Any, sample_mode: int, options: dict[str, Any]) -> Rank:
    estimate = checked_estimate(tensor, _MAX_ESTIMATED_RANK, options["mask"], None)
    if estimate.is_clear:
        return Rank(max(estimate.rank, 1), is_guess=estimate.rank < 1)
    finding = "the data look like pure noise" if estimate.is_noise else "no clear rank shows"
    note(f"{finding}, so ranks 1 to 8 are compared")
    sweep = sweep_ranks(tensor, _SWEPT_RANKS, sample_mode=sample_mode, **options)
    title, (table, reason, *_), _ = sweep._page()
    evidence = [as_text(Page(title, [table, reason]))]
    if sweep.best_rank is not None:
        return Rank(sweep.best_rank, evidence)
    rank, why = guess(sweep)
    note(f"rank {rank} {why}, but is a guess; set --rank")
    return Rank(rank, evidence, is_guess=True)


def guess(sweep: RankSweep) -> tuple[int, str]:
    if sweep._highest_to_hold_up:
        return sweep._highest_to_hold_up, "is the highest that holds up"
    return sweep.ranks[0], "is the simplest"
