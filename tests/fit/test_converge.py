"""`converge` is a function, and compiled sweeps call a model settled only if it is."""

import numpy as np
import pytest
from helpers import hide, planted
from numpy.testing import assert_array_equal
from tensorly import datasets

from tensorly_mrcpd import MRCPD, mrcpd
from tensorly_mrcpd._base.models import batch_of, largest_change
from tensorly_mrcpd._base.monitor import Monitor
from tensorly_mrcpd._data.inputs.source import as_source
from tensorly_mrcpd._fit.budget import Budget
from tensorly_mrcpd._fit.converge import converge, on_core
from tensorly_mrcpd._fit.estimate import Estimate, Ridge
from tensorly_mrcpd._fit.problem import DEFAULTS, Problem, Schedule
from tensorly_mrcpd._fit.subspace import Corrections
from tensorly_mrcpd._fit.task import Task
from tensorly_mrcpd._solvers.als import Sweeper
from tensorly_mrcpd._solvers.descent import Descent
from tensorly_mrcpd._solvers.kernel import Stop
from tensorly_mrcpd._solvers.updates import Rules

PINES = datasets.load_indian_pines().tensor[::3, ::3, ::4]


def problem_and_start(mask=None, rank=4):
    rng = np.random.default_rng(0)
    problem = Problem.of(as_source(PINES, mask), rank, Rules.free(3), rng, Monitor())
    return problem, [rng.random((rank, size)) / size**0.5 for size in PINES.shape]


def minimum(problem, model, schedule=DEFAULTS.hidden, budget=np.inf):
    return converge(Task(problem, problem.data, problem.rules, schedule, Budget(budget)), model)


def test_the_same_arguments_give_the_same_minimum_and_stay_as_they_were(either_code):
    problem, start = problem_and_start()
    model, kept = Estimate(start, Ridge(1)), [factor.copy() for factor in start]
    first, second = minimum(problem, model), minimum(problem, model)
    assert (first.reason, first.error, first.ridge) == ("settled", second.error, second.ridge)
    for found, expected in zip(first.factors + start, second.factors + kept, strict=True):
        assert_array_equal(found, expected)


def test_the_schedule_and_the_budget_each_end_it(either_code):
    problem, start = problem_and_start()
    model = Estimate(start, Ridge(1))
    assert minimum(problem, model, Schedule(settles=False).hidden).reason == "out of reach"
    assert minimum(problem, model, budget=1).reason == "limit"
    counted = Schedule(5, tol=0)
    end = minimum(problem, model._replace(errors=(0.9, 0.8)), counted)
    assert (end.reason, len(end.errors), end.errors[:2]) == ("limit", 5, (0.9, 0.8))


@pytest.mark.parametrize("rank", [3, 5, 8])
@pytest.mark.parametrize("kind", ["plain", "masked", "nonnegative"])
def test_a_model_at_rest_is_within_a_hundredth_of_where_newton_steps_take_it(
    compiled, monkeypatch, kind, rank
):
    options = {"masked": {"mask": hide(PINES.shape, 0.2)}, "nonnegative": {"constraint": kind}}
    fit = MRCPD(rank, 1000, **options.get(kind, {})).fit(PINES)
    assert fit.report_.reason == "settled"
    monkeypatch.setenv("MRCPD_COMPILED", "0")
    further = {"init": fit.decomposition_, "tol": 1e-13, "l2_reg": fit.report_.penalty}
    end = mrcpd(PINES, rank, 200, **further, **options.get(kind, {}))
    assert largest_change(*([f.T for f in one.factors] for one in (fit.decomposition_, end))) < 0.01


def test_a_distance_that_the_first_sweep_belies_is_not_believed(either_code):
    problem, start = problem_and_start()
    rested = minimum(problem, Estimate(start, Ridge(1)))
    # A component of half its size is mended in one sweep.
    shrunk = [rested.factors[0] * np.array([[0.5], [1], [1], [1]]), *rested.factors[1:]]
    one_sweep = Schedule(1, settles=False)
    ends = [
        minimum(problem, Estimate(factors, rested.ridge, distance=1e-3), one_sweep)
        for factors in (rested.factors, shrunk)
    ]
    assert [end.converged for end in ends] == [True, False]


def test_a_tight_tol_gets_more_digits_than_rest_does(compiled):
    rested, tight = (MRCPD(3, tol=tol).fit(PINES) for tol in ("auto", 1e-14))
    further = {"init": tight.decomposition_, "l2_reg": tight.report_.penalty, "tol": 0}
    end = [factor.T for factor in mrcpd(PINES, 3, 20, **further).factors]
    far, near = (
        largest_change([f.T for f in fit.decomposition_.factors], end) for fit in (rested, tight)
    )
    assert near < min(1e-6, far / 10)


@pytest.mark.parametrize("rank", [3, 6])
def test_cheap_sweeps_do_not_use_up_the_iterations_of_a_warm_start(compiled, monkeypatch, rank):
    options = {"init": (None, [f.T for f in problem_and_start(rank=rank)[1]]), "l2_reg": 1e3}
    quick = MRCPD(rank, **options).fit(PINES).report_
    monkeypatch.setenv("MRCPD_COMPILED", "0")
    plain = MRCPD(rank, **options).fit(PINES).report_
    assert (quick.reason, plain.reason) == ("settled", "settled")
    assert len(quick.sweep_errors) < 1.5 * len(plain.sweep_errors)


@pytest.mark.parametrize("noise", [1e-3, 1e-4, 1e-6])
def test_nearly_exact_data_are_not_left_at_rest_above_their_noise(compiled, noise):
    tensor = planted((20, 21, 22), 4, noise, kind="positive")[0]
    report = MRCPD(4, mask=hide(tensor.shape, 0.3)).fit(tensor).report_
    assert report.converged
    assert report.error < noise


@pytest.mark.parametrize("mask", [None, hide(PINES.shape, 0.2)])
def test_a_correction_between_runs_gains_more_than_fifty_sweeps(compiled, mask):
    problem, start = problem_and_start(mask)
    rules = problem.rules.under(1e-5)
    plain, helped = (Descent(Sweeper(problem.data, 4, rules), batch_of(start)) for _ in range(2))
    plain.run(Stop(70))
    corrections = Corrections(Task.of(problem, rules, DEFAULTS.hidden), helped, on_core)
    for _ in range(2):
        corrections.take(Stop(10))
    corrections.propose(Ridge())
    corrections.take(Stop(3))
    assert helped.objective < plain.objective
