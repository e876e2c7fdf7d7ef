"""Write a result without harm to any file of the user's."""

import os
import secrets
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import NamedTuple

from .formats import is_zarr


class Target(NamedTuple):
    flag: str
    path: Path
    contents: str
    is_ours: Callable[[Path], bool]
    """Whether a file is an earlier result of the same kind, and so may be replaced."""

    def check(self, sources: Sequence[Path]) -> None:
        """Refuse, before the fit, to write where that would fail or destroy something else."""
        flag, out, real = self.flag, self.path, self.path.resolve()
        if out.is_dir() or not real.parent.is_dir():
            raise OSError(f"cannot write {out}: {flag} must name a file in a folder that exists")
        for source in filter(os.path.exists, sources):
            # A folder of matrices may take results, as its reader passes over them.
            if source.resolve() in (real, *(real.parents if is_zarr(source) else ())):
                raise ValueError(f"{flag} {out} would overwrite the tensor; name another file")
        if not out.exists():
            return
        if not (out.is_file() and (not out.stat().st_size or self.is_ours(out))):
            raise ValueError(
                f"{flag} {out} would overwrite a file that holds no {self.contents}; name another"
            )
        try:
            out.open("r+b").close()
        except PermissionError as error:
            cause = "it is read-only, or open in another program"
            raise OSError(f"cannot write {out}: {cause}") from error

    def save(self, content: bytes, sources: Sequence[Path]) -> None:
        """A draft shows that there is room, so that a failure leaves an older file whole.

        That file is then written in place, and so keeps its owner, its permissions and its links.
        """
        # The fit may have been long, and a file may have appeared since.
        self.check(sources)
        real = self.path.resolve()
        draft, is_new = real.with_name(f".{secrets.token_hex(8)}.draft"), not real.exists()
        try:
            draft.touch(0o666 if is_new else 0o600, exist_ok=False)
            draft.write_bytes(content)
            if is_new:
                draft.replace(real)
                return
        finally:
            draft.unlink(missing_ok=True)
        real.write_bytes(content)
