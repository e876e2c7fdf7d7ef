"""The variant of the published method to run."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, TypeAlias

from tensorly.cp_tensor import CPTensor

from .._base import Context, Groups, Modes, Tensor, group_sizes, is_matrix
from .shrinking import Shrinking, full_rank_error

Svd: TypeAlias = str | Callable[..., Any]
Solver: TypeAlias = str | Callable[[Tensor, int, CPTensor], CPTensor]


@dataclass(frozen=True)
class Method:
    """The fields are `mrcpd`'s arguments of the same names; None stands for "auto"."""

    home: Context
    """Where the user's own ``solver`` and ``svd`` expect their arguments."""
    groups: Groups | None = None
    compression: str | None = "auto"
    compressed_modes: Modes | None = None
    solver: Solver = "parafac"
    svd: Svd = "truncated_svd"
    projection: str = "power"
    random_init: bool = False
    n_starts: int | None = None
    refine: bool = True

    @property
    def is_default(self) -> bool:
        """Whether the user has left mode reduction as it is."""
        return self == Method(self.home, random_init=self.random_init)

    @property
    def starts_from_core(self) -> bool:
        """Whether mode reduction starts from the core, or from the user's tensor."""
        return self.refine and self.compression == "auto" and self.compressed_modes is None

    def skips_reduction(self, shape: Modes) -> bool:
        """A matrix has no modes to merge. One with modes of size one does, if the user says how."""
        return len(shape) == 2 or (is_matrix(shape) and self.is_default)

    def shrinking(self, shape: Modes, groups: Groups, rank: int) -> Shrinking:
        """Fill in what `compression` and `compressed_modes` leave open."""
        method, modes = self.compression, self.compressed_modes
        if method is None:
            return Shrinking(None, ())
        if self.starts_from_core or (method == "hosvd" and modes is None) or len(modes or ()) == 3:
            return Shrinking("hosvd", (0, 1, 2))
        sizes = group_sizes(shape, groups)
        modes = modes or (max(reversed(range(3)), key=sizes.__getitem__),)
        if method != "hosvd" and len(modes) == 2:
            (kept,) = set(range(3)) - set(modes)
            if sizes[kept] < rank:
                raise full_rank_error(groups[kept], f"has only {sizes[kept]} rows", rank)
        return Shrinking("pca" if method == "auto" else method, modes)
