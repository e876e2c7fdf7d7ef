"""The options that steer the minimisation."""

from __future__ import annotations

from dataclasses import dataclass


@dataclass(frozen=True)
class Schedule:
    n_iter_max: int = 100
    tol: float | None = None
    """None stands for "auto"."""
    signed_criterion: bool = False
    n_orthogonalised: int = 0
    linesearch: bool = False
    is_warm: bool = False
    """Whether the start is the user's."""
    n_imputations: int = 5
    stabilize: bool = True
    settles: bool = True
    """False where only the error or the predictions matter, so that a flat error may end a fit."""

    @property
    def may_reorder_sweeps(self) -> bool:
        """Whether neither a warm start nor a given ``tol`` expects `parafac`'s own sweeps."""
        return self.tol is None and not self.is_warm


DEFAULTS = Schedule()
