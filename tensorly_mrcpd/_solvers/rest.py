"""How far a model is from its minimum, judged by sweeps alone.

Apart from its momentum, a sweep moves a model by some share of that distance, and the inverse of
the share is the *slowness*. The way so far shows a lower bound on it: how far the model has gone
since some earlier point, over what one sweep did there.
"""

from __future__ import annotations

import math
from typing import NamedTuple

from .._base.linalg import Factors
from .descent import largest_changes

# A slower direction may not have shown yet. With these, most real fits end within 0.2% of
# their minimum. The upper limit keeps the change at rest above its rounding.
_MARGIN, _LEAST, _MOST = 3, 1e3, 1e6
_UNTIL_SHOWN = 1e4
# Once the change has fallen to this share, the model has gone most of the way that it had left.
_FALLEN = 0.2


class Slowness(NamedTuple):
    shown: float = 0.0
    factors: Factors | None = None
    """Of the earlier point."""
    change: float = math.inf
    """How far a sweep moved any vector there."""

    @classmethod
    def after_descent(cls, shown: float) -> Slowness:
        """What an earlier descent has shown may only make a new one more careful."""
        return cls(shown if _MARGIN * shown > _UNTIL_SHOWN else 0.0)

    @property
    def assumed(self) -> float:
        return min(max(_MARGIN * self.shown, _LEAST), _MOST) if self.shown else _UNTIL_SHOWN

    def after(self, factors: Factors, change: float) -> Slowness:
        """What is known once a batch of one model has come here."""
        shown, per_sweep = self.shown, max(self.change, change)
        if self.factors and 0 < per_sweep < math.inf:
            shown = max(shown, float(largest_changes(self.factors, factors)[0]) / per_sweep)
        if _FALLEN * self.change < change <= self.change:
            return self._replace(shown=shown)
        return Slowness(shown, factors, change)
