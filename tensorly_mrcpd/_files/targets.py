"""Write a result without harm to any file of the user's."""

from __future__ import annotations

import contextlib
import tempfile
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import NamedTuple

from .formats import is_zarr


class Target(NamedTuple):
    flag: str
    path: Path
    contents: str
    is_ours: Callable[[Path], bool]
    """Whether a file is an earlier result of the same kind, and so may be replaced."""

    def check(self, source: Path | None) -> None:
        """Refuse, before the fit, to write where that would fail or destroy something else."""
        flag, out = self.flag, self.path
        if out.is_dir() or not out.parent.is_dir():
            raise OSError(f"cannot write {out}: {flag} must name a file in a folder that exists")
        # A folder of matrices may take results, as its reader passes over them.
        within = out.resolve().parents if source and is_zarr(source) else ()
        if source and source.exists() and source.resolve() in (out.resolve(), *within):
            raise ValueError(f"{flag} {out} would overwrite the tensor; name another file")
        if out.exists() and not (out.is_file() and (not out.stat().st_size or self.is_ours(out))):
            raise ValueError(
                f"{flag} {out} would overwrite a file that holds no {self.contents}; name another"
            )

    @contextlib.contextmanager
    def draft(self, source: Path | None) -> Iterator[Path]:
        """Write beside the target and rename, so that a failure leaves an older file whole."""
        with tempfile.TemporaryDirectory(dir=self.path.parent) as folder:
            draft = Path(folder) / self.path.name
            yield draft
            # The fit may have been long, and a file may have appeared since.
            self.check(source)
            draft.replace(self.path)
