"""A Newton step from a few directions, against dense algebra."""

import numpy as np
import pytest
from helpers import draw_factors, planted
from numpy.testing import assert_allclose

from tensorly_mrcpd._data.operators.unfolding import Dense
from tensorly_mrcpd._solvers.curvature import exact_quadratic
from tensorly_mrcpd._solvers.directions import Directions
from tensorly_mrcpd._solvers.hessian import Hessian, inner
from tensorly_mrcpd._solvers.updates import Rules

SHAPE = (4, 6, 5)


def hessian_at(distance, kind="normal"):
    tensor, factors = planted(SHAPE, 2, noise=0.05, kind=kind)
    model = [(f + distance * v).T for f, v in zip(factors, draw_factors(SHAPE, 2, 1), strict=True)]
    return Hessian(exact_quadratic(Dense.of(tensor, ((0,), (1, 2))), model), Rules.free(3), 1e-16)


def solved(hessian, radius, least, offset=None, moves=True):
    directions, residual = Directions(hessian, offset), hessian.slope
    for _ in range(300):
        directions.add(hessian.block_preconditioner()(residual * moves) * moves)
        found = directions.solution(radius, least)
        residual = found.residual
    return found


def unsolved_share(hessian, found, moves=True):
    image, own = hessian.images(found.change)
    left = (hessian.slope - image - found.damping * own) * moves
    return np.linalg.norm(left) / np.linalg.norm(hessian.slope)


@pytest.mark.parametrize("kind", ["normal", "complex"])
def test_a_step_inside_the_region_solves_the_system_with_the_least_damping(kind):
    hessian = hessian_at(0.02, kind)
    found = solved(hessian, 1.0, 1e-3)
    assert found.damping == 1e-3
    assert unsolved_share(hessian, found) < 1e-8
    assert found.bend == pytest.approx(inner(found.change, hessian.images(found.change)[0]))


@pytest.mark.parametrize("distance", [0.02, 2.0])
def test_a_long_step_is_damped_to_the_radius_and_descends(distance):
    """At the larger distance, the objective curves down."""
    hessian = hessian_at(distance)
    found = solved(hessian, 0.005, 1e-8)
    assert hessian.size(found.change) == pytest.approx(0.005, rel=0.2)
    # The damping is found anew, and only roughly, with each direction.
    assert unsolved_share(hessian, found) < 1e-4
    assert 2 * inner(found.change, hessian.slope) > found.bend


def test_pinned_entries_keep_their_offset_and_the_others_allow_for_it():
    hessian = hessian_at(0.02)
    moves = np.arange(hessian.slope.size).reshape(hessian.slope.shape) % 5 > 0
    found = solved(hessian, 1.0, 1e-3, 0.01 * ~moves, moves)
    assert_allclose(found.change[~moves], 0.01)
    assert unsolved_share(hessian, found, moves) < 1e-8


def test_a_direction_that_holds_nothing_new_is_refused():
    hessian = hessian_at(0.02)
    directions = Directions(hessian)
    assert directions.add(hessian.slope)
    assert not directions.add(0 * hessian.slope)
    assert not directions.add(-2 * hessian.slope)
    assert len(directions) == 1
