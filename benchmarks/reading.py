"""The time that read_tensor takes, as the number of samples grows."""

from __future__ import annotations

import functools
import tempfile
from argparse import Namespace
from pathlib import Path
from typing import Any

import numpy as np

from tensorly_mrcpd import read_tensor

from .measure import alternated, heading, row

_SIZES, _MATRIX = (20, 200), (60, 30)


def forms(_: Namespace) -> None:
    """read_tensor on a folder, a workbook, a wide and a long table, and on ten times as much"""
    heading("Matrices of 60 x 30", "form", *(f"{size} samples (s)" for size in _SIZES), "ratio")
    writers = {"folder": _folder, "workbook": _workbook, "wide table": _wide, "long table": _long}
    for name, write in writers.items():
        with tempfile.TemporaryDirectory() as folder:
            paths = [Path(folder, f"{size}.xlsx") for size in _SIZES]
            for size, path in zip(_SIZES, paths, strict=True):
                write(_data(size), path)
            results = alternated([functools.partial(read_tensor, path) for path in paths])
        for size, (_, found) in zip(_SIZES, results, strict=True):
            np.testing.assert_allclose(found, _data(size))
        (few, _), (many, _) = results
        row(name, few, many, many / few)


def _data(n_samples: int) -> Any:
    import xarray

    values = np.random.default_rng(0).uniform(0, 100, (n_samples, *_MATRIX)).round(4)
    axes = {
        "sample": [f"s{number}" for number in range(n_samples)],
        "emission": 300 + 2 * np.arange(_MATRIX[0]),
        "excitation": 240 + 5 * np.arange(_MATRIX[1]),
    }
    return xarray.DataArray(values, axes, name="level")


def _folder(data: Any, path: Path) -> None:
    path.mkdir()
    for sample in data:
        sample.to_pandas().to_csv(path / f"{sample['sample'].item()}.csv")


def _workbook(data: Any, path: Path) -> None:
    import pandas

    with pandas.ExcelWriter(path) as writer:
        for sample in data:
            sample.to_pandas().to_excel(writer, sheet_name=sample["sample"].item())


def _wide(data: Any, path: Path) -> None:
    data.to_series().unstack().to_csv(path)


def _long(data: Any, path: Path) -> None:
    data.to_series().to_csv(path)
