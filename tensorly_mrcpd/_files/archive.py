"""The command line's stored format, version 1: a NumPy archive of weights and factor_0, ..."""

from __future__ import annotations

import contextlib
import tempfile
import zipfile
from pathlib import Path

import numpy as np
import tensorly as tl
from tensorly.cp_tensor import CPTensor


def check_target(out: Path, source: Path | None) -> None:
    """Refuse, before the fit, to write where that would fail or destroy something else."""
    if out.is_dir() or not out.parent.is_dir():
        raise OSError(f"cannot write {out}: --out must name a file in a folder that exists")
    if (
        source is not None
        and source.exists()
        and source.resolve() in (out.resolve(), *out.resolve().parents)
    ):
        raise ValueError(f"--out {out} would overwrite the tensor; name another file")
    if out.exists() and not (out.is_file() and (not out.stat().st_size or _is_archive(out))):
        raise ValueError(
            f"--out {out} would overwrite a file that holds no saved model; name another"
        )


def save(model: CPTensor, out: Path) -> list[str]:
    """Write beside the target and rename, so that a failure leaves an older file whole."""
    names = _names(len(model.factors))
    arrays = dict(zip(names, map(tl.to_numpy, (model.weights, *model.factors)), strict=True))
    with tempfile.TemporaryDirectory(dir=out.parent) as folder:
        draft = Path(folder) / "factors.npz"
        np.savez(draft, **arrays)
        draft.replace(out)
    return names


def _names(n_modes: int) -> list[str]:
    return ["weights", *(f"factor_{mode}" for mode in range(n_modes))]


def _is_archive(path: Path) -> bool:
    with contextlib.suppress(zipfile.BadZipFile), zipfile.ZipFile(path) as archive:
        found = archive.namelist()
        return len(found) > 2 and set(found) == {f"{name}.npy" for name in _names(len(found) - 1)}
    return False
