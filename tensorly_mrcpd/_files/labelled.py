"""The command line's reader, for notebooks."""

from __future__ import annotations

import contextlib
import os
import re
from collections.abc import Callable, Iterable, Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from .._base import warn
from .._data import kind_of, loaded, with_nan
from .found import Found, Request, described


def read_tensor(
    path: str | os.PathLike[str] | Iterable[str | os.PathLike[str]] | Any,
    *,
    variable: str | None = None,
    modes: Sequence[str] | None = None,
    value: str | None = None,
    missing: Iterable[str | float] | str | float = (),
    reader: Callable[[Path], Any] | None = None,
    split: str | None = None,
    decimal: str | None = None,
) -> Any:
    r"""Read a tensor with its labels: from a file, a folder, chosen files or a DataFrame.

    It reads long and wide tables, a folder or a workbook with a matrix for each sample, and the
    arrays in NumPy, MATLAB, HDF5, netCDF and Zarr files. What is ambiguous is refused or warned
    of. It needs the ``files`` extra.

    Parameters
    ----------
    path : str, path, list of paths, or DataFrame
        A file or a folder; a pattern such as ``"eems/lake*.csv"``, or a list of files, each with a
        sample's matrix; or a long or wide table that you have read with pandas.
    variable : str, optional
        The array or the sheet to read, if the file has several.
    modes : sequence of str, optional
        A table's columns of labels, in the order that you want. For a wide table, one further
        name is given to the mode in its header. For matrices, three names: for the samples, the
        rows and the columns.
    value : str, optional
        A long table's column of measurements.
    missing : sequence of str or float
        Further marks of a gap, such as ``"n.d."`` or ``-999``.
    reader : callable, optional
        Takes the path of one sample's file, and returns its matrix as a DataFrame or an array, or
        None to leave it out. The index and the columns of a DataFrame are the labels.
    split : str, optional
        The separator in names such as ``IgG1_RBD``, whose parts then label a mode each.
    decimal : {".", ","}, optional
        The decimal mark, where numbers such as ``1.250`` leave it open.

    Returns
    -------
    xarray.DataArray
        In memory, with NaN in the gaps; fit it with ``mask="finite"``. A column that describes a
        mode, as a diagnosis does a donor, is a coordinate. ``attrs["source"]`` says what was read.

    Examples
    --------
    >>> import pathlib, tempfile
    >>> from tensorly_mrcpd import read_tensor
    >>> rows = ["donor,status,day,CRP,IL6", "A,ill,1,9,4", "A,ill,7,5,"]
    >>> rows += ["B,well,1,2,1", "B,well,7,3,2"]
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     path = pathlib.Path(folder, "blood.csv")
    ...     _ = path.write_text("\n".join(rows))
    ...     data = read_tensor(path, modes=["donor", "day", "marker"])
    >>> dict(data.sizes), data["status"].values.tolist()
    ({'donor': 2, 'day': 2, 'marker': 2}, ['ill', 'well'])
    """
    try:
        import xarray
    except ImportError as error:
        raise ImportError("read_tensor needs xarray; run `pip install xarray`.") from error
    names = [name.strip() for name in modes.split(",")] if isinstance(modes, str) else modes
    codes = missing if isinstance(missing, Iterable) and not isinstance(missing, str) else [missing]
    is_frame = kind_of(path) == "pandas" and not _lists_paths(path)
    first, *further = [Path("the DataFrame")] if is_frame else _paths(path)
    request = Request(
        first,
        None if variable is None else str(variable),
        None if names is None else list(map(str, names)),
        None if value is None else str(value),
        list(map(str, codes)),
        split,
        decimal,
        reader,
        further,
        tell=lambda note: warn(f"In {request.title}, {_with_keywords(note)}."),
    )
    try:
        found, values = _read(request.checked(), path if is_frame else None)
    except ValueError as error:
        message = _with_keywords(str(error))
        raise ValueError(message + "." * (message[-1] != "?")) from error.__cause__
    dims, source = found.mode_names, {"source": described(found, request.title)}
    coordinates = {name: (dims[mode], *rest) for name, (mode, *rest) in found.coordinates.items()}
    return xarray.DataArray(values, coordinates, dims, found.name, source)


def _lists_paths(series: Any) -> bool:
    """As a column of file names does."""
    return series.ndim == 1 and all(isinstance(one, str | os.PathLike) for one in series)


def _paths(given: Any) -> list[Path]:
    is_one = isinstance(given, str | os.PathLike) or not isinstance(given, Iterable)
    items = [given] if is_one else list(given)
    if not items:
        raise ValueError("The list of paths is empty.")
    for item in items:
        if not isinstance(item, str | os.PathLike) or isinstance(given, Mapping):
            kind = type(given if isinstance(given, Mapping) else item).__name__
            raise TypeError(
                f"read_tensor takes paths or one DataFrame, but got a {kind}. Join the DataFrames "
                "of several samples with pandas.concat({name: frame, ...}, names=['sample'])."
            )
    return [Path(item).expanduser() for item in items]


def _read(request: Request, frame: Any) -> tuple[Found, np.ndarray]:
    # Most programs only fit, and should not wait for the readers to load.
    from .readers import tensor_in, tensor_in_frame

    with contextlib.ExitStack() as closing:
        found = tensor_in(request, closing) if frame is None else tensor_in_frame(frame, request)
        values = loaded(found.values)
        return found, with_nan(values) if np.ma.is_masked(values) else np.asarray(values)


def _with_keywords(message: str) -> str:
    return re.sub(r"(?<![^ ])--(variable|modes|value|missing|split|decimal)\b", r"`\1`", message)
