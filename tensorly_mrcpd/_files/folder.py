"""Read a matrix from each of several files: those of a folder, a pattern or a list."""

import bisect
import collections
import contextlib
import errno
import os
from collections.abc import Callable, Iterator, Mapping, Sequence
from pathlib import Path
from unicodedata import normalize

import numpy as np

from .._data import with_nan
from .arrays.codes import without_codes
from .formats import is_zarr, reader_of
from .found import Found, Refusal, Request, chosen, listed, refusals_ending, tell_first
from .limits import check_array, check_stack
from .results import is_archive, is_loadings, is_picture
from .tabular import sheets, tables
from .tabular.cells import Grid, grid_in, sampled, usual
from .tabular.frames import matrix_of
from .tabular.matrices.matrix import Matrix, holds_numbers
from .tabular.matrices.samples import NamedPart, Part, stack_of

_SizeCheck = Callable[[Path, Sequence[int]], None]


def stack_in(given: Sequence[Path], request: Request) -> Found:
    """``--variable`` names the sheet or the array in each file."""
    paths = _by_name(_files_in(given))
    folders = [name for name, path in paths.items() if is_folder(path)]
    hint = (
        f". Subfolders such as {folders[0]!r} are read only by a pattern, as in "
        f'"{paths[folders[0]].parent / "*" / "*.csv"}"'
        if folders
        else ""
    )
    samples, notes = {name: _sample_of(name) for name in paths}, list[str]()
    with refusals_ending(hint):
        found, others = stack_of(_parts(paths, request, notes), samples, "file", request)
    tell_first(notes, request.tell)
    # A file that was chosen, or is named as the samples are, was probably meant for one.
    meant = {paths[name].suffix.lower() for name in paths.keys() - others}
    meant |= {path.suffix.lower() for path in given if path.is_file() and not request.reader}
    if lost := [name for name in others if paths[name].suffix.lower() in meant]:
        request.tell(f"these files are left out, as they hold no matrix of numbers: {listed(lost)}")
    return found


def _parts(paths: Mapping[str, Path], request: Request, notes: list[str]) -> Iterator[NamedPart]:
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


def _size_check(paths: Sequence[Path]) -> _SizeCheck:
    """Files of one kind and of a like size hold like matrices, so the first shows the whole."""
    sizes, shapes = collections.defaultdict(list), list[Sequence[int]]()
    for size, suffix in sorted((path.stat().st_size, path.suffix) for path in paths):
        sizes[suffix].append(size)

    def check(path: Path, shape: Sequence[int]) -> None:
        alike = sizes[path.suffix]
        shapes.append(shape)
        n_alike = len(alike) - bisect.bisect(alike, path.stat().st_size / 2)
        check_stack(max(n_alike, len(shapes)), shape)

    return check


def _part(request: Request, place: str, check: _SizeCheck, closing: contextlib.ExitStack) -> Part:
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
    grid = grid_in(path) if read is tables.contents else _sheet(request)
    if holds_numbers(grid, request.missing):
        check(path, (len(grid.rows) - 1, usual(map(len, sampled(grid.rows))) - 1))
    return grid


def _sheet(request: Request) -> Grid:
    grids = sheets.grids_in(request)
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


def paths_of(given: Sequence[Path]) -> list[Path]:
    """With the patterns expanded, which no shell on Windows does; and each path once."""
    found = [one for path in given for one in _matches(path)]
    return list({os.path.abspath(path): path for path in found}.values())


def _matches(path: Path) -> list[Path]:
    """A name that exists is no pattern, whatever brackets it has."""
    # Unlike Path.exists, this takes a name with a star on every system.
    if os.path.lexists(path) or not set("*?[") & set(str(path)):
        return [path]
    root = next((one for one in path.parents if os.path.isdir(one)), Path())
    if not (found := sorted(root.glob(str(path.relative_to(root))))):
        raise FileNotFoundError(errno.ENOENT, "no file matches this pattern", str(path))
    return [one for one in found if not _is_incidental(one)] or found


def is_folder(path: Path) -> bool:
    return path.is_dir() and not is_zarr(path)


def _files_in(paths: Sequence[Path]) -> list[Path]:
    """Folders stand for their files, unless they only lie among files that were chosen."""
    for path in paths:
        path.stat()
    if all(map(is_folder, paths)):
        paths = [one for path in paths for one in sorted(path.iterdir())]
    return [path for path in paths if not _is_incidental(path)]


def _is_incidental(path: Path) -> bool:
    """What systems and spreadsheets leave behind, and the command's own results."""
    if path.name.startswith((".", "~$")) or path.name.lower() in ("thumbs.db", "desktop.ini"):
        return True
    kinds = (is_loadings, is_archive, is_picture)
    return path.is_file() and any(is_ours(path) for is_ours in kinds)


def _by_name(paths: Sequence[Path]) -> dict[str, Path]:
    """Files of one name are told apart by their folders. A Mac spells accents in its own way."""
    names = [path.name for path in paths]
    if len(set(names)) < len(names):
        whole = list(map(os.path.abspath, paths))
        root = os.path.commonpath(whole)
        names = [Path(path).relative_to(root).as_posix() for path in whole]
    return {normalize("NFC", name): path for name, path in zip(names, paths, strict=True)}


def _sample_of(name: str) -> str:
    """The end of a name such as "pH 7.5" is no extension."""
    stem, suffix = os.path.splitext(name)
    return name if suffix[1:].isdigit() else stem
