"""The cap on sweeps limits the work, and one test stops it."""

import math

import numpy as np
import pytest
from helpers import dense, error, hide, planted
from numpy.testing import assert_array_equal
from tensorly import datasets

from tensorly_mrcpd import MRCPD
from tensorly_mrcpd._base.monitor import Monitor
from tensorly_mrcpd._data.inputs.source import as_source
from tensorly_mrcpd._fit.budget import Budget
from tensorly_mrcpd._fit.problem import Problem, Schedule
from tensorly_mrcpd._fit.task import Progress, Task
from tensorly_mrcpd._solvers.descent import Descent
from tensorly_mrcpd._solvers.kernel import Stop
from tensorly_mrcpd._solvers.updates import Rules

PINES = datasets.load_indian_pines().tensor[::4, ::4, ::5]


def problem(rank, **options):
    rng, schedule = np.random.default_rng(0), Schedule(**options)
    return Problem.of(as_source(PINES, None), rank, Rules.free(3), rng, Monitor(), schedule)


def test_a_larger_budget_buys_newton_steps():
    assert [problem(22, n_iter_max=n).can_factorise for n in (100, 2000)] == [False, True]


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


CANCELLING = [np.array([[1, 0.0], [sign, 0.01]]) for sign in (1, 1, -1)]


@pytest.mark.parametrize(
    ("progress", "flat", "model", "expected"),
    [
        (Progress(1e-32, 1e-20, 1, math.inf), 0, None, "exact"),
        (Progress(0.1, 1e-7, 1, 1e-3), 0, None, "settled"),
        (Progress(0.1, 1e-9, 1, 0.5), 0, None, None),
        (Progress(0.1, 1e-9, 1, 0.5), 0, CANCELLING, "diverging"),
        (Progress(0.1, 1e-2, 1, 0.5), 0, CANCELLING, None),
        (Progress(0.1, 1e-6, 1, 0.5), 1e-4, None, "out of reach"),
        (Progress(0.1, 1e-2, 1, 0.5), 1e-3, None, None),
        (Progress(0.1, math.inf, 1, math.inf), 1e-3, None, None),
    ],
)
def test_the_stopping_test_names_its_reason(progress, flat, model, expected):
    task = Task.of(problem(2), Rules.free(3), Schedule())
    assert task.status(progress, flat, model) == expected


@pytest.mark.parametrize(
    ("before", "target", "expected"),
    [(0.11, 0.05, True), (0.11, 0.07, False), (0.1, math.inf, True), (math.inf, 0.05, False)],
)
def test_a_model_stops_once_it_cannot_hope_to_beat_its_target(before, target, expected):
    stop = Stop(3, flat=1e-3, horizon=4, target=target)
    assert stop.is_flat(*np.array([[0.1], [before]])) == expected


def test_sweeps_cost_as_the_array_codes_once_the_kernel_has_handed_over(compiled, monkeypatch):
    """Some of these stall just short of an exact fit, where the kernel no longer sweeps."""
    made, step = [], Descent._step

    def counted(*arguments, **options):
        made.append(1)
        assert len(made) < 3000
        step(*arguments, **options)

    monkeypatch.setattr(Descent, "_step", counted)
    for seed in range(4):
        made.clear()
        matrix = planted((8, 2), 1, 1e-6, seed, "positive")[0].astype(np.float32)
        weights = np.random.default_rng(seed).random(matrix.shape)
        assert MRCPD(2, mask=weights).fit(matrix).report_.error < 1e-5
