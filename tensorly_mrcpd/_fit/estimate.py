"""A model on its way through a fit, and all that is known of it."""

from __future__ import annotations

import math
from typing import Literal, NamedTuple, TypeAlias

from .._base import Factors
from .._solvers.kernel import LEAST_CONDITION

Flaw: TypeAlias = Literal["cancellation", "gaps"]
Reason: TypeAlias = Literal[
    "exact", "settled", "diverging", "out of reach", "tolerance", "callback", "limit",
    "unrefined", "unstable",
]  # fmt: skip
"""Why a descent ended. Only the choice of the ridge sees the last."""


class Ridge(NamedTuple):
    """A penalty of our own, and why it is there."""

    multiple: float = 0.0
    """Of σ²/τ²."""
    weight: float = 0.0
    """λ, once the noise has been measured."""
    cause: Flaw | Literal["unreached"] | None = None
    plain_error: float = math.inf
    """The lowest error that was seen without it, or under a lighter one."""

    def beside(self, lighter_error: float) -> Ridge:
        return self._replace(plain_error=min(self.plain_error, lighter_error))


class Estimate(NamedTuple):
    factors: Factors
    ridge: Ridge = Ridge()
    error: float = math.inf
    errors: tuple[float, ...] = ()
    """After each of the user's iterations so far."""
    reason: Reason = "limit"
    status: Reason | None = None
    """Why more work would be pointless, whatever stopped this."""
    flaw: Flaw | None = None
    has_own_flaws: bool = False
    """Whether any flaw that it has is known to be the data's own."""
    distance: float = math.inf
    """From the minimum: the largest change of any vector, as a share of its length."""
    condition: float = LEAST_CONDITION
    is_white: bool = False
    """Whether it leaves only white noise, so that one Newton step is all that it needs."""

    @property
    def converged(self) -> bool:
        return self.status in ("exact", "settled")

    def under(self, ridge: Ridge) -> Estimate:
        """As a start for another objective."""
        return Estimate(self.factors, ridge, self.error, self.errors, condition=self.condition)
