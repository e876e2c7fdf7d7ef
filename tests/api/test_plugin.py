import pickle
import subprocess
import sys
import threading
from concurrent.futures import ThreadPoolExecutor

import pytest
import tensorly as tl
from helpers import RANK, error, planted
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
