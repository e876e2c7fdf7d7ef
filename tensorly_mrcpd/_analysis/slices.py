"""The matrices of a fitted tensor over two of its modes, beside the model's."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from tensorly.cp_tensor import CPTensor

from .._base import Modes, to_host
from .._data import as_source, with_nan
from .._data.inputs.masks import mask_on_host
from .._data.inputs.matching import Axis, axes_of
from .alignment import like_the_fitted

Index = tuple[int, ...]


class Slices:
    """Each has an index in the other modes. It is read alone, as the tensor may be on disk."""

    def __init__(self, cp: CPTensor, data: Any, mask: Any, axes: list[Axis], modes: Modes) -> None:
        # A mask without labels lies as the fitted tensor did, however the data do.
        values, moved = like_the_fitted(data, mask if axes_of(mask) else None, axes, -1)
        self._source = as_source(values, mask if moved is None else moved)
        if self._source.shape != cp.shape:
            raise ValueError(f"data has shape {np.shape(data)}, but the model has {cp.shape}.")
        self._weights, self._factors = to_host(cp.weights), list(map(to_host, cp.factors))
        self._modes, self.others = modes, [m for m in range(len(cp.shape)) if m not in modes]

    def worst(self, samples: Sequence[int] | None, count: int) -> dict[Index, float]:
        """Relative residuals. The samples are the first other mode, and each gives its worst."""
        sizes = [self._source.shape[mode] for mode in self.others]
        starts = [(at,) for at in samples or range(sizes[0])] if sizes else [()]
        found = {}
        for start in starts:
            own = {start + rest: self._residual(start + rest) for rest in np.ndindex(*sizes[1:])}
            index = max(own, key=own.__getitem__)
            found[index] = own[index]
        return found if samples else dict(sorted(found.items(), key=lambda x: -x[1])[:count])

    def _residual(self, index: Index) -> float:
        data, weights, model = self.read(index)
        misfit, energy = (np.nansum(weights * abs(one) ** 2) for one in (data - model, data))
        return float(np.sqrt(misfit / energy)) if energy else 0.0

    def read(self, index: Index) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The data, with NaN in the gaps; their weights; and the model."""
        places = dict(zip(self.others, index, strict=True))
        cuts = {mode: slice(at, at + 1) for mode, at in places.items()}
        order = range(len(self._factors))
        block, mask = self._source.block(tuple(cuts.get(mode, slice(None)) for mode in order))
        values = with_nan(to_host(block) if self._source.in_memory else block)
        weights = np.broadcast_to(1.0 if mask is None else mask_on_host(mask), values.shape)
        data = np.where(np.isfinite(values) & (weights > 0), values, np.nan)
        matrix: Any = (..., *[0] * len(index))
        data, weights = (np.moveaxis(one, self._modes, (0, 1))[matrix] for one in (data, weights))
        sizes = self._weights * np.prod([self._factors[m][at] for m, at in places.items()], axis=0)
        rows, columns = (self._factors[mode] for mode in self._modes)
        return data, weights, rows * sizes @ columns.T
