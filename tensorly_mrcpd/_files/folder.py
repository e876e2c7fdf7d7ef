"""Read a folder that holds a matrix for each sample."""

from __future__ import annotations

import contextlib
from collections.abc import Iterator, Sequence
from pathlib import Path

import numpy as np

from .._data.inputs.decoded import loaded
from . import archive, loadings
from .choice import chosen
from .codes import without_codes
from .formats import reader_of
from .found import Contents, Found, Refusal, Request, listed
from .limits import check_array
from .tabular import sheets, tables, text, workbook
from .tabular.cells import Grid
from .tabular.matrix import Matrix, holds_numbers
from .tabular.samples import Part, stack_of


def contents(request: Request, _: contextlib.ExitStack) -> Contents:
    """``--variable`` names the sheet or the array in each file."""
    paths = sorted(path for path in request.path.iterdir() if not _is_incidental(path))
    samples = {path.name: _sample(path) for path in paths}
    found, others = stack_of(_parts(paths, request), samples, "file", request)
    # A file that is named as the samples are was probably meant for one.
    suffixes = {path.suffix.lower() for path in paths if path.name not in others}
    if lost := [name for name in others if Path(name).suffix.lower() in suffixes]:
        request.tell(f"these files are left out, as they hold no matrix of numbers: {listed(lost)}")
    return {request.variable or "": found}


def _is_incidental(path: Path) -> bool:
    """What systems and spreadsheets leave behind, and the command's own results."""
    if path.name.startswith((".", "~$")) or path.name.lower() in ("thumbs.db", "desktop.ini"):
        return True
    return path.is_file() and (loadings.is_loadings(path) or archive.is_archive(path))


def _sample(path: Path) -> str:
    """The end of a name such as "pH 7.5" is no extension."""
    return path.name if path.suffix[1:].isdigit() else path.stem


def _parts(paths: list[Path], request: Request) -> Iterator[tuple[str, Part]]:
    for path in paths:
        try:
            with contextlib.ExitStack() as closing:
                part = _part(request._replace(path=path), closing)
        except (ImportError, MemoryError, Warning):
            raise
        except Refusal as refusal:
            raise Refusal(f"{refusal} (file {path.name!r})") from refusal
        # Each library has errors of its own for a damaged file.
        except Exception as error:
            raise Refusal(f"has a file that cannot be read, {path.name!r}: {error}") from error
        yield path.name, part


def _part(request: Request, closing: contextlib.ExitStack) -> Part:
    if not request.path.is_file():
        return None
    try:
        read = reader_of(request.path)
    except Refusal:
        return None
    if read is tables.contents:
        return text.grid_in(request.path)
    if read is sheets.contents:
        return _sheet(workbook.grids_in(request.path, request.variable), request.missing)
    return _as_matrix(chosen(read(request, closing), request.variable, least_order=2), request)


def _sheet(grids: dict[str, Grid], missing: Sequence[str]) -> Grid | None:
    numeric = [name for name, grid in grids.items() if holds_numbers(grid, missing)]
    if len(numeric) > 1:
        raise Refusal(
            f"has several sheets of numbers; give one of these as --variable: {listed(numeric)}"
        )
    return grids[numeric[0]] if numeric else next(iter(grids.values()), None)


def _as_matrix(found: Found, request: Request) -> Matrix | None:
    if len(found.shape) != 2 or found.values.dtype.kind not in "biuf":
        return None
    check_array(found.shape, request.path.stat().st_size)
    values = np.ma.filled(loaded(without_codes(found.values, request)).astype(float), np.nan)
    ticks = {mode: list(map(str, labels)) for mode, labels, _ in found.labels.values()}
    return Matrix(np.array(values), ticks.get(0), ticks.get(1), "\\".join(found.dims or ()))
