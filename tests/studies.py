"""One small study, and the forms in which the tests of the readers save it."""

import io

import numpy as np
import pandas as pd
import xarray as xr
from numpy.testing import assert_allclose, assert_array_equal

MODES = ("sample", "em", "ex")
LEVELS = {"sample": ["s1", "s2", "s10"], "em": range(300, 360, 10), "ex": range(240, 265, 5)}
DATA = xr.DataArray(np.random.default_rng(0).normal(5, 3, (3, 6, 5)).round(2), LEVELS)
DATA[1, 2, 3] = np.nan
TASTES = DATA.assign_coords(ex=["bitter", "firm", "salty", "sour", "sweet"])


def long(data=DATA):
    return data.to_series().reset_index(name="level")


def wide(data=DATA):
    return data.to_series().unstack()


def matrices(data=DATA):
    return {str(one["sample"].item()): one.to_pandas() for one in data[::-1]}


def write_folder(path, data=DATA, form=pd.DataFrame.to_csv, suffix=".csv"):
    path.mkdir(exist_ok=True)
    for name, matrix in matrices(data).items():
        content = form(matrix)
        (path / f"{name}{suffix}").write_bytes(
            content.encode() if isinstance(content, str) else content
        )
    return path


def write_sheets(path, sheets, **options):
    with pd.ExcelWriter(path, engine="openpyxl") as writer:
        for name, frame in sheets.items():
            frame.to_excel(writer, sheet_name=name, **options)
    return path


def saved(write):
    """The bytes that a function writes to a file."""
    write(file := io.BytesIO())
    return file.getvalue()


def assert_is(found, expected=DATA):
    assert_allclose(found, expected)
    for ours, theirs in zip(found.dims, expected.dims, strict=True):
        assert_array_equal(found[ours], expected[theirs])
