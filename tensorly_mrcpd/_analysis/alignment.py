"""Bring new samples, and their mask, into the order of the fitted tensor: or refuse them."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from .._base import to_host
from .._data import Labels, decoded, distinct, kind_of, labels_of
from .._data.inputs.containers import is_device_array, names_of_modes
from .._data.inputs.masks import checked_mask
from .._data.inputs.matching import WHOLE, Axis, Wording, axes_of, positions, rearranged

_WORDING = Wording(
    "the new samples",
    "The new samples lack coordinates along {name!r} that the model has, such as {label!r}.",
)


def fitted_axes(names: Sequence[str] | None, labels: Labels, shape: Sequence[int]) -> list[Axis]:
    """Empty if the tensor had no labels. One that had labels but no names was a DataFrame."""
    if not (names or labels):
        return []
    known = names_of_modes(names, len(shape))
    return [
        Axis(name, size, {k: one[1] for k, one in labels.items() if one[0] == mode}, not names)
        for mode, (name, size) in enumerate(zip(known, shape, strict=True))
    ]


def like_the_fitted(tensor: Any, mask: Any, fitted: list[Axis], mode: int) -> tuple[Any, Any]:
    """Whatever has no labels is taken to lie as the tensor beside it does."""
    if not fitted:
        return tensor, mask
    if axes := axes_of(tensor):
        return _arranged(tensor, mask, axes, fitted, mode)
    if axes := axes_of(mask):
        return tensor, _arranged(mask, None, axes, fitted, mode)[0]
    return tensor, mask


def labels_of_samples(tensor: Any, fitted: list[Axis], order: int, mode: int, name: str) -> Labels:
    """The new samples' own coordinates. Those of a lone sample lie along no dimension."""
    axes = axes_of(tensor) or []
    modes = _modes_of(axes, fitted, mode) if axes and fitted else list(range(len(axes)))
    is_alone = len(axes) < order
    place: Any = () if is_alone else modes.index(mode)
    own_name = None if is_alone else axes[place].name
    return {
        name if key in (own_name, f"mode_{place}") else key: (mode, values.reshape(-1), attributes)
        for key, (at, values, attributes) in labels_of(tensor).items()
        if at == place
    }


def _arranged(
    tensor: Any, mask: Any, axes: list[Axis], fitted: list[Axis], sample_mode: int
) -> tuple[Any, Any]:
    modes = _modes_of(axes, fitted, sample_mode)
    cuts = [
        WHOLE if mode == sample_mode else positions(axis, fitted[mode], _WORDING, one_to_one=True)
        for axis, mode in zip(axes, modes, strict=True)
    ]
    if mask is not None and not isinstance(mask, str):
        mask = rearranged(_beside(mask, tensor, axes), modes, cuts, len(fitted))
    values = decoded(tensor) if isinstance(tensor, list | tuple) else tensor
    return rearranged(values, modes, cuts, len(fitted)), mask


def _beside(mask: Any, tensor: Any, axes: list[Axis]) -> Any:
    """A bare array that lies as the tensor does."""
    mask = checked_mask(mask, tensor, tuple(axis.size for axis in axes))
    if is_device_array(mask):
        return to_host(mask)
    return mask if kind_of(mask) == "dask" else np.ma.filled(mask[(WHOLE,) * len(axes)], 0)


def _modes_of(axes: list[Axis], fitted: list[Axis], sample_mode: int) -> list[int]:
    """The model's mode for each axis. A renamed one counts only if it can be no other."""
    dims, names = distinct(axis.name for axis in axes), [axis.name for axis in fitted]
    unknown = [at for at, dim in enumerate(dims) if dim not in names]
    vacant = [mode for mode, name in enumerate(names) if name not in dims]
    if len(vacant) == len(unknown) + 1 and sample_mode in vacant:
        vacant.remove(sample_mode)
    renamed = dict(zip(unknown, vacant, strict=False))
    modes = [names.index(x) if x in names else renamed.get(at, -1) for at, x in enumerate(dims)]
    named = [axes[at] for at in unknown if not (fitted[0].is_casual or axes[at].is_casual)]
    # xarray's own names for dimensions say nothing, so those are taken in order.
    sizes = [one.size for one in named if one.name is not None and not one.name.startswith("dim_")]
    is_in_place = modes == sorted(modes) and len(set(sizes)) == len(sizes)
    if unknown and not (len(unknown) == len(vacant) and (len(unknown) == 1 or is_in_place)):
        raise ValueError(
            f"The new samples have the dimensions {tuple(axis.name for axis in axes)}, which "
            f"cannot be matched to the model's {tuple(names)}; rename or unstack them."
        )
    return modes
