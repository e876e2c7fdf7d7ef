"""Bring new samples, and their mask, into the order of the fitted tensor: or refuse them."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np

from .._base.arrays import to_host
from .._data.containers import Labels, comes_from, is_device_array, is_xarray
from .._data.masks import checked_mask
from .labels import distinct, labels_of


def like_the_fitted(
    tensor: Any, mask: Any, names: Sequence[str] | None, labels: Labels, mode: int
) -> tuple[Any, Any]:
    """Whatever has no labels is taken to lie as the tensor beside it does."""
    if comes_from(tensor, "pandas") and tensor.ndim == 2 and labels and not names:
        return _like_the_frame(tensor, mask, labels, mode)
    if not names:
        return tensor, mask
    if not is_xarray(tensor):
        return tensor, _arranged(mask, None, names, labels, mode)[0] if is_xarray(mask) else mask
    return _arranged(tensor, mask, names, labels, mode)


def _arranged(
    tensor: Any, mask: Any, names: Sequence[str], labels: Labels, sample_mode: int
) -> tuple[Any, Any]:
    import xarray

    names, own = distinct(names), labels_of(tensor)
    modes = _modes_of(distinct(tensor.dims), tensor.shape, names, sample_mode)
    cuts = {
        names[mode]: _positions(_along(own, axis), _along(labels, mode), names[mode])
        for axis, mode in enumerate(modes)
        if mode != sample_mode
    }

    def arranged(variable: Any) -> Any:
        variable = variable.copy(deep=False)
        variable.dims = [names[mode] for mode in modes]
        variable = variable.isel({k: cut for k, cut in cuts.items() if variable.sizes[k] > 1})
        if len(modes) == len(names):
            return variable.transpose(*names)
        whole = variable.set_dims(names)
        whole.encoding = variable.encoding
        return whole

    if mask is not None and not isinstance(mask, str):
        mask = arranged(xarray.Variable(distinct(tensor.dims), _beside(mask, tensor)))
    return arranged(getattr(tensor, "variable", tensor)), mask


def _like_the_frame(frame: Any, mask: Any, labels: Labels, mode: int) -> tuple[Any, Any]:
    other = 1 - mode
    cut = _positions(_along(labels_of(frame), other), _along(labels, other), f"mode_{other}")
    index = (cut, slice(None)) if mode else (slice(None), cut)
    if mask is not None and not isinstance(mask, str):
        mask = np.broadcast_to(_beside(mask, frame), frame.shape)[index]
    return frame.iloc[index], mask


def _beside(mask: Any, tensor: Any) -> Any:
    """A bare array that lies as the tensor does."""
    mask = checked_mask(mask, tensor, tuple(tensor.shape))
    if is_device_array(mask):
        return to_host(mask)
    return mask if comes_from(mask, "dask") else np.ma.filled(mask[(slice(None),) * tensor.ndim], 0)


def _modes_of(
    dims: list[str], shape: Sequence[int], names: list[str], sample_mode: int
) -> list[int]:
    """The model's mode for each dimension. A renamed one counts only if it can be no other."""
    unknown = [axis for axis, dim in enumerate(dims) if dim not in names]
    vacant = [mode for mode, name in enumerate(names) if name not in dims]
    if len(vacant) == len(unknown) + 1 and sample_mode in vacant:
        vacant.remove(sample_mode)
    renamed = dict(zip(unknown, vacant, strict=False))
    modes = [
        names.index(dim) if dim in names else renamed.get(at, -1) for at, dim in enumerate(dims)
    ]
    # xarray's own names for dimensions say nothing, so those are taken in order.
    sizes = [shape[at] for at in unknown if not dims[at].startswith("dim_")]
    is_in_place = modes == sorted(modes) and len(set(sizes)) == len(sizes)
    if unknown and not (len(unknown) == len(vacant) and (len(unknown) == 1 or is_in_place)):
        raise ValueError(
            f"The new samples have the dimensions {tuple(dims)}, which cannot be matched to the "
            f"model's {tuple(names)}; rename or unstack them."
        )
    return modes


def _along(labels: Labels, mode: int) -> dict[str, np.ndarray]:
    return {name: values for name, (place, values, _) in labels.items() if place == mode}


def _positions(
    own: dict[str, np.ndarray], fitted: dict[str, np.ndarray], name: str
) -> slice | np.ndarray:
    """Where each of the model's labels lies among the new ones."""
    import pandas

    if not (own and fitted):
        return slice(None)
    shared = [name] if name in own and name in fitted else [key for key in fitted if key in own]
    keys = (shared, shared) if shared else (list(own), list(fitted))
    found, wanted = (
        pandas.MultiIndex.from_arrays([some[key] for key in chosen])
        for some, chosen in zip((own, fitted), keys, strict=True)
    )
    if found.equals(wanted):
        return slice(None)
    if not (found.is_unique and wanted.is_unique):
        raise ValueError(
            f"The coordinates along {name!r} repeat and differ from the model's, so they cannot be "
            "matched; give the new samples the model's."
        )
    positions: np.ndarray = (
        found.get_indexer(wanted) if found.nlevels == wanted.nlevels else -np.ones(1)
    )
    if positions.min() < 0:
        raise ValueError(f"The new samples lack coordinates along {name!r} that the model has.")
    return positions
