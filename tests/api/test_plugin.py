import subprocess
import sys

import pytest
import tensorly as tl
from helpers import RANK, error, planted
from tensorly.decomposition import CP, parafac

import tensorly_mrcpd
from tensorly_mrcpd import MRCPD, mrcpd, use_default_parafac, use_mrcpd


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
    assert (library["parafac"], library["CP"]) == (mrcpd, MRCPD)
    tensor = planted()[0]
    assert error(tensor, library["CP"](RANK).fit_transform(tensor)) < 1e-13


@pytest.mark.parametrize("tenalg_backend", ["einsum", "core"])
def test_tenalg_dispatches_to_the_new_functions(switched, tenalg_backend):
    tensor = planted()[0]
    with tl.tenalg.backend_context(tenalg_backend):
        assert tl.tenalg.mode_reduce(tensor, 2).shape == (42, 40)
        assert len(tl.tenalg.khatri_rao_projection(tensor.reshape(42, 40), (6, 7))) == 2
        assert error(tensor, tl.decomposition.parafac(tensor, RANK)) < 1e-13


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
    for module in (tensorly_mrcpd, tensorly_mrcpd.diagnostics, tensorly_mrcpd.plot):
        for name in set(module.__all__) - {"diagnostics"}:
            assert "Examples\n" in getattr(module, name).__doc__, name
