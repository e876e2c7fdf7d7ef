"""List the datasets of an HDF5 file, with their dimension scales.

h5py's own access to the scales is not used: the library behind it crashes on labels of a fixed
length, and fails on a scale that was lost when its dataset was copied.
"""

from __future__ import annotations

import contextlib
import importlib.util
import posixpath
from typing import Any

from ..found import Contents, Request, Spare
from . import listing
from .coordinates import Variable, contents_of, labelled, text_of

# netCDF gives a dimension that has no coordinates a dataset with this name.
_NO_COORDINATES = "This is a netCDF dimension but not a netCDF variable"
_OF_DAMAGE = (IndexError, KeyError, OSError, RuntimeError, TypeError, ValueError)


def contents(request: Request, closing: contextlib.ExitStack) -> Contents:
    """netCDF-4 is HDF5 too, and either library can read it."""
    if not importlib.util.find_spec("h5py") and importlib.util.find_spec("netCDF4"):
        return listing.netcdf(request, closing)
    import h5py

    file, nodes = closing.enter_context(h5py.File(request.path, "r")), dict[str, Any]()
    file.visititems(nodes.__setitem__)
    datasets = {k: one for k, one in nodes.items() if isinstance(one, h5py.Dataset) and one.shape}
    known_scales: dict[str, Variable] = {}
    found = contents_of({name: _variable(one, known_scales) for name, one in datasets.items()})
    # A visit names each dataset once, and follows no link.
    if request.variable and isinstance(linked := file.get(request.variable), h5py.Dataset):
        spare = Spare(labelled("", _variable(linked, known_scales), {}))
        found.setdefault(request.variable.lstrip("/"), spare)
    return found


def _variable(dataset: Any, known_scales: dict[str, Variable]) -> Variable:
    dims, scales = list[str | None](), dict[int, Variable]()
    for mode in range(dataset.ndim):
        scale = _scale(dataset, mode)
        dims.append(_label(dataset, mode) or (scale and posixpath.basename(scale.name)))
        if scale and not text_of(scale.attrs.get("NAME")).startswith(_NO_COORDINATES):
            scales[mode] = known_scales.setdefault(scale.name, Variable(scale, (), scale.attrs))
    return Variable(dataset, dims, dataset.attrs, scales)


def _label(dataset: Any, mode: int) -> str | None:
    with contextlib.suppress(*_OF_DAMAGE):
        labels = dataset.attrs["DIMENSION_LABELS"]
        return None if isinstance(labels, str | bytes) else text_of(labels[mode] or "")
    return None


def _scale(dataset: Any, mode: int) -> Any:
    with contextlib.suppress(*_OF_DAMAGE):
        scale = dataset.file[dataset.attrs["DIMENSION_LIST"][mode][0]]
        if scale.name and text_of(scale.attrs["CLASS"]) == "DIMENSION_SCALE":
            return scale
    return None
