"""How far a model is from its minimum, judged by sweeps alone.

Apart from its momentum, a sweep moves a model by some share of that distance, and the inverse of
the share is the *slowness*. Each run of sweeps shows a lower bound on it: how far the run went,
over what one of its sweeps did.
"""

from __future__ import annotations

import math
from typing import NamedTuple

from .._base.linalg import Factors
from .descent import Descent, largest_changes

# A slower direction may not have shown yet. With these, nine real fits in ten end within 0.2% of
# their minimum. The upper limit keeps the change at rest above its rounding.
_MARGIN, _LEAST, _MOST = 4, 1e3, 1e6
_UNTIL_SEEN = 1e4


class Mark(NamedTuple):
    """Where a descent was, and how far its last sweep had moved any vector."""

    factors: Factors
    change: float

    @classmethod
    def of(cls, descent: Descent) -> Mark:
        return cls(descent.factors, float(descent.changes[0]))


def slowness_shown(before: Mark, after: Mark) -> float:
    change = max(before.change, after.change)
    if not 0 < change < math.inf:
        return 0.0
    return float(largest_changes(before.factors, after.factors)[0]) / change


def slowness(most_shown: float) -> float:
    return min(max(_MARGIN * most_shown, _LEAST), _MOST) if most_shown else _UNTIL_SEEN
