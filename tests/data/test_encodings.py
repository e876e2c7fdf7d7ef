"""However a file encodes its numbers, and whoever opens it, the tensor is the same."""

import contextlib

import dask.array as da
import h5py
import netCDF4
import numpy as np
import pandas as pd
import pytest
import tensorly as tl
import xarray as xr
import zarr
from helpers import dense, hide, planted
from numpy.testing import assert_allclose

from tensorly_mrcpd import MRCPD, mrcpd
from tensorly_mrcpd._files.found import Request
from tensorly_mrcpd._files.readers import tensor_in

WHOLE = 1 + 10 * planted((8, 9, 10), 2, kind="positive")[0]
SEEN = hide(WHOLE.shape, 0.1)
DATA = xr.DataArray(np.where(SEEN, WHOLE, np.nan), dims=("a", "b", "c"), name="v")
PACKING = {"scale_factor": 0.001, "add_offset": 15.0}
PACKED = np.round((WHOLE - 15) / 0.001).astype("i2")
UNSIGNED = np.round(WHOLE / 0.0002).astype("u2").view("i2")

# The stored values, what stands in the gaps, and the attributes.
NETCDF = {
    "default fill": (WHOLE, netCDF4.default_fillvals["f8"], {}),
    "single default fill": (WHOLE.astype("f4"), netCDF4.default_fillvals["f4"], {}),
    "missing value": (WHOLE, -999, {"missing_value": -999.0}),
    "valid range": (WHOLE, -999, {"valid_range": [0.0, 100.0]}),
    "valid maximum": (WHOLE, 999, {"valid_max": 100.0}),
    "packed, default fill": (PACKED, -32767, PACKING),
    "packed range": (PACKED, -30000, PACKING | {"valid_range": np.int16([-15000, 15000])}),
    "unpacked range": (PACKED, -30000, PACKING | {"valid_min": 0.0}),
    "unsigned": (
        UNSIGNED,
        -1,
        {"scale_factor": 0.0002, "_Unsigned": "true", "missing_value": np.int16(-1)},
    ),
}


def write_netcdf(path, case, form="NETCDF4"):
    values, gap, attributes = NETCDF[case]
    with netCDF4.Dataset(path, "w", format=form) as file:
        for name, size in DATA.sizes.items():
            file.createDimension(name, size)
        variable = file.createVariable("v", values.dtype, DATA.dims)
        variable.set_auto_maskandscale(False)
        variable[:] = np.where(SEEN, values, gap).astype(values.dtype)
        variable.setncatts(attributes)


def assert_is_the_tensor(array):
    fit = MRCPD(3, mask="finite").fit(array)
    assert fit.report_.observed == SEEN.mean()
    assert_allclose(dense(fit.decomposition_), WHOLE, atol=0.01)
    assert_allclose(fit.transform(array), fit.decomposition_.factors[0], atol=0.01)


def without_decoding(file):
    file.set_auto_maskandscale(False)
    return file["v"]


@pytest.mark.parametrize("case", NETCDF)
@pytest.mark.parametrize(
    "opened",
    [
        lambda path, keep: keep(netCDF4.Dataset(path))["v"],
        lambda path, keep: without_decoding(keep(netCDF4.Dataset(path))),
        lambda path, keep: keep(h5py.File(path))["v"],
        lambda path, keep: keep(xr.open_dataset(path, engine="netcdf4"))["v"],
        lambda path, keep: keep(xr.open_dataset(path, engine="netcdf4", decode_cf=False))["v"],
        lambda path, keep: keep(xr.open_dataset(path, engine="netcdf4", chunks={}))["v"],
        lambda path, _: xr.load_dataset(path, engine="netcdf4")["v"],
        lambda path, keep: tensor_in(Request(path), keep(contextlib.ExitStack())),
    ],
    ids=["netCDF4", "raw netCDF4", "h5py", "xarray", "raw xarray", "dask", "loaded", "command"],
)
def test_a_netcdf_variable_is_decoded_by_whatever_opens_it(case, opened, tmp_path):
    write_netcdf(path := tmp_path / "DATA.bin", case)
    with contextlib.ExitStack() as stack:
        assert_is_the_tensor(opened(path, stack.enter_context))


def test_a_variables_own_settings_are_left_alone(tmp_path):
    write_netcdf(path := tmp_path / "a.nc", "packed range")
    with netCDF4.Dataset(path) as file:
        file.set_auto_mask(False)
        mrcpd(file["v"], 1)
        assert (file["v"].mask, file["v"].scale) == (False, True)


def test_a_range_does_not_outlive_arithmetic(tmp_path):
    write_netcdf(path := tmp_path / "a.nc", "valid range")
    with xr.set_options(keep_attrs=True):
        centred = xr.load_dataarray(path).where(SEEN) - 2
    assert MRCPD(1, mask="finite").fit(centred).report_.observed == SEEN.mean()
    in_place = xr.load_dataarray(path)
    in_place.values -= 2
    with pytest.warns(UserWarning, match="outside the tensor's valid range"):
        mrcpd(in_place, 1)


def write_parts(folder, is_packed, code=None):
    """Two files, of which the second has values far beyond the first's range."""
    for part, size in enumerate([1, 5]):
        values = size * WHOLE if code is None else np.where(SEEN, size * WHOLE, code)
        data = DATA.copy(data=values).assign_coords(a=8 * part + np.arange(8))
        packing = {"dtype": "i2", "scale_factor": size / 2000, "_FillValue": -32767}
        ends = np.int16([0, 32000]) if is_packed else [0.0, size * WHOLE.max() if not code else 1e3]
        data.attrs["valid_range"] = ends
        data.to_netcdf(folder / f"{part}.nc", encoding={"v": packing} if is_packed else {})
    return sorted(folder.iterdir())


@pytest.mark.parametrize("is_packed", [False, True])
def test_the_range_of_one_file_hides_nothing_in_another(is_packed, tmp_path):
    paths = write_parts(tmp_path, is_packed)
    in_memory = xr.concat(map(xr.load_dataarray, paths), "a")
    with xr.open_mfdataset(paths) as joined:
        for data in (joined["v"], joined["v"][8:], in_memory):
            assert MRCPD(1).fit(data).report_.observed == 1


def test_the_codes_of_joined_files_stay_gaps(tmp_path):
    with xr.open_mfdataset(write_parts(tmp_path, False, -999)) as joined:
        assert MRCPD(1).fit(joined["v"]).report_.observed == SEEN.mean()


def test_a_chunked_array_that_was_centred_in_place_keeps_its_entries(tmp_path):
    with xr.open_dataarray(write_parts(tmp_path, False)[0], chunks={}) as data:
        data -= data.mean("a")
        assert MRCPD(1).fit(data).report_.observed == 1


FORMATS = [{"zarr_format": n} for n in (2, 3)] if hasattr(zarr, "create_array") else [{}]


@pytest.mark.parametrize("form", FORMATS)
@pytest.mark.parametrize(
    "encoding", [{"_FillValue": -9999.0}, {"_FillValue": -32768, "dtype": "int16", **PACKING}]
)
def test_what_xarray_wrote_to_zarr_is_decoded(form, encoding, tmp_path):
    path = tmp_path / "store"
    DATA.to_dataset().to_zarr(
        path, group="run", encoding={"v": encoding}, consolidated=False, **form
    )
    assert_is_the_tensor(zarr.open(str(path / "run" / "v")))
    assert_is_the_tensor(tensor_in(Request(path), contextlib.ExitStack()))


def test_a_storages_own_fill_value_is_a_gap_unless_it_is_zero_or_one(tmp_path):
    counts = np.round(WHOLE) - 1
    with h5py.File(tmp_path / "a.h5", "w") as file:
        for fill in (-9999, 0, 1):
            values = np.where(SEEN, WHOLE, fill) if fill < 0 else counts
            stored = zarr.full(values.shape, fill, dtype=float)
            stored[:] = values
            for array in (stored, file.create_dataset(str(fill), data=values, fillvalue=fill)):
                assert MRCPD(1).fit(array).report_.observed == (SEEN.mean() if fill < 0 else 1)


@pytest.mark.parametrize("fill", [-9999, 241.5, 1e300])
def test_a_fill_value_that_the_type_cannot_hold_hides_nothing(fill, tmp_path):
    with h5py.File(tmp_path / "a.h5", "w") as file:
        file["v"] = np.full(WHOLE.shape, 241, "u1")
        file["v"].attrs["missing_value"] = fill
        assert MRCPD(1, mask="finite").fit(file["v"]).report_.observed == 1


def test_lists_keep_the_gaps_of_their_parts(backend):
    masked = np.ma.array(np.where(SEEN, WHOLE, -9999), mask=~SEEN)
    for nested in (list(masked), [list(part) for part in masked]):
        assert_allclose(dense(mrcpd(nested, 3)), WHOLE, atol=1e-3)


def test_a_labelled_device_array_with_a_fill_value_is_not_taken_for_numpys(
    strict, passes_on_device
):
    class Holding(xr.Variable):
        """xarray would hold a real CuPy array, but not its stand-in."""

        __slots__ = ()
        data = tl.tensor(np.where(SEEN, WHOLE, -9999))

    model = mrcpd(Holding(DATA.dims, WHOLE, {"_FillValue": -9999.0}), 3, mask="finite")
    assert tl.is_tensor(model.weights)
    assert_allclose(dense(model), WHOLE, atol=1e-3)


def test_one_new_sample_keeps_its_gaps(tmp_path):
    fit, sample = MRCPD(3).fit(WHOLE), np.where(SEEN, WHOLE, -9999)[0]
    with h5py.File(tmp_path / "a.h5", "w") as file:
        file.create_dataset("v", data=sample).attrs["_FillValue"] = -9999.0
        lazy = da.ma.masked_equal(da.from_array(sample), -9999)
        for one in (file["v"], lazy, xr.DataArray(sample, attrs={"missing_value": -9999})):
            assert_allclose(fit.transform(one), fit.decomposition_.factors[0][:1], atol=1e-6)


def test_a_series_with_levels_is_sent_to_xarray():
    with pytest.raises(ValueError, match="to_xarray"):
        mrcpd(pd.Series(WHOLE.ravel(), pd.MultiIndex.from_product(map(range, WHOLE.shape))), 2)


def test_a_whole_float_is_not_taken_for_a_share_in_silence():
    with pytest.warns(UserWarning, match="means 80 components. For 3, pass an integer"):
        mrcpd(WHOLE, 3.0)
