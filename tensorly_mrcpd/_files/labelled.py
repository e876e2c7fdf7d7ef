"""The command line's reader, for notebooks."""

from __future__ import annotations

import contextlib
import os
import re
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from .._base.warn import warn
from .._data.inputs.decoded import loaded
from .found import Found, Request, described


def read_tensor(
    path: str | os.PathLike[str],
    *,
    variable: str | None = None,
    modes: Sequence[str] | None = None,
    value: str | None = None,
    missing: Iterable[str | float] | str | float = (),
) -> Any:
    r"""Read the tensor in a file or a folder, with its labels, as the command line does.

    It reads long and wide tables, a folder or a workbook with a matrix for each sample, and the
    arrays in NumPy, MATLAB, HDF5, netCDF and Zarr files. What is ambiguous is refused or warned
    of. It needs the ``files`` extra.

    Parameters
    ----------
    path : str or path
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
    # Most programs only fit, and should not wait for the readers to load.
    from .readers import tensor_in

    names = [name.strip() for name in modes.split(",")] if isinstance(modes, str) else modes
    codes = missing if isinstance(missing, Iterable) and not isinstance(missing, str) else [missing]
    request = Request(
        Path(path).expanduser(),
        None if variable is None else str(variable),
        None if names is None else list(map(str, names)),
        None if value is None else str(value),
        list(map(str, codes)),
        tell=lambda note: warn(f"In {path}, {_with_keywords(note)}."),
    )
    try:
        with contextlib.ExitStack() as closing:
            found = tensor_in(request, closing)
            values = _in_memory(found)
    except ValueError as error:
        raise ValueError(f"{_with_keywords(str(error))}.") from error.__cause__
    dims = found.mode_names
    coordinates = {
        name: (dims[mode], ticks, attributes)
        for name, (mode, ticks, attributes) in found.coordinates.items()
    }
    source = {"source": described(found, request.path)}
    return xarray.DataArray(values, coordinates, dims, found.name, source)


def _in_memory(found: Found) -> np.ndarray:
    values = loaded(found.values)
    if not np.ma.is_masked(values):
        return np.asarray(values)
    return np.ma.filled(values.astype(np.result_type(values.dtype, np.float32)), np.nan)


def _with_keywords(message: str) -> str:
    return re.sub(r"(?<= )--(variable|modes|value|missing)\b", r"`\1`", message)
