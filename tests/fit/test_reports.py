"""What the report, the plan and the rank sweep say, as values, as text and as HTML."""

import math

import numpy as np
import pytest
import tensorly as tl
import tlviz
import xarray as xr
from helpers import RANK, SHAPE, compose, draw_factors, error, hide, planted, words

from tensorly_mrcpd import MRCPD, plan_reduction, sweep_ranks
from tensorly_mrcpd._fit import starts

NOISY = planted(noise=0.05)[0]


def without_best_rank_two_fit():
    """A tensor of rank three that rank two approaches only by diverging."""
    first, second = np.eye(4)[:2]
    return compose(
        [np.column_stack([second if m == r else first for r in range(3)]) for m in range(3)]
    )


def test_the_report_records_the_fit(backend):
    estimator = MRCPD(RANK).fit(tl.tensor(NOISY))
    report = estimator.report_
    names = [name for name, _, _ in report.stages]
    assert names == ["compress", "plan", "reduce", "solve", "project", "search", "refine"]
    assert all(stage.seconds > 0 for stage in report.stages)
    assert report.stages[-1].error == report.error == report.sweep_errors[-1]
    assert report.error == pytest.approx(error(NOISY, estimator.decomposition_))
    assert (report.converged, report.unique, report.degenerate) == (True, True, False)
    assert "meets the Kruskal" in words(report.details)


def test_a_fit_that_was_cut_short_says_so():
    report = MRCPD(RANK, 2, (None, draw_factors(seed=9))).fit(NOISY).report_
    assert not report.converged
    assert report.reduced_error is None
    for shown in (words(report), report._repr_html_()):
        assert "did not converge" in shown
        assert "Raise n_iter_max" in shown


def test_a_three_way_solver_that_ran_out_of_iterations_says_so():
    assert MRCPD(RANK, refine=False).fit(NOISY).report_.converged
    options = {"refine": False, "init": "random", "random_state": 0}
    report = MRCPD(2, **options).fit(without_best_rank_two_fit()).report_
    assert not report.converged
    assert "solver did not converge" in words(report)


def test_a_degenerate_fit_says_so():
    report = MRCPD(2).fit(without_best_rank_two_fit()).report_
    assert report.degenerate
    assert "cancel each other" in words(report)
    assert "Try a lower rank" in report._repr_html_()


@pytest.mark.parametrize(
    ("tensor", "rank"), [(planted((3, 3, 3), 5)[0], 5), (planted()[0], 5), (NOISY[0, 0], 2)]
)
def test_a_model_that_may_not_be_unique_says_so(tensor, rank):
    report = MRCPD(rank).fit(tensor).report_
    assert not report.unique
    assert "may not be unique" in words(report)


def test_sampled_kruskal_ranks_are_not_passed_off_as_proof():
    report = MRCPD(12).fit(planted((8,) * 5, 12)[0]).report_
    assert "as far as a sample" in words(report.details)


@pytest.mark.parametrize(
    "make",
    [
        lambda x: plan_reduction(x, 2),
        lambda x: MRCPD(2).fit(x).report_,
        lambda x: sweep_ranks(x, [1]),
    ],
)
def test_labels_are_shown_and_escaped(make):
    shown = make(xr.DataArray(NOISY, dims=["<script>", "a&b", "time", "dose"]))
    assert "<script>" in str(shown)
    assert "<script>" not in shown._repr_html_()
    assert "&lt;script&gt;" in shown._repr_html_()
    assert "<table>" in shown._repr_html_()


def test_the_sweep_points_to_the_planted_rank(backend):
    sweep = sweep_ranks(tl.tensor(NOISY), [4, 1, 2, 3, 5])
    assert sweep.ranks == (1, 2, 3, 4, 5)
    assert np.all(np.diff(sweep.errors) < 0)
    assert sweep.errors == pytest.approx([error(NOISY, sweep.models[r]) for r in sweep.ranks])
    assert sweep.errors[1] > 0.1 > 0.05 > sweep.errors[2]
    assert sweep.core_consistency[2] > 99 > 80 > sweep.core_consistency[4]
    assert sweep.agreement[2] > 0.999 > 0.9 > sweep.agreement[4]
    assert "5, the starts disagree" in words(sweep)


def test_the_sweep_runs_on_jax(jax):
    assert sweep_ranks(tl.tensor(NOISY), [RANK], n_starts=1).core_consistency[0] > 99


def test_the_sweep_compresses_once_for_the_path_and_once_for_the_advised_fit(monkeypatch):
    ranks, original = [], starts.compress

    def spy(data, rank, rng):
        if data.shape == SHAPE and not data.source.has_mask:
            ranks.append(rank)
        return original(data, rank, rng)

    monkeypatch.setattr(starts, "compress", spy)
    sweep = sweep_ranks(NOISY, range(1, 5), n_starts=2)
    assert ranks == [4, sweep.best_rank]


def test_the_sweep_flags_degeneracy():
    sweep = sweep_ranks(without_best_rank_two_fit(), [1, 2])
    assert sweep.degenerate == (False, True)
    assert "At rank 2, the model is degenerate" in words(sweep)


def test_the_sweep_takes_masks_and_constraints():
    tensor, mask = planted(noise=0.02, kind="positive")[0], hide(SHAPE, 0.3)
    sweep = sweep_ranks(tensor * mask, [2, 3], n_starts=1, mask=mask, constraint="nonnegative")
    assert error(tensor, sweep.models[3]) < 0.025
    assert min(factor.min() for factor in sweep.models[2].factors) >= 0
    assert all(map(math.isnan, sweep.agreement))


@pytest.mark.parametrize("ranks", [[], 3, [0], [1.5]])
def test_bad_ranks_are_refused(ranks):
    with pytest.raises(ValueError, match="ranks"):
        sweep_ranks(NOISY, ranks)


def test_tlviz_takes_our_models_and_agrees_on_core_consistency():
    tensor, factors = planted((9, 10, 11), noise=0.3)
    sweep = sweep_ranks(tensor, [3, 4])
    theirs = [tlviz.model_evaluation.core_consistency(sweep.models[r], tensor) for r in (3, 4)]
    assert sweep.core_consistency == pytest.approx(theirs, rel=1e-6)
    model = MRCPD(3).fit_transform(tensor)
    assert tlviz.factor_tools.factor_match_score(model, (np.ones(3), factors)) > 0.9
    labelled = tlviz.postprocessing.postprocess(
        model,
        xr.DataArray(
            tensor, dict(zip("abc", map(np.arange, tensor.shape), strict=True)), list("abc")
        ),
    )
    assert labelled[1][0].index.name == "a"
