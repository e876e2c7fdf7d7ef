import pickle
import subprocess
import sys
import threading
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
import tensorly as tl
from helpers import RANK, compose, draw_factors, error, hide, planted
from tensorly.decomposition import CP, parafac

import tensorly_mrcpd
from tensorly_mrcpd import MRCPD, decomposition, use_default_parafac, use_mrcpd


@pytest.fixture
def switched():
    use_mrcpd()
    yield
    use_default_parafac()


def test_importing_changes_nothing_and_needs_no_extras():
    script = (
        "import sys, tensorly as tl; before = dict(vars(tl.decomposition)); "
        "import tensorly_mrcpd; assert vars(tl.decomposition) == before; "
        "assert not hasattr(tl.tenalg, 'mode_reduce'); "
        "assert not {'matplotlib', 'dask', 'tqdm', 'torch', 'jax', 'xarray'} & set(sys.modules)"
    )
    subprocess.run([sys.executable, "-c", script], check=True)


def test_a_library_imported_after_the_switch_gets_mrcpd_without_recursion(switched):
    library = {}
    exec("from tensorly.decomposition import CP, parafac", library)
    assert (library["parafac"], library["CP"]) == (decomposition.parafac, decomposition.CP)
    tensor = planted()[0]
    assert error(tensor, library["CP"](RANK).fit_transform(tensor)) < 1e-13


def test_our_own_keywords_and_report_work_through_the_switch(switched):
    tensor = planted(kind="positive")[0]
    estimator = tl.decomposition.CP(RANK, constraint="nonnegative").fit(tensor)
    assert isinstance(estimator, MRCPD)
    assert estimator.report_.converged
    assert error(tensor, tl.decomposition.parafac(tensor, RANK, tol="auto", n_starts=2)) < 1e-13


def test_a_block_switches_all_six_and_puts_back_what_it_found():
    def switched_names():
        return [
            n
            for n in decomposition.__all__
            if getattr(tl.decomposition, n) is getattr(decomposition, n)
        ]

    with use_mrcpd():
        with use_mrcpd():
            pass
        assert len(switched_names()) == 6
    with pytest.raises(KeyError), use_mrcpd():
        raise KeyError
    assert not switched_names()


@pytest.mark.parametrize("is_switched_first", [False, True])
def test_sparse_tensors_go_to_tensorly(is_switched_first):
    pytest.importorskip("sparse")
    steps = ["import tensorly.contrib.sparse.decomposition as d", "tensorly_mrcpd.use_mrcpd()"]
    script = [
        "import numpy as np, sparse, tensorly_mrcpd",
        *steps[:: -1 if is_switched_first else 1],
        "x = sparse.COO(np.ones((3, 4, 5)))",
        "model = d.parafac(x, 1, 0, init='random')",
        "assert isinstance(model.factors[0], sparse.COO)",
    ]
    subprocess.run([sys.executable, "-c", "\n".join(script)], check=True)


@pytest.mark.parametrize("tenalg_backend", ["einsum", "core"])
def test_tenalg_dispatches_to_the_new_functions(switched, tenalg_backend):
    tensor = planted()[0]
    # TensorLy 0.9 cannot leave a tenalg.backend_context.
    tl.tenalg.set_backend(tenalg_backend)
    try:
        assert tl.tenalg.mode_reduce(tensor, 2).shape == (42, 40)
        assert len(tl.tenalg.khatri_rao_projection(tensor.reshape(42, 40), (6, 7))) == 2
        assert error(tensor, tl.decomposition.parafac(tensor, RANK)) < 1e-13
    finally:
        tl.tenalg.set_backend("core")


def test_switching_back_restores_everything_however_often_it_is_called():
    for switch in (
        use_default_parafac,
        use_mrcpd,
        use_mrcpd,
        use_default_parafac,
        use_default_parafac,
    ):
        switch()
    assert (tl.decomposition.parafac, tl.decomposition.CP) == (parafac, CP)
    assert not hasattr(tl.tenalg, "mode_reduce")


def test_every_public_name_has_a_docstring_with_an_example():
    for module in (tensorly_mrcpd, decomposition, tensorly_mrcpd.diagnostics, tensorly_mrcpd.plot):
        for name in set(module.__all__) - {"decomposition", "diagnostics"}:
            assert "Examples\n" in getattr(module, name).__doc__, name


def test_under_the_switch_an_mrcpd_is_still_a_cp():
    with use_mrcpd():

        class Own(tl.decomposition.CP):
            pass

        assert isinstance(MRCPD(2), tl.decomposition.CP)
        assert isinstance(Own(2), tl.decomposition.CP)
        assert not isinstance(MRCPD(2), Own)


def test_a_block_in_one_thread_outlasts_the_end_of_anothers():
    has_entered, may_leave = threading.Event(), threading.Event()

    def hold():
        with use_mrcpd():
            has_entered.set()
            may_leave.wait()

    (thread := threading.Thread(target=hold)).start()
    has_entered.wait()
    with use_mrcpd():
        may_leave.set()
        thread.join()
        assert tl.decomposition.parafac is decomposition.parafac
    assert tl.decomposition.parafac is parafac


def test_threads_may_switch_at_once():
    def toggle(_):
        for _ in range(3000):
            with use_mrcpd():
                assert tl.decomposition.CP is decomposition.CP

    interval = sys.getswitchinterval()
    sys.setswitchinterval(1e-6)
    try:
        with ThreadPoolExecutor(4) as pool:
            list(pool.map(toggle, range(4)))
    finally:
        sys.setswitchinterval(interval)
    assert (tl.decomposition.parafac, tl.decomposition.CP) == (parafac, CP)


def test_a_negative_tolerance_runs_every_sweep_as_in_tensorly():
    tensor = planted(noise=0.1, kind="positive")[0]
    for solver in (decomposition.parafac, decomposition.non_negative_parafac):
        assert len(solver(tensor, 2, 9, tol=-1, return_errors=True)[1]) == 9
    assert len(decomposition.CP(2, 9, tol=-1).fit(tensor).errors_) == 9


def test_sparsity_coefficients_by_mode_are_read_by_value():
    tensor = planted(kind="positive")[0]
    by_key, by_place = (
        decomposition.non_negative_parafac_hals(tensor, 2, sparsity_coefficients=one)
        for one in ({3: 0.0, 2: 0.0, 1: 0.01, 0: 0.0}, [0.0, 0.01, 0.0, 0.0])
    )
    assert error(tensor, by_key) == error(tensor, by_place)


@pytest.mark.parametrize("kind", [decomposition.CP_NN, decomposition.CP_NN_HALS, decomposition.CP])
def test_an_estimator_fits_the_same_after_a_pickle(kind):
    tensor = planted(noise=0.5, kind="positive")[0]
    assert pickle.loads(pickle.dumps(kind(3))).fit(tensor).errors_ == kind(3).fit(tensor).errors_


def test_a_jax_gradient_for_any_argument_survives_the_switch(jax):
    import jax

    def slope(solver):
        options = {"n_iter_max": 1, "tol": 0, "init": "random", "random_state": 0}
        tensor = tl.tensor(planted((3, 4, 5), 2)[0])
        return jax.grad(lambda x: solver(tensor, 2, l2_reg=x, **options).factors[0].sum())(0.1)

    assert slope(decomposition.parafac) == slope(parafac) != 0


SIX = {
    "parafac": lambda x, **given: tl.decomposition.parafac(x, 2, **given),
    "nonnegative": lambda x, **given: tl.decomposition.non_negative_parafac(x, 2, **given),
    "hals": lambda x, **given: tl.decomposition.non_negative_parafac_hals(x, 2, **given),
    "CP": lambda x, **given: tl.decomposition.CP(2, **given).fit_transform(x),
    "CP_NN": lambda x, **given: tl.decomposition.CP_NN(2, **given).fit_transform(x),
    "CP_NN_HALS": lambda x, **given: tl.decomposition.CP_NN_HALS(2, **given).fit_transform(x),
}


def n_sweeps(call, **given):
    seen = []
    with use_mrcpd(tol=0, callback=lambda *_: seen.append(1)):
        call(planted(noise=0.1, kind="positive")[0], **given)
    return len(seen) - 1


@pytest.mark.parametrize("name", SIX)
def test_the_switchs_options_are_defaults_that_a_call_can_override(name):
    with use_mrcpd(n_iter_max=7):
        assert (n_sweeps(SIX[name]), n_sweeps(SIX[name], n_iter_max=4)) == (7, 4)
    assert n_sweeps(SIX[name]) == 100


def test_a_later_call_replaces_the_options_and_mrcpd_itself_has_none(switched):
    use_mrcpd(n_iter_max=7)
    assert n_sweeps(SIX["parafac"]) == 7
    assert n_sweeps(lambda x: MRCPD(2).fit(x)) == -1
    use_mrcpd()
    assert n_sweeps(SIX["parafac"]) == 100


def test_a_worker_thread_takes_the_options_unless_it_has_its_own():
    def count():
        return len(tl.decomposition.parafac(planted(noise=0.1)[0], 2, return_errors=True)[1])

    with ThreadPoolExecutor(1) as pool, use_mrcpd(n_iter_max=5, tol=0):
        assert pool.submit(count).result() == 5
        block = pool.submit(use_mrcpd, n_iter_max=3, tol=0).result()
        assert (pool.submit(count).result(), count()) == (3, 5)
        block.__exit__()


@pytest.mark.parametrize(
    ("options", "kind"),
    [({"n_start": 1}, TypeError), ({"mask": "finite"}, TypeError), ({"n_starts": 0}, ValueError)],
)
def test_a_bad_option_is_refused_before_anything_is_switched(options, kind):
    with pytest.raises(kind, match=next(iter(options))):
        use_mrcpd(**options)
    assert tl.decomposition.parafac is parafac


@pytest.mark.parametrize("name", ["parafac", "nonnegative"])
@pytest.mark.parametrize("hidden", [0, 0.2])
def test_with_one_start_the_seeds_show_a_second_minimum_again(name, hidden):
    """Three components on separate blocks, of which two are fitted."""
    blocks = [np.kron(np.eye(3), factor) for factor in draw_factors((4, 5, 3), 1, kind="positive")]
    tensor = compose([f / np.linalg.norm(f, axis=0) for f in blocks], np.array([1, 0.9, 0.8]))
    given = {"init": "random", "mask": 1.0 * hide(tensor.shape, hidden)}

    def n_poor(**options):
        with use_mrcpd(**options):
            models = [SIX[name](tensor, random_state=seed, **given) for seed in range(16)]
        errors = np.array([error(tensor, model, given["mask"]) for model in models])
        return (errors > 1.01 * errors.min()).sum()

    assert n_poor() <= 1 < 4 <= n_poor(n_starts=1)
