"""The command line's stored format, version 1: a NumPy archive of weights and factor_0, ..."""

from __future__ import annotations

import contextlib
import zipfile
from pathlib import Path
from typing import BinaryIO

import numpy as np
import tensorly as tl
from tensorly.cp_tensor import CPTensor


def save(model: CPTensor, out: BinaryIO) -> list[str]:
    names = _names(len(model.factors))
    arrays = dict(zip(names, map(tl.to_numpy, (model.weights, *model.factors)), strict=True))
    np.savez(out, **arrays)
    return names


def is_archive(path: Path) -> bool:
    with contextlib.suppress(zipfile.BadZipFile), zipfile.ZipFile(path) as archive:
        found = archive.namelist()
        return len(found) > 2 and set(found) == {f"{name}.npy" for name in _names(len(found) - 1)}
    return False


def _names(n_modes: int) -> list[str]:
    return ["weights", *(f"factor_{mode}" for mode in range(n_modes))]
