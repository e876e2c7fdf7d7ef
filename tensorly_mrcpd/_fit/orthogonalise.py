"""`parafac`'s option ``orthogonalise``. It is a hint for rough starts."""

from __future__ import annotations

import numpy as np

from .._base.linalg import Factors, orthonormal
from .._base.models import batch_of
from .._solvers.newton_als import Iteration, NewtonALS
from .._solvers.updates import Rules


def sweep_orthogonalised(method: NewtonALS, is_first: bool) -> tuple[Iteration, bool]:
    """Say whether to go on so: not if the first such sweep does worse than the start itself."""
    descent, start, everywhere = method.descent, method.descent.model(), np.array([True])
    descent.restart(everywhere, batch_of(_orthogonalised(start, descent.sweeper.rules)))
    iteration = method.advance()
    if not is_first or descent.squared_errors[0] <= descent.data.error_of(start) ** 2:
        return iteration, True
    descent.restart(everywhere, batch_of(start))
    return method.advance(), False


def _orthogonalised(factors: Factors, rules: Rules) -> Factors:
    is_free = [not one and mode not in rules.fixed for mode, one in enumerate(rules.constraints)]
    return [
        orthonormal(factor) if free and factor.shape[1] >= factor.shape[0] else factor
        for factor, free in zip(factors, is_free, strict=True)
    ]
