import dask
import dask.array as da
import numpy as np
import pytest
import xarray as xr
from distributed import Client, LocalCluster
from helpers import RANK, congruence, dense, hide, planted
from numpy.testing import assert_allclose, assert_array_equal

from tensorly_mrcpd import MRCPD, estimate_rank, extract_factor, mrcpd

SHAPE = (13, 14, 11, 12)
TENSOR, FACTORS = planted(SHAPE, noise=0.05, kind="positive")
MASK = hide(SHAPE, 0.2)
EVEN, UNEVEN = (7, 7, 11, 6), ((1, 9, 0, 3), (14,), (10, 1), (5, 7))


def assert_same_fit(chunks, **options):
    found = mrcpd(da.from_array(TENSOR, chunks), RANK, **options)
    assert isinstance(found.factors[0], np.ndarray)
    assert_allclose(dense(found), dense(mrcpd(TENSOR, RANK, **options)), atol=1e-8)


@pytest.fixture
def client():
    options = {"host": "127.0.0.1", "dashboard_address": None, "threads_per_worker": 1}
    with LocalCluster(n_workers=2, **options) as cluster, Client(cluster) as client:
        yield client


@pytest.mark.parametrize("chunks", [EVEN, UNEVEN, SHAPE])
def test_threads_give_the_fit_in_memory(chunks):
    assert_same_fit(chunks)


@pytest.mark.parametrize(
    "options",
    [
        {"constraint": "nonnegative"},
        {"refine": False, "compression": "fibers", "n_starts": 2},
        {"init": (None, FACTORS), "fixed_modes": [1]},
    ],
)
def test_options_work_on_blocks(options):
    assert_same_fit(UNEVEN, **options)


@pytest.mark.parametrize("mask", [MASK, da.from_array(MASK, 5)], ids=["numpy", "dask"])
def test_a_mask_may_have_other_chunks(mask):
    tensor = da.from_array(np.where(MASK, TENSOR, np.nan), (13, 7, 11, 6))
    assert congruence(FACTORS, mrcpd(tensor, RANK, mask=mask).factors) > 0.999


def test_a_lazy_data_array_is_read_once_for_each_pass_and_keeps_its_names():
    sizes = []

    def read(block):
        sizes.append(block.size)
        return block

    counts = da.from_array(np.round(100 * TENSOR).astype(np.int32), EVEN)
    data = xr.DataArray(
        counts.map_blocks(read, meta=np.empty((0,) * 4, np.int32)), dims=list("abcd")
    )
    report = MRCPD(RANK).fit(data).report_
    assert sum(sizes) == report.passes * TENSOR.size
    assert report.plan.mode_names == tuple("abcd")
    assert report.error < 0.06


def test_the_other_functions_take_dask_arrays():
    tensor = da.from_array(TENSOR, UNEVEN)
    assert estimate_rank(tensor) == RANK
    assert congruence(FACTORS[:1], [extract_factor(tensor, RANK, 0)]) > 0.999


def test_unknown_chunk_sizes_are_refused():
    tensor = da.from_array(TENSOR, EVEN)
    with pytest.raises(ValueError, match="compute_chunk_sizes"):
        mrcpd(tensor[tensor[:, 0, 0, 0] > 0], RANK)


def test_dask_needs_the_numpy_backend(pytorch):
    with pytest.raises(TypeError, match=r"set_backend\('numpy'\)"):
        mrcpd(da.from_array(TENSOR, EVEN), RANK)


def test_a_cluster_gives_the_fit_in_memory_and_its_own_errors(client):
    for chunks in (EVEN, UNEVEN):
        assert_same_fit(chunks)
    assert all(client.run(lambda dask_worker: dask_worker.state.executed_count).values())

    def unreadable(block):
        raise OSError("bad sector")

    estimator = MRCPD(RANK)
    with pytest.raises(OSError, match="bad sector"):
        estimator.fit(da.from_array(TENSOR, EVEN).map_blocks(unreadable, meta=TENSOR[:0]))
    assert not hasattr(estimator, "decomposition_")


def test_losing_a_worker_mid_pass_changes_nothing(client, tmp_path):
    def read_or_die(block, block_id=None):
        """End the worker's process at the fourth reading of one block."""
        import os

        if block_id == (1, 1, 0, 0):
            with (tmp_path / "reads").open("a") as log:
                log.write(".")
            if (tmp_path / "reads").stat().st_size == 4:
                os._exit(1)
        return block

    workers = set(client.scheduler_info()["workers"])
    tensor = da.from_array(TENSOR, EVEN)
    found = mrcpd(tensor.map_blocks(read_or_die, meta=TENSOR[:0]), RANK)
    assert workers - set(client.scheduler_info()["workers"])
    with dask.config.set(scheduler="threads"):
        assert_array_equal(dense(found), dense(mrcpd(tensor, RANK)))
