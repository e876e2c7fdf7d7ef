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
_DISAGREE = "the starts disagree, so the model may not be unique. Prefer a rank where they agree."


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
        header = (
            "rank",
            "error",
            "held out",
            "split half",
            "core consistency",
            "agreement",
            "degenerate",
            "converged",
        )
        columns = (
            self.ranks,
            self.errors,
            _shown(self.held_out_errors, ".4g"),
            _shown(self.split_half, ".3f"),
            _shown(self.core_consistency, ".1f"),
            _shown(self.agreement, ".3f"),
            self.degenerate,
            self.converged,
        )
        names = f" ({', '.join(self.mode_names)})" if self.mode_names else ""
        title = f"Ranks of a {shape_text(self.models[self.ranks[0]].shape)} tensor{names}"
        return Page(
            title, [Table(header, list(zip(*columns, strict=True))), self.reason, *self._doubts()]
        )

    def _doubts(self) -> list[str]:
        findings = {
            f"the fit {NOT_CONVERGED}": [not converged for converged in self.converged],
            _DEGENERATES: self.degenerate,
            _DISAGREE: [score < SAME_COMPONENTS for score in self.agreement],
        }
        return [
            f"At rank {', '.join(map(str, np.compress(flags, self.ranks)))}, {finding}"
            for finding, flags in findings.items()
            if any(flags)
        ]


def _shown(values: Sequence[float], form: str) -> list[str | None]:
    return [None if math.isnan(x) else format(x, form) if x >= 0 else "< 0" for x in values]
