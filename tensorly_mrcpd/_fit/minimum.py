"""Where a minimisation begins, and where it ends."""

from __future__ import annotations

import math
from typing import Literal, NamedTuple, TypeAlias

from .._base.linalg import Factors
from .._solvers.newton_als import Hints
from .stopping import Reason

Flaw: TypeAlias = Literal["cancellation", "gaps"]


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


class Model(NamedTuple):
    """Factors to go on from, and all that is known of them."""

    factors: Factors
    ridge: Ridge = Ridge()
    hints: Hints = Hints()
    errors: tuple[float, ...] = ()
    """After each iteration so far. They count towards the policy's limit."""


class Minimum(NamedTuple):
    factors: Factors
    errors: tuple[float, ...]
    """After each iteration."""
    error: float
    reason: Reason
    status: Reason | None
    """Why more work would be pointless, whatever stopped this."""
    ridge: Ridge = Ridge()
    hints: Hints = Hints()
    flaw: Flaw | None = None

    @property
    def converged(self) -> bool:
        return self.status in ("exact", "settled")

    @property
    def model(self) -> Model:
        return Model(self.factors, self.ridge, self.hints, self.errors)
