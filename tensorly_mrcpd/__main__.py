"""Decompose a tensor and print the report. NaN and fill values are gaps."""

import argparse
import contextlib
import csv
import sys
import warnings
from collections.abc import Sequence
from pathlib import Path

from . import __version__
from ._base import NothingObserved
from ._command.check import check
from ._command.console import note, say
from ._command.device import chosen_device
from ._command.run import run

_INTERRUPTED = 130


def _main(argv: Sequence[str] | None = None) -> int:
    arguments = (parser := _parser()).parse_args(argv)
    given = {name for name, value in vars(arguments).items() if value}
    if arguments.check and given - {"check", "backend", "device"}:
        parser.error("--check makes its own data, and takes only --backend and --device")
    try:
        with contextlib.ExitStack() as closing, warnings.catch_warnings():
            warnings.showwarning = note
            home = chosen_device(arguments.backend, arguments.device, closing)
            if arguments.check:
                return int(not check(home))
            run(arguments, home, closing)
    except NothingObserved:
        source = ", ".join(map(str, arguments.tensor[:3]))
        return _failed(f"{source} holds only NaN or other gaps, so nothing is observed")
    except (ImportError, MemoryError, OSError, TypeError, ValueError) as error:
        return _failed(" ".join(str(error).split()) or type(error).__name__)
    except KeyboardInterrupt:
        say("interrupted", sys.stderr)
        return _INTERRUPTED
    return 0


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(prog="tensorly-mrcpd", description=__doc__)
    add = parser.add_argument
    add(
        "tensor", nargs="*", type=Path, metavar="FILE_OR_FOLDER",
        help="a long or wide table (CSV, TSV, .xlsx); a matrix for each sample, in a folder, a "
        "workbook, several files or those that a pattern matches; or .npy, .npz, .mat, HDF5, "
        "netCDF or Zarr. Without it, TensorLy's Kinetic data are fitted beside parafac",
    )  # fmt: skip
    # These prefixes were unique in earlier releases.
    add("--c", dest="color_by", help=argparse.SUPPRESS)
    add("--s", dest="sample_mode", help=argparse.SUPPRESS)
    add("--va", dest="variable", help=argparse.SUPPRESS)
    add("--variable", metavar="NAME", help="which array or sheet, if the file has several")
    add("--modes", type=_names, metavar="A,B,C", help="a table's columns of labels, or names")
    add("--value", metavar="NAME", help="a table's column of measurements")
    add("--missing", action="append", metavar="CODE", help="a further mark of a gap; repeatable")
    add("--split", metavar="SEP", help="the separator in names such as IgG1_RBD, for two modes")
    add("--decimal", metavar="MARK", help="'.' or ',', where the numbers leave it open")
    add("--rank", type=int, metavar="R", help="by default, chosen from the data")
    add("--nonnegative", action="store_true", help="allow no negative loadings")
    add("--cut-scatter", action="store_true", help="make gaps of Rayleigh and Raman scatter")
    add("--equal-samples", action="store_true", help="let weak and strong samples count alike")
    add("--sample-mode", metavar="MODE", help="the mode of independent samples; adds error bars")
    add("--out", type=Path, metavar="FACTORS.npz", help="save weights, factor_0, factor_1, ...")
    add("--loadings", type=Path, metavar="FILE.csv", help="save the loadings with their labels")
    add("--plot", type=Path, metavar="FILE.png", help="save a picture: .png, .pdf or .svg")
    add("--color-by", metavar="NAME", help="colour the picture's samples by this column")
    add("--jobs", type=int, metavar="N", help="how many cores to use; by default, all")
    add("--backend", choices=["numpy", "pytorch", "jax", "cupy"], help="the library that computes")
    add("--device", metavar="NAME", help="that backend's device, such as cuda, cuda:1 or mps")
    add("--check", action="store_true", help="test the backend and the device on made-up data")
    add("--version", action="version", version=f"tensorly-mrcpd {__version__}")
    return parser


def _names(text: str) -> list[str]:
    """A name that holds a comma goes in double quotes."""
    return [name.strip() for name in next(csv.reader([text], skipinitialspace=True), [])]


def _failed(message: str) -> int:
    say(f"error: {message}", sys.stderr)
    return 1


if __name__ == "__main__":
    sys.exit(_main())
