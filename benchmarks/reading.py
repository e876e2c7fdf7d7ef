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

_SHAPES = {
    "samples": ((20, 60, 30), (200, 60, 30)),
    "columns": ((4, 3, 3000), (4, 3, 30_000)),
}


def forms(_: Namespace) -> None:
    """read_tensor on each form of table, and on ten times the samples or the columns"""
    heading("Reading", "form", "ten times the", "seconds", "then", "ratio")
    writers = {"folder": _folder, "workbook": _workbook, "wide table": _wide, "long table": _long}
    cases = [(name, write, "samples", {}) for name, write in writers.items()]
    cases += [
        ("folder", _folder, "columns", {}),
        ("wide table", _wide, "columns", {}),
        ("wide table of named counts", _wide, "columns", {"are_counts": True}),
    ]
    for name, write, grown, options in cases:
        tensors = [_data(shape, **options) for shape in _SHAPES[grown]]
        with tempfile.TemporaryDirectory() as folder:
            paths = [Path(folder, f"{size}.xlsx") for size in ("few", "many")]
            for data, path in zip(tensors, paths, strict=True):
                write(data, path)
            results = alternated([functools.partial(read_tensor, path) for path in paths])
        for data, (_, found) in zip(tensors, results, strict=True):
            np.testing.assert_allclose(found, data)
        (few, _), (many, _) = results
        row(name, grown, few, many, many / few)


def _data(shape: tuple[int, int, int], are_counts: bool = False) -> Any:
    import xarray

    rng, (n_samples, n_rows, n_columns) = np.random.default_rng(0), shape
    columns = 240 + 5 * np.arange(n_columns)
    axes = {
        "sample": [f"s{number}" for number in range(n_samples)],
        "emission": 300 + 2 * np.arange(n_rows),
        "excitation": [f"taxon{at:06}" for at in columns] if are_counts else columns,
    }
    values = rng.poisson(20, shape) if are_counts else rng.uniform(0, 100, shape).round(4)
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
