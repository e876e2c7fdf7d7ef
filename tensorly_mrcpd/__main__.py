"""Decompose a tensor and print the report."""

from __future__ import annotations

import argparse
import sys
import tempfile
import time
import tokenize
import warnings
from collections.abc import Sequence
from pathlib import Path

import numpy as np
import tensorly as tl
from tensorly import datasets
from tensorly.cp_tensor import CPTensor
from tensorly.decomposition import parafac

from . import MRCPD, diagnostics, estimate_rank

_KINETIC_RANK = 4
_MAX_ESTIMATED_RANK = 96


def _main(argv: Sequence[str] | None = None) -> int:
    parser = argparse.ArgumentParser(prog="python -m tensorly_mrcpd", description=__doc__)
    parser.add_argument(
        "tensor", nargs="?", type=Path, metavar="TENSOR.npy",
        help="mapped, not loaded; without it, TensorLy's Kinetic data are fitted beside parafac",
    )  # fmt: skip
    parser.add_argument("--rank", type=int, metavar="R", help="by default, estimated from the file")
    parser.add_argument(
        "--out", type=Path, metavar="FACTORS.npz", help="save weights, factor_0, factor_1, ..."
    )
    arguments = parser.parse_args(argv)
    try:
        _run(arguments.tensor, arguments.rank, arguments.out)
    except (OSError, TypeError, ValueError) as error:
        print(f"error: {' '.join(str(error).split())}", file=sys.stderr)
        return 1
    return 0


def _run(path: Path | None, rank: int | None, out: Path | None) -> None:
    if out is not None:
        _check_output(out, path)
    tensor = tl.tensor(datasets.load_kinetic().tensor) if path is None else _mapped(path)
    if rank is None:
        rank = _KINETIC_RANK if path is None else _estimated_rank(tensor)
    started = time.perf_counter()
    estimator = MRCPD(rank).fit(tensor)
    seconds = time.perf_counter() - started
    print(estimator.report_)
    if out is not None:
        _save(estimator.decomposition_, out)
    if path is None:
        print(f"\nmrcpd    {seconds:6.3f} s, error {estimator.report_.error:.5f}", flush=True)
        started = time.perf_counter()
        model = parafac(tensor, rank)
        seconds = time.perf_counter() - started
        print(f"parafac  {seconds:6.3f} s, error {1 - diagnostics.fit(tensor, model):.5f}")


def _mapped(path: Path) -> np.ndarray:
    try:
        return np.lib.format.open_memmap(path, mode="r")
    except OSError as error:
        raise OSError(f"cannot read {path}: {error.strerror or error}") from error
    except (ValueError, SyntaxError, tokenize.TokenError) as error:
        raise ValueError(
            f"{path} is not a whole .npy file of numbers, as np.save writes: {error}"
        ) from error


def _estimated_rank(tensor: np.ndarray) -> int:
    with warnings.catch_warnings(record=True) as doubts:
        warnings.simplefilter("always")
        rank = max(estimate_rank(tensor, _MAX_ESTIMATED_RANK), 1)
    if doubts:
        print(f"note: no clear rank shows, so {rank} is a guess; set --rank", file=sys.stderr)
    return rank


def _check_output(out: Path, path: Path | None) -> None:
    if out.is_dir() or not out.parent.is_dir():
        raise OSError(f"cannot write {out}: --out must name a file in a folder that exists")
    if path is not None and out.exists() and path.exists() and out.samefile(path):
        raise ValueError(f"--out {out} would overwrite the tensor; name another file")


def _save(model: CPTensor, out: Path) -> None:
    """Write beside the target and rename, so that a failure leaves an older file whole."""
    arrays = {f"factor_{mode}": tl.to_numpy(factor) for mode, factor in enumerate(model.factors)}
    with tempfile.TemporaryDirectory(dir=out.parent) as folder:
        draft = Path(folder) / "factors.npz"
        np.savez(draft, weights=tl.to_numpy(model.weights), **arrays)
        draft.replace(out)


if __name__ == "__main__":
    sys.exit(_main())
