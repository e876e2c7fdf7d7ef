"""The route follows from the problem alone, the budget limits the work, and one test stops it."""

import math
from dataclasses import FrozenInstanceError

import numpy as np
import pytest
from helpers import dense, error, hide, planted
from numpy.testing import assert_array_equal
from tensorly import datasets

from tensorly_mrcpd import MRCPD
from tensorly_mrcpd._base.budget import Budget
from tensorly_mrcpd._data.operators.layout import choose_sides
from tensorly_mrcpd._fit.route import Mask, Storage, choose_route
from tensorly_mrcpd._fit.schedule import Schedule
from tensorly_mrcpd._fit.stopping import Progress, Tolerances, convergence_status
from tensorly_mrcpd._solvers.state import Stop
from tensorly_mrcpd._solvers.updates import Rules

PINES = datasets.load_indian_pines().tensor[::4, ::4, ::5]


def route(shape, rank, observed=1.0, **options):
    storage = Storage(choose_sides(shape, tuple(range(len(shape))), rank))
    rules = Rules.free(len(shape))
    return choose_route(shape, rank, Mask(observed), rules, storage, Schedule(**options))


def test_a_route_is_a_frozen_value_that_prints():
    first, second = route((30, 40, 50), 4), route((30, 40, 50), 4)
    assert first == second
    assert "start='search'" in str(first)
    with pytest.raises(FrozenInstanceError):
        first.budget = 0


def test_each_kind_of_problem_takes_its_own_route():
    assert route((30, 40, 50), 4, is_warm=True).start == "given"
    assert route((3, 4, 50), 12).start == "exact"
    assert route((10**6, 4, 4), 3).start == "tall"
    assert route((20, 20, 20), 3, observed=0.2).search.on == "observed"
    assert route((40,) * 4, 30, observed=0.8).work.imputes
    assert route((200,) * 3, 10).core_costs
    assert route((200,) * 3, 10, observed=0.8).core_costs
    assert not route((90,) * 3, 10).core_costs
    assert not route((200,) * 3, 10, is_warm=True).core_costs
    kernel = route((128, 128, 3, 3), 200)
    assert not kernel.core_costs
    assert (kernel.search.n_sweeps, kernel.costs.uniform.can_factorise) == (0, False)


def test_a_larger_budget_buys_newton_steps():
    modest, generous = (route((60, 50, 10), 18, n_iter_max=n) for n in (100, 2000))
    assert (modest.costs.uniform.can_factorise, generous.costs.uniform.can_factorise) == (
        False,
        True,
    )


def test_the_budget_ends_a_hard_fit_repeatably_and_more_of_it_settles_the_fit():
    seen = hide(PINES.shape, 0.2)
    short, again, long = (MRCPD(12, n, mask=seen).fit(PINES) for n in (10, 10, 2000))
    assert_array_equal(dense(short.decomposition_), dense(again.decomposition_))
    assert not short.report_.converged
    assert "Raise n_iter_max" in " ".join(str(short.report_).split())
    assert long.report_.converged
    assert short.report_.error < 1.05 * long.report_.error


def test_the_budget_does_not_keep_exact_data_from_their_model():
    tensor = planted((10, 11, 12), 4, kind="positive")[0]
    assert error(tensor, MRCPD(4, 10, mask=hide(tensor.shape, 0.6)).fit_transform(tensor)) < 1e-12


def test_a_part_of_a_budget_is_spent_from_the_whole_and_halving_the_error_renews_it():
    whole = Budget(100)
    whole.part(0.5).spend(60)
    for found in (1.0, 0.6):
        whole.note(found)
    assert whole.left == 40
    whole.note(0.4)
    assert whole.left == 100


@pytest.mark.parametrize(
    ("progress", "tolerances", "expected"),
    [
        (Progress(1e-32, 1e-20), {}, "exact"),
        (Progress(0.1, 1e-3, 1e-7, distance=1e-3), {}, "settled"),
        (Progress(0.1, 1e-9, 1e-9, distance=0.5), {}, None),
        (Progress(0.1, 1e-9, degeneracy=50), {}, "diverging"),
        (Progress(0.1, 1e-2, degeneracy=50), {}, None),
        (Progress(0.1, 1e-6), {"flat": 1e-4}, "out of reach"),
        (Progress(0.1, 1e-2), {"flat": 1e-3}, None),
        (Progress(0.1, math.inf), {"flat": 1e-3}, None),
    ],
)
def test_the_stopping_test_names_its_reason(progress, tolerances, expected):
    assert convergence_status(progress, Tolerances(np.finfo(float).eps, **tolerances)) == expected


@pytest.mark.parametrize(
    ("before", "target", "expected"),
    [(0.11, 0.05, True), (0.11, 0.07, False), (0.1, math.inf, True), (math.inf, 0.05, False)],
)
def test_a_model_stops_once_it_cannot_hope_to_beat_its_target(before, target, expected):
    stop = Stop(3, flat=1e-3, horizon=4, target=target)
    assert stop.is_met(*np.array([[0.1], [before], [math.inf]])) == expected
