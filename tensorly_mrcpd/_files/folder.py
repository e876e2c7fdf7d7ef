"""Read a matrix from each of several files: those of a folder, a pattern or a list."""

from __future__ import annotations

import bisect
import collections
import contextlib
from collections.abc import Callable, Iterator, Mapping, Sequence
from pathlib import Path

import numpy as np

from .._data.inputs.decoded import with_nan
from .arrays.codes import without_codes
from .choice import chosen
from .formats import reader_of
from .found import Found, Refusal, Request, listed, refusals_ending, tell_first
from .limits import check_array, check_stack
from .selection import by_name, files_in, is_folder, sample_of
from .tabular import sheets, tables, text, workbook
from .tabular.cells import Grid, sampled, usual
from .tabular.frames import matrix_of
from .tabular.matrices.matrix import Matrix, holds_numbers
from .tabular.matrices.samples import Part, stack_of


def stack_in(given: Sequence[Path], request: Request) -> Found:
    """``--variable`` names the sheet or the array in each file."""
    paths = by_name(files_in(given))
    folders = [name for name, path in paths.items() if is_folder(path)]
    hint = (
        f". Subfolders such as {folders[0]!r} are read only by a pattern, as in "
        f'"{paths[folders[0]].parent / "*" / "*.csv"}"'
        if folders
        else ""
    )
    samples, notes = {name: sample_of(name) for name in paths}, list[str]()
    with refusals_ending(hint):
        found, others = stack_of(_parts(paths, request, notes), samples, "file", request)
    tell_first(notes, request.tell)
    # A file that was chosen, or is named as the samples are, was probably meant for one.
    meant = {paths[name].suffix.lower() for name in paths.keys() - others}
    meant |= {path.suffix.lower() for path in given if path.is_file() and not request.reader}
    if lost := [name for name in others if paths[name].suffix.lower() in meant]:
        request.tell(f"these files are left out, as they hold no matrix of numbers: {listed(lost)}")
    return found


def _parts(
    paths: Mapping[str, Path], request: Request, notes: list[str]
) -> Iterator[tuple[str, Part]]:
    check = _size_check([path for path in paths.values() if path.is_file()])
    for name, path in paths.items():
        place = f"file {name!r}"
        own = request.noting(notes, place)._replace(path=path)
        try:
            with contextlib.ExitStack() as closing, refusals_ending(f" ({place})"):
                part = _part(own, place, check, closing) if path.is_file() else None
        except (ImportError, MemoryError, Refusal, Warning):
            raise
        # Each library has errors of its own for a damaged file.
        except Exception as error:
            who = "that `reader` cannot read" if request.reader else "that cannot be read"
            raise Refusal(
                f"has a file {who}, {name!r}: {type(error).__name__}: {error}. To leave it out, "
                "give a pattern or a list of paths"
            ) from error
        yield name, part


def _size_check(paths: Sequence[Path]) -> Callable[[Path, Sequence[int]], None]:
    """Files of one kind and of a like size hold like matrices, so the first shows the whole."""
    sizes, shapes = collections.defaultdict(list), list[Sequence[int]]()
    for size, suffix in sorted((path.stat().st_size, path.suffix) for path in paths):
        sizes[suffix].append(size)

    def check(path: Path, shape: Sequence[int]) -> None:
        alike = sizes[path.suffix]
        shapes.append(shape)
        check_stack(
            max(len(alike) - bisect.bisect(alike, path.stat().st_size / 2), len(shapes)), shape
        )

    return check


def _part(
    request: Request,
    place: str,
    check: Callable[[Path, Sequence[int]], None],
    closing: contextlib.ExitStack,
) -> Part:
    path = request.path
    if request.reader:
        if (result := request.reader(path)) is None:
            return None
        check(path, np.shape(result))
        return matrix_of(result, place, request)
    try:
        read = reader_of(path)
    except Refusal:
        return None
    if read not in (tables.contents, sheets.contents):
        found = chosen(read(request, closing), request.variable, least_order=2)
        if len(found.shape) != 2 or found.values.dtype.kind not in "biuf":
            return None
        check_array(found.shape, path.stat().st_size)
        check(path, found.shape)
        return _as_matrix(found, request)
    grid = text.grid_in(path) if read is tables.contents else _sheet(request)
    if holds_numbers(grid, request.missing):
        check(path, (len(grid.rows) - 1, usual(map(len, sampled(grid.rows))) - 1))
    return grid


def _sheet(request: Request) -> Grid:
    grids = workbook.grids_in(request)
    numeric = [name for name, grid in grids.items() if holds_numbers(grid, request.missing)]
    if len(numeric) > 1:
        raise Refusal(
            f"has several sheets of numbers; give one of these as --variable: {listed(numeric)}"
        )
    return grids[numeric[0]] if numeric else next(iter(grids.values()))


def _as_matrix(found: Found, request: Request) -> Matrix:
    values = with_nan(without_codes(found.values, request)).astype(float)
    ticks = {mode: list(map(str, labels)) for mode, labels, _ in found.labels.values()}
    return Matrix(values, ticks.get(0), ticks.get(1), "\\".join(found.dims or ()))
