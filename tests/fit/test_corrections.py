"""A fit that converges on cores reads the tensor seldom, and ends where one on the tensor does."""

import numpy as np
import pytest
import tensorly as tl
from helpers import add_noise, compose, congruence, draw_factors, error, hide, host, planted
from tensorly import datasets

from tensorly_mrcpd import MRCPD, mrcpd, sweep_ranks
from tensorly_mrcpd._fit import converge, search, subspace

PINES = np.ascontiguousarray(datasets.load_indian_pines().tensor[::3, ::3, ::4])
SCATTERED, FIBRES = hide(PINES.shape, 0.2), hide((*PINES.shape[:2], 1), 0.2)


@pytest.fixture
def cores(as_large, monkeypatch):
    """Lets small tensors converge on corrected sketches, and lists those."""
    found, original = [], subspace.corrected_sketch

    def corrected_sketch(*arguments):
        found.append(original(*arguments))
        return found[-1]

    monkeypatch.setattr(converge, "cores_pay", lambda task, _: task.data is task.problem.data)
    monkeypatch.setattr(subspace, "corrected_sketch", corrected_sketch)
    return found


def too_many_components(kind="normal", shape=(24, 22, 20, 6)):
    """For a fit at rank 3: no gap in the spectrum, and a residual that is far from white."""
    weights = np.geomspace(1, 0.3, 12)
    return add_noise(compose(draw_factors(shape, 12, kind=kind), weights), 0.1)


def assert_stays(tensor, fit, **options):
    """Newton steps on the tensor itself, under the penalty that the report names."""
    model, penalty = fit.decomposition_, max(fit.report_.penalty, options.pop("l2_reg", 0))
    later = mrcpd(tensor, model.rank, 200, model, tol=1e-13, l2_reg=penalty, **options)
    assert fit.report_.reason == "settled"
    assert congruence(list(map(host, later.factors)), model.factors) > 0.9995


@pytest.mark.parametrize("rank", [3, 6])
@pytest.mark.parametrize(
    "options",
    [
        {},
        {"mask": SCATTERED},
        {"mask": FIBRES},
        {"mask": SCATTERED * np.linspace(0.5, 1, 50)},
        {"mask": SCATTERED, "l2_reg": 1e3},
        {"constraint": "nonnegative"},
        {"constraint": {0: "nonnegative"}},
    ],
    ids=["plain", "scattered", "fibres", "weights", "l2_reg", "nonnegative", "one nonnegative"],
)
def test_what_settles_on_cores_stays_on_the_tensor(cores, either_code, options, rank):
    fit = MRCPD(rank, 1000, **options).fit(PINES)
    assert cores
    assert not fit.report_.degenerate
    assert_stays(PINES, fit, **options)


@pytest.mark.parametrize("mask", [None, hide((24, 22, 20, 6), 0.2)], ids=["complete", "masked"])
@pytest.mark.parametrize("dtype", [np.float32, np.complex128])
def test_other_types_settle_too(cores, dtype, mask):
    tensor = too_many_components("complex" if dtype == np.complex128 else "normal")
    fit = MRCPD(3, mask=mask).fit(tensor.astype(dtype))
    assert cores
    assert_stays(tensor, fit, mask=mask)


@pytest.mark.parametrize("is_masked", [False, True])
def test_every_backend_and_placement_finds_the_same_model(
    cores, eager_backend, on_device, is_masked
):
    tensor = too_many_components(shape=(40, 14, 12, 6))
    mask = tl.tensor(1.0 * hide(tensor.shape, 0.2)) if is_masked else None
    fit = MRCPD(3, mask=mask).fit(tl.tensor(tensor))
    assert cores
    assert_stays(tl.tensor(tensor), fit, mask=mask)


def test_a_tensor_that_needs_the_ridge_is_read_as_seldom_from_a_file(tmp_path):
    tensor = np.ascontiguousarray(datasets.load_indian_pines().tensor[:, :, ::3])
    np.save(tmp_path / "x.npy", tensor)
    mapped = np.load(tmp_path / "x.npy", mmap_mode="r")
    in_memory, on_disk = (MRCPD(8).fit(one).report_ for one in (tensor, mapped))
    assert (in_memory.reason, in_memory.penalty > 0) == ("settled", True)
    assert on_disk.passes == in_memory.passes <= 25
    assert on_disk.error == pytest.approx(in_memory.error, rel=1e-6)


def test_dask_is_read_as_seldom(cores, array_code):
    array = pytest.importorskip("dask.array")
    tensor = too_many_components()
    whole, lazy = (MRCPD(3).fit(one).report_ for one in (tensor, array.from_array(tensor, 12)))
    assert cores
    assert (lazy.passes, lazy.error) == (whole.passes, pytest.approx(whole.error))


def test_a_callback_and_the_errors_speak_of_the_tensor_itself(cores):
    seen = []

    def callback(model, reported):
        seen.append((error(PINES, model, SCATTERED), reported))

    fit = MRCPD(5, 7, tol=0, mask=SCATTERED, callback=callback).fit(PINES)
    measured, reported = np.array(seen).T
    assert cores
    assert (len(fit.errors_), len(seen)) == (7, 8)
    assert list(reported[1:]) == pytest.approx(fit.errors_)
    assert fit.report_.error == pytest.approx(measured[-1], rel=1e-9)


@pytest.mark.parametrize("rank", [4, 6])
def test_the_ridge_is_the_lightest_that_the_tensor_allows(request, either_code, rank):
    expected = MRCPD(rank, 1000).fit(PINES).report_.penalty
    request.getfixturevalue("cores")
    assert MRCPD(rank, 1000).fit(PINES).report_.penalty == pytest.approx(expected, rel=0.1)


def test_the_cost_of_the_ridge_is_what_a_lighter_one_gains_on_the_tensor(cores):
    fit = MRCPD(4).fit(PINES)
    report = fit.report_
    lighter = mrcpd(PINES, 4, 500, fit.decomposition_, l2_reg=report.penalty / 1000)
    assert (
        error(PINES, lighter) * (1 - 1e-4)
        < report.error / (1 + report._penalty_cost)
        < report.error
    )


@pytest.mark.parametrize("options", [{}, {"constraint": {1: "nonnegative"}}])
def test_components_that_truly_cancel_keep_no_ridge(cores, monkeypatch, options):
    # White noise would end the fit before any correction.
    monkeypatch.setattr(search, "_noise_floor", lambda *_: 0.0)
    factors = draw_factors((20, 21, 22), kind="positive")
    for factor, sign in zip(factors, (1, 1, -1), strict=True):
        factor[:, 1] = sign * factor[:, 0] + 0.2 * factor[:, 1]
    tensor = add_noise(compose(factors), 3e-4)
    report = (fit := MRCPD(3, **options).fit(tensor)).report_
    assert cores
    assert (report.converged, report.degenerate, report.penalty) == (True, True, 0)
    assert congruence(factors, fit.decomposition_.factors) > 0.99


def test_a_rank_sweep_converges_on_cores_too(cores):
    sweep = sweep_ranks(PINES, [2, 3, 4], mask=SCATTERED)
    assert len(cores) >= 2
    alone = [MRCPD(rank, mask=SCATTERED).fit(PINES).report_.error for rank in sweep.ranks]
    assert sweep.errors == pytest.approx(alone, rel=0.01)


def test_a_diverging_fit_is_not_called_settled(cores, either_code):
    report = MRCPD(3, 1000, stabilize=False).fit(datasets.load_covid19_serology().tensor).report_
    assert cores
    assert report.reason == "diverging"


@pytest.mark.parametrize("seed", range(3))
def test_a_poor_imputation_does_not_end_an_exact_fit_early(cores, seed):
    tensor = planted((10, 11, 12, 9), 4, seed=seed, kind="complex")[0]
    assert error(tensor, mrcpd(tensor, 4, mask=hide(tensor.shape, 0.7, seed))) < 1e-12


def test_least_squares_keeps_no_ridge_where_its_minimum_is_sound(cores):
    assert MRCPD(3).fit(too_many_components()).report_.penalty == 0
    assert cores


def test_rows_are_solved_on_the_tensor_once_corrections_stall(cores, monkeypatch):
    monkeypatch.setattr(subspace.Corrections, "is_usable", property(lambda _: not cores))
    fit = MRCPD(5, mask=FIBRES).fit(PINES)
    assert cores
    assert_stays(PINES, fit, mask=FIBRES)


def test_a_core_that_misleads_costs_passes_but_not_the_answer(cores, monkeypatch):
    def reversed_gradients(compressed, bases, model, residuals, gain):
        wrong = {side: -30 * rows for side, rows in residuals.items()}
        return original(compressed, bases, model, wrong, gain)

    original = subspace.corrected_sketch
    monkeypatch.setattr(subspace, "corrected_sketch", reversed_gradients)
    fit = MRCPD(3, 1000).fit(tensor := too_many_components())
    assert cores
    assert_stays(tensor, fit)


@pytest.mark.parametrize("mask", [None, hide((24, 22, 20), 0.4)], ids=["complete", "masked"])
@pytest.mark.parametrize("rank", [3, 5])
def test_exact_data_get_all_their_digits(cores, rank, mask):
    tensor = planted((24, 22, 20), kind="positive")[0]
    assert error(tensor, mrcpd(tensor, rank, mask=mask), True if mask is None else mask) < 1e-10


@pytest.mark.parametrize(
    ("lengths", "distance"),
    [((0.1, 0.01, 0.001), 0.001), ((0.1, 0.08, 0.008), 0.032), ((0.001, 0.002), 0.018)],
)
def test_one_short_step_after_slow_ones_is_not_trusted(lengths, distance):
    assert subspace.rest_of_steps(lengths) == pytest.approx(distance)
