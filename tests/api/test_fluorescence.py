"""A study of made-up dyes under four bands of scatter: its cut, its export and its command."""

import csv
import functools

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from numpy.testing import assert_allclose, assert_array_equal

from tensorly_mrcpd import MRCPD, mrcpd
from tensorly_mrcpd.__main__ import _main
from tensorly_mrcpd.diagnostics import match
from tensorly_mrcpd.fluorescence import fmax, scatter_mask, write_openfluor

EM, EX = np.arange(280, 600, 4), np.arange(240, 400, 5)
RAMAN = 1 / (1 / EX - 3400e-7)
BANDS = {"rayleigh": EX, "raman": RAMAN, "second_rayleigh": 2 * EX, "second_raman": 2 * RAMAN}


def peak(x, centres, width):
    return np.exp(-0.5 * ((x[:, None] - centres) / width) ** 2)


SPECTRA = [peak(EM, [348, 420, 488], 28), peak(EX, [275, 310, 350], 20)]


@functools.cache
def study(seed=0):
    rng = np.random.default_rng(seed)
    amounts = rng.uniform(0.3, 1, (14, 3)) * np.geomspace(1, 30, 14)[:, None]
    heights = {"rayleigh": 20, "raman": 2, "second_rayleigh": 6, "second_raman": 0.5}
    scatter = sum(heights[name] * peak(EM, centres, 4) for name, centres in BANDS.items())
    values = np.einsum("sr,mr,xr->smx", amounts, *SPECTRA) + scatter
    axes = {"sample": [f"s{at}" for at in range(14)], "emission": EM, "excitation": EX}
    return xr.DataArray(values + rng.normal(0, 0.01, values.shape), axes), amounts


DATA = study()[0]


@pytest.fixture(scope="module")
def fit():
    return MRCPD(3, mask=scatter_mask(DATA), constraint="nonnegative").fit(DATA)


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("options", [{"constraint": "nonnegative"}, {"normalize_factors": True}])
def test_the_default_cut_gives_back_the_spectra_and_the_amounts(options, seed):
    data, amounts = study(seed)
    data = data.transpose("excitation", "sample", "emission") if seed else data
    fit = MRCPD(3, mask=scatter_mask(data), **options).fit(data)
    truth = dict(zip(DATA.dims, [amounts, *SPECTRA], strict=True))
    found = match([truth[name] for name in data.dims], fit)
    assert found.congruence.min() > 0.995
    assert_allclose(fmax(fit)[:, list(found.order)], amounts, rtol=0.03)
    assert_array_equal(fmax(fit)["sample"], data["sample"])


@pytest.mark.parametrize("name", BANDS)
def test_each_band_has_its_own_widths(name):
    offsets = EM[:, None] - BANDS[name]
    keep = scatter_mask(DATA, **dict.fromkeys(BANDS) | {name: (6, 11)})
    assert_array_equal(keep, (offsets < -6) | (offsets > 11))


def test_what_lies_below_the_excitation_is_cut_only_on_request():
    is_below = DATA.emission < DATA.excitation
    assert (scatter_mask(DATA) & is_below).any()
    xr.testing.assert_equal(scatter_mask(DATA, below=True), scatter_mask(DATA) & ~is_below)


def test_other_spellings_of_the_modes_and_labels_give_the_same_cut():
    other = DATA.assign_coords(emission=[f"{x} nm" for x in EM]).rename(emission="Em")
    assert_array_equal(scatter_mask(other.rename(excitation="Excitation (nm)")), scatter_mask(DATA))
    with pytest.warns(UserWarning, match="swapped"):
        scatter_mask(DATA.rename(emission="excitation", excitation="emission"))


@pytest.mark.parametrize(
    ("data", "cause"),
    [
        (DATA.values, "have no names"),
        (DATA.rename(emission="row"), "one mode named 'emission'"),
        (DATA.drop_vars("emission"), "nanometres.*has no labels"),
        (DATA.assign_coords(emission=1e7 / EM), "nanometres.*runs from 35714"),
        (DATA.assign_coords(excitation=range(len(EX))), "nanometres.*runs from 0"),
        (DATA.assign_coords(emission=("emission", EM, {"units": "cm-1"})), "in cm-1"),
    ],
)
def test_data_without_wavelengths_in_nanometres_are_refused(data, cause, tmp_path):
    fit = MRCPD(1, 1, init="random", tol=1).fit(data)
    for call in (
        lambda: scatter_mask(data),
        lambda: fmax(fit),
        lambda: write_openfluor(fit, tmp_path / "x"),
    ):
        with pytest.raises(ValueError, match=cause):
            call()
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize(
    "options", [{"raman": -1}, {"rayleigh": "wide"}, {"raman_shift": 0}, {"rayleigh": 900}]
)
def test_a_bad_width_is_refused(options):
    with pytest.raises(ValueError, match=r"width|raman_shift"):
        scatter_mask(DATA, **options)


def test_fmax_keeps_further_modes_and_needs_an_estimator():
    timed = DATA.where(scatter_mask(DATA)) * xr.DataArray([1, 3], {"time": [0, 5]})
    found = fmax(MRCPD(3, mask="finite").fit(timed))
    assert found.dims == ("sample", "time", "component")
    assert_allclose(found.sel(time=5), 3 * found.sel(time=0), rtol=1e-6)
    with pytest.raises(ValueError, match="fitted MRCPD"):
        fmax(mrcpd(DATA, 1))


def rows_of(path):
    with path.open(newline="", encoding="utf-8") as file:
        return list(csv.reader(file, delimiter="\t"))


def test_an_openfluor_file_gives_back_the_spectra_and_keeps_text_in_its_cell(fit, tmp_path):
    texts = {"name": "Lakes\tand\r\nEx\t1", "creator": '"Z\u00fc', "description": "a\u2028b"}
    write_openfluor(fit, path := tmp_path / "model.txt", **texts)
    rows = rows_of(path)
    assert [row[0][0] for row in (*rows[:3], *rows[20:23])] == ["#"] * 6
    cells = {row[0]: row[1:] for row in rows[3:20]}
    assert (cells["name"], cells["creator"]) == (["Lakes and Ex 1"], ["'Z\u00fc"])
    assert (cells["description"], cells["nSample"], cells["doi"]) == (["a b"], ["14"], [])
    assert [row[0] for row in rows[23:]] == ["Ex"] * len(EX) + ["Em"] * len(EM)
    table = np.array([row[1:] for row in rows[23:]], float)
    spectra = (one / one.max(axis=0) for one in fit.decomposition_.factors[:0:-1])
    assert_allclose(table, np.c_[np.r_[EX, EM], np.vstack(list(spectra))], atol=1e-9)


def test_only_an_openfluor_file_is_replaced_and_only_its_keys_are_taken(fit, tmp_path):
    for _ in range(2):
        write_openfluor(fit, tmp_path / "model.txt")
    (other := tmp_path / "notes.txt").write_text("mine")
    with pytest.raises(ValueError, match="would overwrite"):
        write_openfluor(fit, other)
    with pytest.raises(TypeError, match="no key 'author'"):
        write_openfluor(fit, tmp_path / "model.txt", author="A")
    assert other.read_text() == "mine"


def test_what_was_never_observed_is_not_exported(tmp_path):
    keep = scatter_mask(DATA) & (DATA.emission != 300) & (DATA["sample"] != "s3")
    fit = MRCPD(3, mask=keep, constraint="nonnegative").fit(DATA)
    assert fmax(fit).isnull().any("component").values.nonzero()[0].tolist() == [3]
    with pytest.warns(UserWarning, match="lacks Em 300 nm"):
        write_openfluor(fit, tmp_path / "model.txt")
    assert len(rows_of(tmp_path / "model.txt")) == 23 + len(EX) + len(EM) - 1


@pytest.fixture
def command(tmp_path, capsys):
    def run(data, *flags):
        for sample in data:
            sample.to_pandas().to_csv(tmp_path / f"{sample['sample'].item()}.csv")
        modes = ["--modes", "sample,emission,excitation", "--nonnegative"]
        assert _main([str(tmp_path), *modes, *map(str, flags)]) == 0
        return capsys.readouterr()

    return run


def test_one_command_cuts_weighs_chooses_the_rank_and_keeps_the_units(command, tmp_path):
    out = tmp_path / "loadings.csv"
    printed = command(DATA, "--cut-scatter", "--equal-samples", "--loadings", out)
    assert ("at rank 3" in printed.out, "can be interpreted" in printed.out) == (True, True)
    assert "scatter" not in printed.err
    factors = [
        one.filter(like="component") for _, one in pd.read_csv(out).groupby("mode", sort=False)
    ]
    keep = scatter_mask(DATA)
    squares = (DATA.where(keep) ** 2).mean(["emission", "excitation"])
    expected = mrcpd(DATA, 3, mask=squares.min() / squares * keep, constraint="nonnegative")
    assert_allclose(np.einsum("sr,mr,xr->smx", *factors), expected.to_tensor(), atol=2e-3)


def test_the_command_says_that_no_scatter_was_cut_and_doubts_only_what_shows_some(command):
    printed = command(DATA, "--rank", 3)
    assert "no scatter was cut" in printed.err
    assert "Do not interpret the components: the data hold scatter" in printed.out
    clean = DATA.copy(data=np.einsum("sr,mr,xr->smx", study()[1], *SPECTRA))
    printed = command(clean + np.random.default_rng(0).normal(0, 0.01, DATA.shape), "--rank", 3)
    assert ("no scatter was cut" in printed.err, "can be interpreted" in printed.out) == (
        True,
        True,
    )
    assert "scatter" not in command(DATA.where(scatter_mask(DATA, raman=None)), "--rank", 3).err


def test_a_blank_among_equal_samples_is_named(command):
    data = DATA * xr.DataArray([1e-4] + [1] * 13, dims="sample")
    assert "s0 is very faint" in command(data, "--rank", 3, "--cut-scatter", "--equal-samples").err
