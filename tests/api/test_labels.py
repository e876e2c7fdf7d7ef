"""New samples are aligned by their labels or refused, and a labelled model can always be saved."""

import datetime
import pickle

import netCDF4
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from helpers import hide, planted
from numpy.testing import assert_allclose, assert_array_equal

from tensorly_mrcpd import MRCPD

VALUES, SEEN = planted((6, 6, 6), 2)[0], hide((6, 6, 6), 0.2)
DIMS = ("sample", "time", "dose")
DATA = xr.DataArray(VALUES, {"time": np.arange(6), "drug": ("dose", list("abcdef"))}, DIMS)
FIT = MRCPD(2).fit(DATA)
SCORES = FIT.decomposition_.factors[0]
BACK = slice(None, None, -1)

CHANGES = {
    "reversed": lambda x: x.isel(time=BACK),
    "transposed": lambda x: x.isel(time=BACK).transpose("dose", "sample", "time"),
    "by a label that is no index": lambda x: x.isel(dose=[3, 1, 0, 2, 5, 4]),
    "samples renamed": lambda x: x.isel(time=BACK).rename(sample="new").T,
    "mode renamed": lambda x: x.isel(time=BACK).rename(time="t"),
    "label renamed": lambda x: x.isel(dose=BACK).rename(drug="compound"),
}


@pytest.mark.parametrize("change", CHANGES)
def test_samples_and_their_mask_are_aligned(change):
    new, mask = (CHANGES[change](x) for x in (DATA.where(SEEN, 1e3), DATA.copy(data=SEEN)))
    reordered = mask.isel(dict.fromkeys(set(new.dims) - {"sample", "new"}, BACK)).T
    for one in (mask.values, mask, reordered):
        assert_allclose(FIT.transform(new, mask=one), SCORES, atol=1e-8)


def test_one_sample_is_aligned_and_takes_a_broadcast_mask():
    new = DATA.where(DATA.time > 0, 1e3).isel(time=BACK)[0]
    assert_allclose(FIT.transform(new, mask=(new.time.values > 0)[:, None]), SCORES[:1], atol=1e-8)
    found = FIT.transform(np.where(np.arange(6) > 0, VALUES[:, :, 0], 1e3), 2, np.arange(6) > 0)
    assert_allclose(found, FIT.decomposition_.factors[2][:1], atol=1e-8)


def test_stacked_modes_and_frames_are_aligned():
    index = pd.MultiIndex.from_product([["a", "b"], [1, 2, 3]], names=["drug", "level"])
    data = DATA.drop_vars("drug").assign_coords(
        xr.Coordinates.from_pandas_multiindex(index, "dose")
    )
    fit = pickle.loads(pickle.dumps(MRCPD(2).fit(data)))
    assert_allclose(fit.transform(data.sortby("level")), fit.transform(data))
    assert list(fit.to_xarray()["level"]) == [1, 2, 3] * 2
    frame = pd.DataFrame(VALUES[0], columns=list("uvwxyz"))
    fit = MRCPD(2).fit(frame)
    assert_allclose(fit.transform(frame.iloc[:, ::-1]), fit.transform(frame))


@pytest.mark.parametrize(
    ("new", "cause"),
    [
        (DATA.rename(time="t", dose="d").transpose("sample", "d", "t"), "cannot be matched"),
        (DATA.stack(both=("time", "dose")), "unstack"),
        (DATA.assign_coords(time=np.arange(6) + 0.5), "lack coordinates along 'time'"),
        (DATA.assign_coords(time=[0, 0, 1, 2, 3, 4]), "repeat"),
    ],
)
def test_what_cannot_be_aligned_is_refused(new, cause):
    with pytest.raises(ValueError, match=cause):
        FIT.transform(new)


@pytest.mark.filterwarnings("ignore:Duplicate dimension")
def test_a_repeated_dimension_keeps_both_factors():
    data = xr.DataArray(VALUES, dims=("subject", "region", "region"))
    fit = MRCPD(2).fit(data)
    for mode, name in {1: "region_loading", 2: "region_2_loading"}.items():
        assert_array_equal(fit.to_xarray()[name], fit.decomposition_.factors[mode])
    assert_allclose(fit.transform(data), fit.decomposition_.factors[0], atol=1e-8)


def test_the_tensors_own_names_come_first_and_no_coordinate_is_lost():
    coords = {"weight": ("sample", np.arange(6.0)), "site": "Oslo", "depth": (DIMS[1:], VALUES[0])}
    model = MRCPD(2).fit(DATA.assign_coords(coords)).to_xarray()
    assert model["cp_weight"].dims == ("component",)
    for name in coords:
        assert_array_equal(model[name], DATA.assign_coords(coords)[name])


DAYS = pd.date_range("2020-01-01", periods=6)


@pytest.mark.parametrize(
    ("name", "ticks", "stored_name", "stored"),
    [
        ("t", DAYS.tz_localize("Europe/Oslo"), "t", DAYS - pd.Timedelta(hours=1)),
        ("t", DAYS.date, "t", DAYS),
        ("t", DAYS.to_period(), "t", DAYS.strftime("%Y-%m-%d")),
        ("t", pd.interval_range(0, 6), "t", [f"({n}, {n + 1}]" for n in range(6)]),
        (
            "t",
            np.array([1, "a", 2.5, "b", "c", "d"], object),
            "t",
            ["1", "a", "2.5", "b", "c", "d"],
        ),
        ("t", pd.CategoricalIndex(list("abcdef")), "t", list("abcdef")),
        ("m/z", np.arange(6), "m_z", np.arange(6)),
        ("%", np.arange(6), "_%", np.arange(6)),
    ],
)
def test_any_labels_can_be_saved_and_stay_as_they_are_in_memory(
    name, ticks, stored_name, stored, tmp_path
):
    data = xr.DataArray(VALUES, {name: ticks}, ("sample", name, "dose"))
    data[name].attrs = {"checked": True, "source": None, "more": {"a": 1}}
    model = MRCPD(2).fit(data).to_xarray()
    assert list(model[name].to_numpy()) == list(data[name].to_numpy())
    model.to_netcdf(tmp_path / "model.nc")
    found = xr.load_dataset(tmp_path / "model.nc")
    assert list(found.indexes[stored_name]) == list(stored)
    assert_array_equal(found[f"{stored_name}_loading"], model[f"{name}_loading"])
    assert b"tensorly_mrcpd" not in pickle.dumps(model)


def test_dates_of_distant_years_can_be_saved(tmp_path):
    days = [datetime.date(year, 5, 1) for year in range(1400, 2600, 200)]
    model = MRCPD(2).fit(xr.DataArray(VALUES, {"day": days}, ("sample", "day", "dose"))).to_xarray()
    model.to_netcdf(tmp_path / "model.nc")
    with netCDF4.Dataset(tmp_path / "model.nc") as file:
        day = file["day"]
        stored = day[:] if day.dtype is str else netCDF4.num2date(day[:], day.units, day.calendar)
    assert [str(one)[:10] for one in stored] == list(map(str, days))


def test_a_complex_model_is_saved_in_two_parts(tmp_path):
    model = MRCPD(2).fit(DATA * (1 + 2j)).to_xarray()
    model.to_netcdf(tmp_path / "model.nc")
    parts = xr.load_dataset(tmp_path / "model.nc")["time_loading"].to_numpy()
    assert_array_equal(parts[..., 0] + 1j * parts[..., 1], model["time_loading"])
