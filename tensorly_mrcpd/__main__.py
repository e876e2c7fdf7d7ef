"""Decompose a tensor and print the report. NaN and fill values are gaps."""

from __future__ import annotations

import argparse
import contextlib
import importlib.util
import sys
import time
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
import tensorly as tl
from tensorly import datasets
from tensorly.decomposition import parafac

from . import MRCPD, RankSweep, __version__, sweep_ranks
from ._analysis.best_rank import NOISE
from ._analysis.verdicts import ON_COMMAND_LINE
from ._api.ranks import checked_estimate
from ._base.display import Page, as_text
from ._base.errors import NothingObserved
from ._files.archive import check_target, save
from ._files.readers import tensor_in

_KINETIC_RANK = 4
_MAX_ESTIMATED_RANK = 96
_SWEPT_RANKS = range(1, 9)
_INTERRUPTED = 130


def _main(argv: Sequence[str] | None = None) -> int:
    arguments = _parser().parse_args(argv)
    try:
        with contextlib.ExitStack() as closing:
            _run(arguments, closing)
    except NothingObserved:
        return _failed(f"{arguments.tensor} holds only NaN, so nothing is observed")
    except (ImportError, MemoryError, OSError, TypeError, ValueError) as error:
        return _failed(" ".join(str(error).split()) or type(error).__name__)
    except KeyboardInterrupt:
        print("interrupted", file=sys.stderr)
        return _INTERRUPTED
    return 0


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(prog="python -m tensorly_mrcpd", description=__doc__)
    parser.add_argument(
        "tensor", nargs="?", type=Path, metavar="FILE",
        help=".npy, .npz, .mat, HDF5, netCDF or Zarr; without it, TensorLy's Kinetic data are "
        "fitted beside parafac",
    )  # fmt: skip
    parser.add_argument("--variable", metavar="NAME", help="which array, if the file has several")
    parser.add_argument("--rank", type=int, metavar="R", help="by default, chosen from the data")
    parser.add_argument("--nonnegative", action="store_true", help="allow no negative loadings")
    parser.add_argument(
        "--out", type=Path, metavar="FACTORS.npz", help="save weights, factor_0, factor_1, ..."
    )
    parser.add_argument("--version", action="version", version=f"tensorly-mrcpd {__version__}")
    return parser


def _failed(message: str) -> int:
    print(f"error: {message}", file=sys.stderr)
    return 1


def _run(arguments: argparse.Namespace, closing: contextlib.ExitStack) -> None:
    path, rank, out = arguments.tensor, arguments.rank, arguments.out
    if out is not None:
        check_target(out, path)
    if path is None and arguments.variable is not None:
        raise ValueError("--variable names an array in a file, but no file is given")
    tensor = _kinetic() if path is None else tensor_in(path, arguments.variable, closing)
    options: dict[str, Any] = {
        "mask": "finite",
        "constraint": "nonnegative" if arguments.nonnegative else None,
        "progress": sys.stderr.isatty() and importlib.util.find_spec("tqdm") is not None,
    }
    if rank is None:
        rank = _KINETIC_RANK if path is None else _chosen_rank(tensor, options)
    started = time.perf_counter()
    estimator = MRCPD(rank, **options).fit(tensor)
    seconds = time.perf_counter() - started
    print(as_text(estimator.report_._page(ON_COMMAND_LINE)))
    if out is not None:
        # The fit may have been long, and the file may have appeared since.
        check_target(out, path)
        print(f"\nSaved {', '.join(save(estimator.decomposition_, out))} to {out}.")
    if path is None:
        print(f"\nmrcpd    {seconds:6.3f} s, error {estimator.report_.error:.5f}", flush=True)
        _time_parafac(tensor, rank)


def _kinetic() -> np.ndarray:
    data = datasets.load_kinetic()
    return np.where(data.missing_values_position, np.nan, tl.to_numpy(data.tensor))


def _time_parafac(tensor: np.ndarray, rank: int) -> None:
    values, seen = np.nan_to_num(tensor), np.isfinite(tensor)
    started = time.perf_counter()
    model = parafac(tl.tensor(values), rank, mask=tl.tensor(1.0 * seen))
    seconds = time.perf_counter() - started
    misfit = np.linalg.norm((values - tl.to_numpy(model.to_tensor()))[seen])
    print(f"parafac  {seconds:6.3f} s, error {misfit / np.linalg.norm(values):.5f}")


def _chosen_rank(tensor: Any, options: dict[str, Any]) -> int:
    estimate = checked_estimate(tensor, _MAX_ESTIMATED_RANK, options["mask"], None)
    if estimate.is_clear:
        return max(estimate.rank, 1)
    print("note: no clear rank shows, so ranks 1 to 8 are compared", file=sys.stderr)
    sweep = sweep_ranks(tensor, _SWEPT_RANKS, **options)
    title, (table, reason, *_) = sweep._page()
    print(as_text(Page(title, [table, reason])), end="\n\n")
    if sweep.best_rank is not None:
        return sweep.best_rank
    guess, why = _guess(sweep)
    print(f"note: rank {guess} {why}, but is a guess; set --rank", file=sys.stderr)
    return guess


def _guess(sweep: RankSweep) -> tuple[int, str]:
    """A rank where the evidence picks none, and what can truly be said for it."""
    errors = np.array(sweep.held_out_errors)
    if np.isnan(errors).any() or NOISE in sweep.reason:
        return sweep.ranks[0], "is the simplest"
    at = min(range(len(errors)), key=lambda at: (sweep.degenerate[at], errors[at]))
    is_best = errors[at] == errors.min()
    return sweep.ranks[at], "predicts best" + " of those that are not degenerate" * (not is_best)


if __name__ == "__main__":
    sys.exit(_main())
