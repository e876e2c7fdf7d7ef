"""Shrinking the long modes of a Newton step's problem keeps what the step needs."""

import numpy as np
import pytest
from helpers import RANK, draw_factors
from numpy.testing import assert_allclose

from tensorly_mrcpd._solvers.constraints import NONNEGATIVE
from tensorly_mrcpd._solvers.newton import Spans
from tensorly_mrcpd._solvers.updates import Rules

SHAPE = (700, 650, 4, 600)


def rows(seed, kind):
    return [factor.T for factor in draw_factors(SHAPE, seed=seed, kind=kind)]


@pytest.mark.parametrize("kind", ["normal", "complex"])
def test_a_step_along_the_slopes_comes_back_whole(kind):
    model, slopes = rows(0, kind), rows(1, kind)
    spans = Spans(model, slopes, Rules((None, NONNEGATIVE, None, None)))
    assert [factor.shape[1] for factor in spans.factors] == [2 * RANK, 650, 4, 2 * RANK]
    moved = spans.lifted([a + b for a, b in zip(spans.factors, spans.slopes, strict=True)])
    assert_allclose(np.hstack(moved), np.hstack(model) + np.hstack(slopes), atol=1e-12)
