"""The arrays in MATLAB, HDF5 and netCDF files, with their labels; and what is too large to read."""

import bz2
import gzip
import lzma

import h5py
import netCDF4
import numpy as np
import openpyxl
import pandas as pd
import pytest
import xarray as xr
import zarr
from numpy.testing import assert_allclose, assert_array_equal
from scipy.io import savemat

from tensorly_mrcpd import read_tensor

VALUES = np.random.default_rng(0).uniform(1, 3, (4, 6, 5)).round(2)
EMISSION, EXCITATION = np.arange(300.0, 360, 10), np.arange(240.0, 265, 5)


@pytest.fixture
def path(tmp_path):
    return tmp_path / "data"


def cell(items):
    made = np.empty((1, len(items)), object)
    for at, item in enumerate(items):
        made[0, at] = item
    return made


def as_matlab_7_3(path):
    with path.open("r+b") as file:
        file.write(b"MATLAB 7.3 MAT-file")


def test_an_array_of_structs_is_stacked_and_its_other_fields_label_it(path):
    trials = [
        (name, 7 - at % 2, one) for at, (name, one) in enumerate(zip("dcba", VALUES, strict=True))
    ]
    fields = [("name", object), ("dose", object), ("spikes", object)]
    savemat(path, {"dat": np.array([trials], fields)}, appendmat=False)
    for variable in (None, "dat.spikes"):
        assert_array_equal(found := read_tensor(path, variable=variable), VALUES)
        assert (list(found["name"]), list(found["dose"])) == (list("dcba"), [7, 6, 7, 6])


@pytest.mark.parametrize("form", ["4", "5"])
def test_a_matrix_is_folded_by_dimx_and_labelled_by_its_axis_vectors(form, path):
    variables = {"X": VALUES.reshape(4, -1, order="F"), "DimX": np.array([[4.0, 6, 5]])}
    variables |= {"EmAx": EMISSION, "ExAx": EXCITATION, "y": np.array([0.3, 0.1, 0.4, 0.1])}
    savemat(path, variables, appendmat=False, format=form)
    assert_array_equal(found := read_tensor(path), VALUES)
    assert found.dims == ("mode_0", "EmAx", "ExAx")
    assert_array_equal(found["EmAx"], EMISSION)
    assert_array_equal(found["y"], variables["y"])


def test_matlabs_doubtful_vectors_get_a_note(path):
    savemat(path, {"X": VALUES[:, :5], "ExAx": EXCITATION}, appendmat=False)
    with pytest.warns(UserWarning, match="ExAx labels no mode"):
        assert not read_tensor(path).coords
    savemat(path, {"X": VALUES.reshape(4, -1), "DimX": [4, 6, 6]}, appendmat=False)
    with pytest.warns(UserWarning, match="not 4 x 6 x 6 as DimX says"):
        assert read_tensor(path, variable="X").shape == (4, 30)


@pytest.mark.parametrize(
    "variables",
    [
        {"X": VALUES, "raw": cell(2 * VALUES)},
        {"study": {"data": VALUES, "include": cell(["control", "treated"])}},
        {"X": cell(VALUES), "raw": cell([{"eem": one} for one in 2 * VALUES])},
    ],
    ids=["beside a cell", "no DataSet", "a cell beside structs"],
)
def test_the_plainest_matlab_array_is_the_tensor(variables, path):
    savemat(path, variables, appendmat=False)
    assert_array_equal(read_tensor(path), VALUES)


def test_empty_fields_of_new_matlab_structs_are_passed_over(path):
    with h5py.File(path, "w", userblock_size=512) as file:
        file["#refs#/none"] = np.zeros(2, "u8")
        file["#refs#/none"].attrs["MATLAB_empty"] = 1
        parts = [file.create_dataset(f"#refs#/{at}", data=x.T) for at, x in enumerate(VALUES)]
        for name, items in {"raw/eem": parts, "raw/note": [file["#refs#/none"]] * 4}.items():
            file.create_dataset(name, data=[[one.ref] for one in items], dtype=h5py.ref_dtype)
    as_matlab_7_3(path)
    assert_array_equal(read_tensor(path), VALUES)


@pytest.mark.parametrize("form", ["NETCDF4", "NETCDF3_64BIT", "zarr"])
def test_a_saved_xarray_comes_back_with_its_coordinates(form, path):
    dims = ("day", "site", "depth")
    coords = {
        "day": pd.date_range("2024", periods=4),
        "depth": ("depth", EXCITATION, {"units": "m"}),
        "kind": ("site", [1, 1, 2, 2, 3, 3]),
    }
    data = xr.DataArray(np.where(VALUES > 2.9, np.nan, VALUES), coords, dims, "T")
    whole = data.assign_coords(pressure=(dims, 2 * VALUES))
    whole.to_zarr(path, consolidated=False) if form == "zarr" else whole.to_netcdf(
        path, format=form
    )
    xr.testing.assert_equal(found := read_tensor(path), data)
    assert (found.name, found["depth"].attrs) == ("T", {"units": "m"})
    assert_array_equal(read_tensor(path, variable="pressure"), 2 * VALUES)


def test_units_in_latin_1_are_read(path):
    xr.DataArray(VALUES, {"x": EXCITATION}, ("z", "y", "x"), "T").to_netcdf(path)
    with netCDF4.Dataset(path, "a") as file:
        file["x"].units = "\u00b5m".encode("latin-1")
    assert read_tensor(path)["x"].attrs == {"units": "\u00b5m"}


def test_a_dataset_outlives_its_scales_and_takes_labels_of_fixed_length(tmp_path):
    with h5py.File(tmp_path / "first", "w") as file, h5py.File(tmp_path / "copy", "w") as other:
        file["x"], file["nm"] = VALUES, EXCITATION
        file["nm"].make_scale()
        file["x"].dims[2].attach_scale(file["nm"])
        file.copy("x", other)
        other["x"].attrs["DIMENSION_LABELS"] = np.array([b"a", b"b", b"c"])
        del file["nm"]
    assert_array_equal(read_tensor(tmp_path / "first"), VALUES)
    xr.testing.assert_equal(read_tensor(tmp_path / "copy"), xr.DataArray(VALUES, dims=list("abc")))


@pytest.mark.parametrize("code", [-9999, -99.99, "-99.99"])
def test_a_code_in_a_packed_file_is_found_in_either_units(code, path):
    with h5py.File(path, "w") as file:
        file["x"] = np.where(VALUES > 2.9, -9999, np.round(100 * VALUES)).astype("i2")
        file["x"].attrs["scale_factor"] = np.float32(0.01)
    assert_allclose(read_tensor(path, missing=code), np.where(VALUES > 2.9, np.nan, VALUES), 1e-6)
    with pytest.warns(UserWarning, match="no entry is -1, packed or unpacked"):
        read_tensor(path, missing=[code, -1])


@pytest.mark.parametrize("pack", [gzip.compress, bz2.compress, lzma.compress, bytes])
@pytest.mark.parametrize("start", [b"RDX3\nX\n\0\0\0\3", b"X\n\0\0\0\3"], ids=["rda", "rds"])
def test_an_r_file_is_told_how_to_export_it(start, pack, path):
    path.write_bytes(pack(start + VALUES.tobytes()))
    with pytest.raises(ValueError, match=r"R data file.*as\.data\.frame\.table"):
        read_tensor(path)


def hollow_hdf5(path, **options):
    with h5py.File(path, "w", **options) as file:
        file.create_dataset("x", (10**5,) * 3, "f4", chunks=(32,) * 3)


@pytest.mark.parametrize(
    "write",
    [
        hollow_hdf5,
        lambda path: (hollow_hdf5(path, userblock_size=512), as_matlab_7_3(path)),
        lambda path: zarr.open(
            str(path), mode="w", shape=(10**5,) * 3, chunks=(32,) * 3, dtype="f4"
        ),
    ],
    ids=["HDF5", "MATLAB", "Zarr"],
)
def test_a_hollow_array_is_refused(write, path):
    write(path)
    with pytest.raises(ValueError, match=r"100000 x 100000 x 100000.*ever written"):
        read_tensor(path)


def test_a_table_that_is_almost_all_gaps_is_refused(path):
    pd.DataFrame(
        np.random.default_rng(0).integers(0, 400, (3000, 4)), columns=[*"abcv"]
    ).drop_duplicates([*"abc"]).to_csv(path)
    with pytest.raises(ValueError, match="almost all gaps"):
        read_tensor(path, modes="a, b, c", value="v")


def test_a_far_cell_is_passed_over_and_a_column_of_them_is_named(path):
    sheet = (book := openpyxl.Workbook()).active
    for row in [[*"abcv"], *([*index, value] for index, value in np.ndenumerate(VALUES))]:
        sheet.append(row)
    sheet["XFD1048576"] = book.create_sheet("notes")["XFD1048576"] = "x"
    book.save(path)
    assert_array_equal(read_tensor(path), VALUES)
    for line in range(1, 2000):
        book["notes"].cell(line, 16384, "x")
    book.save(path)
    with pytest.raises(ValueError, match="20,000,000 cells in sheet 'notes'"):
        read_tensor(path)


def test_a_missing_file_is_named(path):
    with pytest.raises(FileNotFoundError, match="data"):
        read_tensor(path)
