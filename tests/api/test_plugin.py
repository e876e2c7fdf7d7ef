import subprocess
import sys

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
