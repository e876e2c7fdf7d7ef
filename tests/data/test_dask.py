import importlib.util
import pickle

import dask
import dask.array as da
import netCDF4
import numpy as np
import pytest
import tensorly as tl
import xarray as xr
from distributed import Client, LocalCluster
from helpers import RANK, congruence, dense, hide, planted
from numpy.testing import assert_allclose, assert_array_equal

from tensorly_mrcpd import MRCPD, estimate_rank, extract_factor, mrcpd
from tensorly_mrcpd._data.operators import dask_tiles
from tensorly_mrcpd._fit import problem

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
    options = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "threads_per_worker": 1}
    # Even with no dashboard, the scheduler listens on port 8787 unless it is given another.
    options["scheduler_kwargs"] = {"dashboard": False}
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


def test_the_thinnest_slice_is_weighed_across_blocks(monkeypatch):
    monkeypatch.setattr(problem.Problem, "_imputes", lambda self: self.data.masked)
    mask = MASK.copy()
    mask[:, :, 4] = hide(mask[:, :, 4].shape, 0.97)
    fit = MRCPD(RANK, mask=mask).fit(da.from_array(TENSOR, UNEVEN))
    assert len(fit.errors_) <= 5
    assert congruence(FACTORS, fit.decomposition_.factors) > 0.999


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
    client.run(tl.set_backend, "pytorch" if importlib.util.find_spec("torch") else "numpy")
    assert_same_fit(UNEVEN)
    assert all(client.run(lambda dask_worker: dask_worker.state.executed_count).values())

    def unreadable(block):
        raise OSError("bad sector")

    estimator = MRCPD(RANK)
    with pytest.raises(OSError, match="bad sector"):
        estimator.fit(da.from_array(TENSOR, EVEN).map_blocks(unreadable, meta=TENSOR[:0]))
    assert not hasattr(estimator, "decomposition_")


def test_losing_a_worker_mid_pass_changes_nothing(client, tmp_path, monkeypatch):
    # Send the operands apart from the graph, as those of a large tensor are.
    monkeypatch.setattr(dask_tiles, "_PIECE_BYTES", 8000)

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


def graphs_of(tensor, **options):
    graphs = []

    def scheduler(graph, keys):
        graphs.append(graph)
        return dask.get(graph, keys)

    with dask.config.set(scheduler=scheduler):
        model = mrcpd(tensor, RANK, 2, (None, FACTORS), **options)
    return model, graphs


def test_a_pass_is_one_layer_however_many_blocks_there_are():
    graphs = graphs_of(da.from_array(TENSOR, (4, 4, 4, 6)))[1]
    assert {len(graph.layers) for graph in graphs} == {2}


@pytest.mark.parametrize("kind", ["thin", "broadcast", "mapped"])
def test_a_mask_is_read_or_broadcast_by_the_workers(kind, tmp_path):
    thin = hide((1, 14, 1, 12), 0.2).astype(float)
    whole = np.broadcast_to(thin, SHAPE)
    np.save(tmp_path / "mask.npy", np.stack([0 * whole.T, whole.T]))
    masks = {"thin": thin, "broadcast": whole, "mapped": np.load(tmp_path / "mask.npy", "r")[1].T}
    model, graphs = graphs_of(da.from_array(TENSOR, EVEN), mask=masks[kind])
    own = next(layer for name, layer in graphs[0].layers.items() if name.startswith("mrcpd"))
    assert len(pickle.dumps(dict(own))) < whole.nbytes / 4
    assert_allclose(dense(model), dense(mrcpd(TENSOR, RANK, 2, (None, FACTORS), mask=thin)))


def test_a_netcdf_mask_is_never_read_by_two_threads(tmp_path):
    with netCDF4.Dataset(tmp_path / "mask.nc", "w") as file:
        for name, size in zip("abcd", SHAPE, strict=True):
            file.createDimension(name, size)
        file.createVariable("mask", "u1", list("abcd"), zlib=True)[:] = MASK
        model, graphs = graphs_of(da.from_array(TENSOR, EVEN), mask=file["mask"])
    assert not graphs
    assert_allclose(dense(model), dense(mrcpd(TENSOR, RANK, 2, (None, FACTORS), mask=MASK)))


def test_tasks_do_not_depend_on_the_workers_backend(pytorch):
    with tl.backend_context("numpy", local_threadsafe=True):
        assert_same_fit(EVEN)
