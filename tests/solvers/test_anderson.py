"""Extrapolation finds the fixed point of a slow linear map, and never goes back to a saddle."""

import numpy as np
from helpers import draw_factors
from numpy.testing import assert_allclose

from tensorly_mrcpd._base.linalg import balanced
from tensorly_mrcpd._solvers.anderson import Anderson

FIXED = balanced([factor.T for factor in draw_factors(seed=0)])
WAY = [1e-4 * factor.T for factor in draw_factors(seed=1)]


def along(distance):
    return balanced([fixed + distance * way for fixed, way in zip(FIXED, WAY, strict=True)])


def extrapolated(ratio):
    history = Anderson().after(along(1), along(ratio)).after(along(ratio), along(ratio**2))
    return np.hstack(history.extrapolated(FIXED))


def test_two_steps_that_shrink_show_where_they_lead():
    assert_allclose(extrapolated(0.9), np.hstack(FIXED), atol=2e-6)


def test_steps_that_grow_are_left_as_they_are():
    assert_allclose(extrapolated(1.5), np.hstack(along(1.5**2)), atol=1e-12)
