"""Each parameter of `parafac` does here what it does there."""

import inspect

import numpy as np
import pytest
import tensorly as tl
from helpers import RANK, SHAPE, dense, draw_factors, error, hide, host, on_backend, planted
from numpy.testing import assert_allclose, assert_array_equal
from tensorly.decomposition import CP, parafac

from tensorly_mrcpd import MRCPD, mrcpd

NOISY = planted(noise=0.1)[0]
UNSTRUCTURED = np.random.default_rng(0).standard_normal(SHAPE)


def rough_start(seed=5, weights=None):
    return on_backend(draw_factors(seed=seed), weights)


@pytest.mark.parametrize(("ours", "theirs"), [(mrcpd, parafac), (MRCPD, CP)])
def test_names_order_and_defaults_are_tensorlys(ours, theirs):
    def positional(function):
        parameters = inspect.signature(function).parameters.values()
        return [(p.name, p.default) for p in parameters if p.kind is p.POSITIONAL_OR_KEYWORD]

    expected = [(name, "auto" if name == "tol" else value) for name, value in positional(theirs)]
    assert positional(ours) == expected


def test_the_class_has_the_functions_parameters_and_result():
    ours = {p.name: p.default for p in inspect.signature(mrcpd).parameters.values()}
    theirs = {p.name: p.default for p in inspect.signature(MRCPD).parameters.values()}
    assert {"tensor": ours["tensor"], "return_errors": False, **theirs} == ours
    options = {"init": "random", "random_state": 3, "l2_reg": 0.1, "solver": "hals"}
    estimator = MRCPD(RANK, **options)
    model, errors = mrcpd(NOISY, RANK, return_errors=True, **options)
    assert estimator.fit_transform(NOISY) is estimator.decomposition_
    assert_array_equal(dense(estimator.decomposition_), dense(model))
    assert estimator.errors_ == errors


def test_errors_are_those_of_sweeps_over_the_tensor(backend):
    seen = []
    model, errors = mrcpd(
        tl.tensor(NOISY),
        RANK,
        return_errors=True,
        callback=lambda cp, value: seen.append((error(NOISY, cp), float(value))),
    )
    true, reported = zip(*seen, strict=True)
    assert len(errors) >= 2
    assert_allclose(reported, true, rtol=1e-10)
    assert [float(value) for value in errors] == list(reported[1:])
    assert true[-1] == error(NOISY, model)
    assert_array_equal(host(model.weights), 1)


@pytest.mark.parametrize("tol", [0, None])
@pytest.mark.parametrize("linesearch", [False, True])
@pytest.mark.parametrize("tensor", [UNSTRUCTURED, planted()[0]], ids=["noise", "exact"])
def test_no_tolerance_runs_every_sweep(tensor, tol, linesearch):
    calls = []
    options = {"tol": tol, "linesearch": linesearch, "callback": lambda *args: calls.append(args)}
    errors = mrcpd(tensor, RANK, 17, return_errors=True, **options)[1]
    assert (len(errors), len(calls)) == (17, 18)
    assert np.all(np.diff(errors) < 1e-14)


@pytest.mark.parametrize("criterion", ["abs_rec_error", "rec_error"])
@pytest.mark.parametrize("tol", [1e-3, 1e-7])
def test_a_numeric_tolerance_stops_at_the_first_small_change(tol, criterion):
    options = {"init": rough_start(), "cvg_criterion": criterion, "return_errors": True}
    gains = -np.diff(mrcpd(UNSTRUCTURED, RANK, 1000, tol=tol, **options)[1])
    assert gains[-1] < tol <= gains[:-1].min()


def test_the_signed_criterion_stops_when_the_error_rises():
    # From the unpenalised optimum, a penalty raises the error sweep after sweep.
    options = {"init": mrcpd(NOISY, RANK), "l2_reg": 30, "tol": 1e-9, "return_errors": True}
    assert len(mrcpd(NOISY, RANK, cvg_criterion="rec_error", **options)[1]) == 2
    assert len(mrcpd(NOISY, RANK, cvg_criterion="abs_rec_error", **options)[1]) > 2


def test_line_search_changes_the_path_from_the_seventh_sweep():
    options = {"init": rough_start(), "tol": 0, "return_errors": True}
    plain, searched = (mrcpd(UNSTRUCTURED, RANK, 9, linesearch=x, **options)[1] for x in (0, 1))
    assert plain[:6] == searched[:6]
    assert searched[6] < plain[6]


def test_no_sweeps_return_the_start(backend):
    init = rough_start(weights=np.array([2.0, -1.0, 0.5]))
    model, errors = mrcpd(tl.tensor(NOISY), RANK, 0, init, return_errors=True)
    assert errors == []
    assert_allclose(dense(model), dense(init), atol=1e-12)
    assert error(NOISY, mrcpd(tl.tensor(NOISY), RANK, n_iter_max=0)) < 0.11


@pytest.mark.parametrize("l2_reg", [0, 5.0])
@pytest.mark.parametrize("kind", ["normal", "complex"])
@pytest.mark.parametrize("order", ["C", "F"])
def test_the_first_sweeps_from_a_warm_start_are_parafacs(l2_reg, kind, order):
    tensor = np.asarray(100 * planted(noise=0.1, kind=kind)[0], order=order)
    # TensorLy 0.9 mishandles a start's weights: it gives every component their mean.
    weights = None if tl.__version__.startswith("0.9.") else np.array([2.0, 3.0, 4.0])
    init = on_backend(draw_factors(seed=5, kind=kind), weights)
    ours, theirs = (f(tensor, RANK, 2, init, tol=0, l2_reg=l2_reg) for f in (mrcpd, parafac))
    for found, expected in zip(ours.factors, theirs.factors, strict=True):
        assert_allclose(found, expected, rtol=1e-7)


@pytest.mark.filterwarnings("ignore::RuntimeWarning")
def test_a_warm_start_that_overflows_is_an_error():
    with pytest.raises(FloatingPointError, match="init"):
        mrcpd(NOISY, RANK, init=(None, [1e150 * factor for factor in draw_factors()]))


def test_the_penalised_objective_is_no_worse_than_parafacs():
    def objective(model):
        penalty = sum(np.sum(factor**2) for factor in model.factors)
        return np.sum((NOISY - dense(model)) ** 2) + 10 * penalty

    model = mrcpd(NOISY, RANK, l2_reg=10)
    assert objective(model) <= 1.001 * objective(parafac(NOISY, RANK, l2_reg=10))
    assert objective(model) < 0.999 * objective(mrcpd(NOISY, RANK))


@pytest.mark.parametrize("fixed", [[0], [3], [-1], [1, 2], [0, 1], [2, 3], [0, 1, 2, 3]])
def test_fixed_factors_come_back_unchanged(backend, fixed):
    init = rough_start(weights=np.array([2.0, 3.0, 4.0]))
    before = dense(init)
    model = mrcpd(tl.tensor(NOISY), RANK, init=init, fixed_modes=fixed)
    for mode in fixed:
        assert_array_equal(host(model.factors[mode]), host(init.factors[mode]))
        assert model.factors[mode] is not init.factors[mode]
    assert_array_equal(dense(init), before)
    if len(fixed) == len(SHAPE):
        assert_array_equal(dense(model), before)
    else:
        assert error(NOISY, model) < error(NOISY, init)


def test_fixed_modes_without_a_warm_start_keep_the_searched_start():
    start, model = (mrcpd(NOISY, RANK, n, fixed_modes=[1], tol=0) for n in (0, 5))
    assert_array_equal(model.factors[1], start.factors[1])
    assert error(NOISY, model) < error(NOISY, start)


def test_new_samples_get_scores_from_fixed_loadings():
    tensor, factors = planted()
    model = mrcpd(tensor[:4], RANK, init=on_backend(factors), fixed_modes=[1, 2, 3])
    assert_allclose(model.factors[0], factors[0][:4], atol=1e-10)


@pytest.mark.parametrize("answer", [True, np.True_])
def test_a_callback_stops_the_fit_with_unit_columns(backend, answer):
    options = {"tol": 0, "normalize_factors": True, "return_errors": True}
    model, errors = mrcpd(tl.tensor(NOISY), RANK, callback=lambda *_: answer, **options)
    assert len(errors) == 1
    assert error(NOISY, model) == pytest.approx(float(errors[0]))
    for factor in model.factors:
        assert_allclose(np.linalg.norm(host(factor), axis=0), 1)


def test_a_callback_may_answer_with_the_backends_own_boolean(backend):
    options = {"tol": 0, "return_errors": True, "callback": lambda _, value: value < 1}
    assert len(mrcpd(tl.tensor(NOISY), RANK, **options)[1]) == 1


def test_a_callback_cannot_spoil_the_fit_or_stop_it_by_accident():
    def spoil(model, _):
        model.factors[0][:] = 0
        return 1

    model, errors = mrcpd(NOISY, RANK, 4, tol=0, callback=spoil, return_errors=True)
    assert len(errors) == 4
    assert error(NOISY, model) < 0.1


@pytest.mark.parametrize(("sparsity", "count"), [(5, 5), (0.01, 16), (1e-9, 0)])
def test_sparsity_sets_the_largest_residuals_apart(backend, sparsity, count):
    (model, sparse), errors = mrcpd(tl.tensor(NOISY), RANK, sparsity=sparsity, return_errors=True)
    residual, sparse = NOISY - dense(model), host(sparse)
    assert np.count_nonzero(sparse) == count
    assert_allclose(
        np.sort(np.abs(sparse[sparse != 0])), np.sort(np.abs(residual), None)[::-1][:count][::-1]
    )
    assert float(errors[-1]) == pytest.approx(
        np.linalg.norm(residual - sparse) / np.linalg.norm(NOISY)
    )


def test_the_sparse_component_ignores_hidden_entries():
    mask = hide(SHAPE, 0.2)
    sparse = mrcpd(np.where(mask, NOISY, np.nan), RANK, mask=mask, sparsity=9)[1]
    assert np.count_nonzero(sparse[mask]) == np.count_nonzero(sparse) == 9


@pytest.mark.parametrize("orthogonalise", [True, 3])
def test_orthogonalising_follows_parafac(orthogonalise):
    options = {"n_iter_max": orthogonalise + 2, "tol": 0, "orthogonalise": orthogonalise}
    ours, theirs = (f(NOISY, RANK, init=rough_start(), **options) for f in (mrcpd, parafac))
    assert_allclose(dense(ours), dense(theirs), atol=1e-7)


@pytest.mark.parametrize("svd", ["symeig_svd", "randomized_svd"])
@pytest.mark.parametrize("kind", ["normal", "complex"])
def test_each_svd_gives_a_good_fit(svd, kind):
    tensor = planted(kind=kind)[0]
    assert error(tensor, mrcpd(tensor, RANK, svd=svd)) < 1e-12


def test_a_callable_svd_is_called():
    calls = []

    def svd(matrix, n_eigenvecs, **_):
        calls.append(n_eigenvecs)
        return tl.truncated_svd(matrix, n_eigenvecs)

    assert error(NOISY, mrcpd(NOISY, RANK, svd=svd)) < 0.1
    assert calls[:3] == [RANK] * 3


@pytest.mark.parametrize("seed", [int, np.int64, np.random.RandomState, np.random.default_rng])
@pytest.mark.parametrize("init", ["svd", "random"])
def test_seeds_repeat_and_leave_the_global_state_alone(seed, init):
    state = np.random.get_bit_generator().state["state"]
    first, again, other = (
        mrcpd(UNSTRUCTURED, RANK, init=init, random_state=seed(n)).factors[0] for n in (1, 1, 2)
    )
    assert_array_equal(first, again)
    assert not np.array_equal(first, other)
    np.testing.assert_equal(np.random.get_bit_generator().state["state"], state)


def test_without_a_seed_only_a_random_start_varies():
    assert_array_equal(dense(mrcpd(NOISY, RANK)), dense(mrcpd(NOISY, RANK)))
    assert not np.array_equal(*(dense(mrcpd(NOISY, RANK, init="random")) for _ in range(2)))


@pytest.mark.parametrize("rank", [0.05, np.float32(0.05), "same", np.int32(2)])
def test_rank_is_read_as_tensorly_reads_it(rank):
    expected = tl.validate_cp_rank((4, 5, 5, 3), rank.item() if hasattr(rank, "item") else rank)
    assert mrcpd(NOISY[:4, :5, :, :3], rank, 1).rank == expected


@pytest.mark.parametrize(
    ("verbose", "expected"),
    [(0, []), (1, ["compress", "sweep 2"]), (2, ["compress", "sweep 2", "pass 1"])],
)
def test_verbosity(capsys, verbose, expected):
    mrcpd(NOISY, RANK, verbose=verbose)
    printed = capsys.readouterr()
    assert [word for word in ("compress", "sweep 2", "pass 1") if word in printed.out] == expected
    assert bool(printed.out + printed.err) == bool(verbose)


def test_progress_shows_stages_passes_and_sweeps(capsys):
    passes = MRCPD(RANK, progress=True).fit(NOISY).report_.passes
    shown = capsys.readouterr().err
    for word in ("compress", "refine", f"{passes} passes", "sweep 2"):
        assert word in shown


def test_numpys_global_seed_repeats_a_random_start():
    found = []
    for _ in range(2):
        np.random.seed(0)  # noqa: NPY002
        found.append(dense(mrcpd(UNSTRUCTURED, RANK, init="random")))
    assert_array_equal(*found)


def test_a_number_may_be_an_array_without_modes(backend):
    numbers = {
        "rank": 2,
        "n_iter_max": 5,
        "tol": 1e-6,
        "l2_reg": 0.5,
        "random_state": 1,
        "sparsity": 0.25,
    }
    arrays = {name: tl.tensor(np.array(value)) for name, value in numbers.items()}
    for found, expected in zip(mrcpd(NOISY, **arrays), mrcpd(NOISY, **numbers), strict=True):
        assert_array_equal(
            *(dense(x) if hasattr(x, "factors") else host(x) for x in (found, expected))
        )


def test_an_svd_is_checked_only_if_it_is_used():
    for init in ("random", rough_start()):
        assert mrcpd(NOISY, RANK, 1, init, svd="numpy_svd").rank == RANK
    with pytest.raises(ValueError, match="numpy_svd"):
        mrcpd(NOISY, RANK, svd="numpy_svd")


def test_too_many_starts_are_refused_and_many_run_in_batches():
    with pytest.raises(ValueError, match="n_starts may be at most 10000"):
        mrcpd(NOISY, RANK, n_starts=10**9)
    stages = MRCPD(RANK, n_starts=20).fit(NOISY).report_.stages
    assert [stage.name for stage in stages].count("search") == 4
