"""Tensors in files are read in blocks, and give the fit that they would in memory."""

import tracemalloc

import h5py
import netCDF4
import numpy as np
import pytest
import tensorly as tl
import xarray as xr
import zarr
from helpers import RANK, congruence, dense, error, hide, planted
from numpy.testing import assert_allclose

from tensorly_mrcpd import MRCPD, cp_smbss, estimate_rank, extract_factor, mrcpd, sweep_ranks
from tensorly_mrcpd._data.inputs.containers import stored_chunk
from tensorly_mrcpd._data.inputs.source import as_source

SHAPE = (13, 14, 11, 12)
TENSOR, FACTORS = planted(SHAPE, noise=0.05, kind="positive")
MASK = hide(SHAPE, 0.2)


class CountingReader:
    """The least that an array on disk must offer. It can be told to fail."""

    def __init__(self, array, chunks=None, fail_at=None, failure=None):
        self.shape, self.dtype, self.chunks = array.shape, array.dtype, chunks
        self.reads = []
        self._array, self._fail_at, self._failure = array, fail_at, failure

    def __getitem__(self, index):
        if len(self.reads) == self._fail_at:
            raise self._failure
        self.reads.append(index)
        return self._array[index].copy()

    def sizes(self):
        return [self._array[index].size for index in self.reads]


@pytest.fixture(params=["memmap", "fortran memmap", "hdf5", "chunked hdf5", "zarr"])
def store(request, tmp_path):
    with h5py.File(tmp_path / "data.h5", "w") as file:

        def stored(array, name="tensor"):
            if "memmap" in request.param:
                order = "F" if "fortran" in request.param else "C"
                np.save(tmp_path / f"{name}.npy", np.asarray(array, order=order))
                return np.load(tmp_path / f"{name}.npy", mmap_mode="r")
            if request.param == "zarr":
                return zarr.array(array, store=str(tmp_path / name), chunks=(7, 14, 6, 7))
            chunks = (5, 3, 11, 4) if "chunked" in request.param else None
            return file.create_dataset(name, data=array, chunks=chunks)

        yield stored


@pytest.mark.parametrize("options", [{}, {"constraint": "nonnegative"}, {"refine": False}])
def test_the_fit_is_the_one_in_memory(store, options):
    found, expected = (mrcpd(tensor, RANK, **options) for tensor in (store(TENSOR), TENSOR))
    assert error(TENSOR, found) == pytest.approx(error(TENSOR, expected), rel=1e-3)
    assert congruence(expected.factors, found.factors) > 0.999


def test_integers_and_a_stored_mask_are_converted_by_block(store):
    counts = np.where(MASK, np.round(100 * TENSOR), -9999).astype(np.int16)
    model = mrcpd(store(counts), RANK, n_starts=1, mask=store(MASK, "mask"))
    assert model.factors[0].dtype == np.float64
    assert congruence(FACTORS, model.factors) > 0.999


def test_the_other_functions_read_files_too(store):
    tensor = store(TENSOR)
    assert estimate_rank(tensor) == RANK
    assert congruence(FACTORS[1:2], [extract_factor(tensor, RANK, 1)]) > 0.999


def test_a_rank_sweep_reads_in_blocks():
    assert sweep_ranks(CountingReader(TENSOR), [RANK], n_starts=2).errors[0] < 0.05


def test_blocks_go_to_the_active_backend(eager_backend, passes_on_device):
    model = mrcpd(CountingReader(TENSOR), RANK)
    assert tl.is_tensor(model.factors[0])
    assert_allclose(dense(model), dense(mrcpd(tl.tensor(TENSOR), RANK)), atol=1e-8)


def test_jax_does_not_load_a_file_whole(jax):
    with pytest.raises(TypeError, match="set_backend"):
        mrcpd(CountingReader(TENSOR), RANK)


@pytest.mark.parametrize("chunks", [None, (4, 5, 3, 12), SHAPE])
def test_the_reported_passes_are_the_readers_own_count(chunks):
    reader = CountingReader(TENSOR, chunks)
    passes = MRCPD(RANK).fit(reader).report_.passes
    assert sum(reader.sizes()) == passes * TENSOR.size
    assert passes <= 10
    assert max(reader.sizes()) <= TENSOR.size // 8


def test_reads_follow_the_stored_chunks():
    reader = CountingReader(TENSOR, (4, 5, 3, 12))
    mrcpd(reader, RANK)
    assert all(
        cut.start % size == 0
        for i in reader.reads
        for cut, size in zip(i, reader.chunks, strict=True)
    )


def test_nan_is_counted_over_all_blocks():
    with pytest.raises(ValueError, match=f"has {np.sum(~MASK)} NaN"):
        mrcpd(CountingReader(np.where(MASK, TENSOR, np.nan)), RANK)


def test_a_readers_own_masked_values_do_not_pass_for_data():
    reader = CountingReader(np.ma.array(np.where(MASK, TENSOR, 1e20), mask=~MASK))
    with pytest.raises(ValueError, match="`mask`"):
        mrcpd(reader, RANK)
    assert error(TENSOR, mrcpd(reader, RANK, mask=MASK)) < 0.051


@pytest.mark.parametrize("failure", [OSError("bad sector"), KeyboardInterrupt()])
@pytest.mark.parametrize("share", [0, 0.5, 0.99])
def test_a_failed_read_surfaces_as_itself_and_sets_nothing(failure, share):
    mrcpd(whole := CountingReader(TENSOR), RANK)
    estimator = MRCPD(RANK)
    with pytest.raises(type(failure)) as caught:
        estimator.fit(CountingReader(TENSOR, None, int(share * len(whole.reads)), failure))
    assert caught.value is failure
    assert not [name for name in vars(estimator) if name.endswith("_")]


@pytest.mark.parametrize(
    ("call", "name"),
    [
        (lambda tensor: mrcpd(tensor, RANK, compression=None), "compression=None"),
        (lambda tensor: cp_smbss(tensor, RANK, 0, np.eye), "cp_smbss"),
    ],
)
def test_what_needs_the_whole_tensor_is_refused_by_name(store, call, name):
    with pytest.raises(ValueError, match=f"{name} needs the whole tensor in memory"):
        call(store(TENSOR))


def strided(values):
    return np.repeat(values, 2, axis=-1)[..., ::2]


def big_endian(values):
    return values.astype(">f8")


@pytest.mark.parametrize(
    "layout", [np.ascontiguousarray, np.asfortranarray, strided, big_endian, CountingReader]
)
def test_a_large_tensor_is_never_copied(layout):
    values, factors = planted((56, 55, 54, 53), 2)
    tensor = layout(values)
    tracemalloc.start()
    model = mrcpd(tensor, 2)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < values.nbytes / 2
    assert congruence(factors, model.factors) > 1 - 1e-12


def test_sparsity_takes_a_small_memory_map_and_no_other_file(store):
    tensor = store(TENSOR)
    if isinstance(tensor, np.memmap):
        assert np.count_nonzero(mrcpd(tensor, RANK, sparsity=7)[1]) == 7
    else:
        with pytest.raises(ValueError, match="sparsity needs the whole tensor in memory"):
            mrcpd(tensor, RANK, sparsity=7)


def test_finite_hides_nan_as_it_is_read(store):
    fit = MRCPD(RANK, mask="finite", n_starts=1).fit(store(np.where(MASK, TENSOR, np.nan)))
    assert fit.report_.observed == pytest.approx(MASK.mean())
    assert congruence(FACTORS, fit.decomposition_.factors) > 0.999


@pytest.fixture
def netcdf(tmp_path):
    with netCDF4.Dataset(tmp_path / "data.nc", "w") as file:
        for name, size in zip("abcd", SHAPE, strict=True):
            file.createDimension(name, size)
        for name, values in {"whole": TENSOR, "gappy": np.ma.array(TENSOR, mask=~MASK)}.items():
            file.createVariable(
                name, "f8", list("abcd"), fill_value=-9999, chunksizes=(5, 7, 4, 12)
            )[:] = values
    return tmp_path / "data.nc"


@pytest.mark.parametrize("mask", [None, "finite", np.ones(SHAPE, bool)])
def test_a_netcdf_fill_value_is_a_gap_whether_streamed_or_loaded(netcdf, mask):
    with netCDF4.Dataset(netcdf) as file:
        assert stored_chunk(as_source(file["gappy"]).values) == (5, 7, 4, 12)
        for tensor in (file["gappy"], file["gappy"][:]):
            fit = MRCPD(RANK, mask=mask, n_starts=1).fit(tensor)
            assert fit.report_.observed == pytest.approx(MASK.mean())
            assert congruence(FACTORS, fit.decomposition_.factors) > 0.999


def test_an_xarray_variable_without_chunks_stays_in_its_file(netcdf):
    with xr.open_dataset(netcdf) as data:
        fit = MRCPD(RANK).fit(data["whole"])
        assert stored_chunk(as_source(data["whole"]).values) == (5, 7, 4, 12)
        assert not data["whole"].variable._in_memory
    assert fit.report_.plan.mode_names == tuple("abcd")
    assert congruence(FACTORS, fit.decomposition_.factors) > 0.999
