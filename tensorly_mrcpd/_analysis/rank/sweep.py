"""The table of a rank survey."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from tensorly.cp_tensor import CPTensor

from ..._base.display import Displayed, Page, Table, shape_text
from ..._base.models import SAME_COMPONENTS
from ..report.wording import NOT_CONVERGED

_DEGENERATES = (
    "the model is degenerate without a penalty: its components grow large and cancel each other."
)
_ONLY_NOISE = "the further components predict nothing, so the fit was not taken to its end."
_DISAGREE = "the starts disagree, and fit about equally well."


@dataclass(frozen=True, repr=False)
class RankSweep(Displayed):
    """The result of `sweep_ranks`: each tuple has an entry for each rank.

    Examples
    --------
    >>> import tensorly as tl
    >>> from tensorly_mrcpd import sweep_ranks
    >>> sweep_ranks(tl.random.random_tensor((5, 6, 7), random_state=0), [2, 1]).ranks
    (1, 2)
    """

    ranks: tuple[int, ...]
    models: dict[int, CPTensor]
    errors: tuple[float, ...]
    core_consistency: tuple[float, ...]
    agreement: tuple[float, ...]
    degenerate: tuple[bool, ...]
    converged: tuple[bool, ...]
    mode_names: tuple[str, ...] | None = None
    held_out_errors: tuple[float, ...] = ()
    split_half: tuple[float, ...] = ()
    best_rank: int | None = None
    reason: str = "No rank is chosen, as this sweep has no held-out errors."
    _highest_to_hold_up: int | None = None
    _last_useful: float = math.inf

    def __setstate__(self, state: dict[str, Any]) -> None:
        # Release 0.1.0 measured neither.
        unknown = (math.nan,) * len(state["ranks"])
        vars(self).update({"held_out_errors": unknown, "split_half": unknown, **state})

    def to_pandas(self) -> Any:
        """The measures as a ``pandas.DataFrame``, with a row for each rank."""
        import pandas

        return pandas.DataFrame(self._columns(), pandas.Index(self.ranks, name="rank"))

    def _columns(self) -> dict[str, Sequence[Any]]:
        return {
            "error": self.errors,
            "held_out_error": self.held_out_errors,
            "split_half": self.split_half,
            "core_consistency": self.core_consistency,
            "agreement": self.agreement,
            "degenerate": self.degenerate,
            "converged": self.converged,
        }

    def _page(self) -> Page:
        columns = {
            key.removesuffix("_error").replace("_", " "): _shown(values, key)
            for key, values in self._columns().items()
        }
        table = Table(("rank", *columns), list(zip(self.ranks, *columns.values(), strict=True)))
        names = f" ({', '.join(self.mode_names)})" if self.mode_names else ""
        title = f"Ranks of a {shape_text(self.models[self.ranks[0]].shape)} tensor{names}"
        return Page(title, [table, self.reason, *self._doubts()])

    def _doubts(self) -> list[str]:
        """The starts of the advised rank have been through a better test than their agreement."""
        is_advised = np.isin(self.ranks, [self.best_rank or self._highest_to_hold_up or 0])
        is_open, adds_noise = ~np.array(self.converged), np.array(self.ranks) > self._last_useful
        findings: dict[str, Any] = {
            f"the fit {NOT_CONVERGED}": is_open & ~adds_noise,
            _ONLY_NOISE: is_open & adds_noise,
            _DEGENERATES: self.degenerate,
            _DISAGREE: ~is_advised & (np.array(self.agreement) < SAME_COMPONENTS),
        }
        return [
            f"At rank {', '.join(map(str, np.compress(flags, self.ranks)))}, {finding}"
            for finding, flags in findings.items()
            if any(flags)
        ]


def _shown(values: Sequence[float], key: str) -> Sequence[Any]:
    if key in ("degenerate", "converged"):
        return values
    form = ".4g" if key.endswith("error") else ".1f" if key == "core_consistency" else ".3f"
    return [None if math.isnan(x) else format(x, form) if x >= 0 else "< 0" for x in values]
