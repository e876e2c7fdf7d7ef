"""Read a MATLAB file of either format into one tree of its variables."""

from __future__ import annotations

import contextlib
from typing import Any

import numpy as np

from ..found import Contents, Request, Unusable
from .tensors import as_cell, contents_of

_OPAQUE = Unusable("is an object that only MATLAB can read; save it as struct(x) there")


def old(request: Request, _: contextlib.ExitStack) -> Contents:
    from scipy.io import loadmat
    from scipy.io.matlab import MatlabOpaque

    def tree(value: Any) -> Any:
        if isinstance(value, MatlabOpaque):
            return _OPAQUE
        if not isinstance(value, np.ndarray):
            return None
        if fields := value.dtype.names:
            structs = as_cell(value, lambda one: {field: tree(one[field]) for field in fields})
            return structs.item() if structs.size == 1 else structs
        return as_cell(value, tree) if value.dtype == object else value

    variables = loadmat(request.path, appendmat=False).items()
    return contents_of({name: tree(value) for name, value in variables if name[:2] != "__"})


def new(request: Request, closing: contextlib.ExitStack) -> Contents:
    import h5py

    file = closing.enter_context(h5py.File(request.path, "r"))

    def tree(node: Any) -> Any:
        if "MATLAB_object_decode" in node.attrs and not isinstance(node, h5py.Group):
            return _OPAQUE
        if isinstance(node, h5py.Group):
            return {name: tree(child) for name, child in node.items() if name[0] != "#"}
        if node.attrs.get("MATLAB_empty") or not node.shape:
            return np.zeros((0, 0))
        if node.dtype == h5py.ref_dtype:
            return as_cell(node[...].T, lambda reference: tree(file[reference]))
        if node.attrs.get("MATLAB_class") in (b"char", "char"):
            return np.array(["".join(map(chr, row)) for row in np.atleast_2d(node[...].T)])
        return _Reversed(node)

    return contents_of(tree(file))


class _Reversed:
    """MATLAB writes an array's modes to HDF5 in reverse order."""

    def __init__(self, dataset: Any) -> None:
        self._dataset, self.shape = dataset, dataset.shape[::-1]
        self.chunks = dataset.chunks and dataset.chunks[::-1]
        self._is_complex = dataset.dtype.names == ("real", "imag")
        self.dtype = np.dtype(complex) if self._is_complex else dataset.dtype

    def __getitem__(self, index: tuple[slice, ...]) -> np.ndarray:
        block = self._dataset[index[::-1]].T
        return np.asarray(block["real"] + 1j * block["imag"] if self._is_complex else block)
