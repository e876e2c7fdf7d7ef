"""Which files a folder, a pattern or a list of paths stands for, and the name of each sample."""

from __future__ import annotations

import errno
import os
from collections.abc import Sequence
from pathlib import Path
from unicodedata import normalize

from . import archive, loadings, pictures
from .formats import is_zarr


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


def files_in(paths: Sequence[Path]) -> list[Path]:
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
    kinds = (loadings.is_loadings, archive.is_archive, pictures.is_picture)
    return path.is_file() and any(is_ours(path) for is_ours in kinds)


def by_name(paths: Sequence[Path]) -> dict[str, Path]:
    """Files of one name are told apart by their folders. A Mac spells accents in its own way."""
    names = [path.name for path in paths]
    if len(set(names)) < len(names):
        whole = list(map(os.path.abspath, paths))
        root = os.path.commonpath(whole)
        names = [Path(path).relative_to(root).as_posix() for path in whole]
    return {normalize("NFC", name): path for name, path in zip(names, paths, strict=True)}


def sample_of(name: str) -> str:
    """The end of a name such as "pH 7.5" is no extension."""
    stem, suffix = os.path.splitext(name)
    return name if suffix[1:].isdigit() else stem
