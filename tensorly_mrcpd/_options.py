"""The arguments of a fit, checked before the tensor is read."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
from tensorly.tenalg import SVD_FUNS

from . import _checks
from ._backend import Context, Tensor
from ._constraints import Constraints, is_custom, per_mode
from ._gevd import Svd
from ._inputs import Source
from ._models import check_parts, cp_parts
from ._modes import Groups, checked_groups, group_sizes
from ._projection import check_method
from ._reduce import Shrinking, full_rank_error
from ._solvers import SOLVERS, Solver
from ._unfolding import Modes

_COMPRESSIONS = ("auto", "pca", "fibers", "hosvd", None)


@dataclass(frozen=True)
class Options:
    """`mrcpd`'s arguments in one form each; ``None`` stands for "auto"."""

    rank: int
    context: Context
    rng: np.random.Generator
    n_iter_max: int
    warm_start: tuple[Tensor | None, list[Tensor]] | None
    random_init: bool
    svd: Svd
    normalize_factors: bool
    n_orthogonalised: int
    tol: float | None
    verbose: int
    n_sparse: int | None
    l2_reg: float
    signed_criterion: bool
    fixed: frozenset[int]
    svd_mask_repeats: int
    linesearch: bool
    callback: Callable[..., Any] | None
    groups: Groups | None
    compression: str | None
    compressed_modes: Modes | None
    solver: Solver
    projection: str
    constraints: Constraints
    refine: bool
    n_starts: int | None
    progress: bool

    @property
    def reduces_stand_in(self) -> bool:
        """Whether mode reduction starts from the compressed tensor or from the user's."""
        return self.refine and self.compression == "auto" and self.compressed_modes is None

    @property
    def runs_user_code(self) -> bool:
        functions = (self.callback, self.solver, self.svd)
        return any(map(callable, functions)) or any(map(is_custom, self.constraints))

    def shrinking(self, shape: Modes, groups: Groups) -> Shrinking:
        """Fill in what `compression` and `compressed_modes` leave open."""
        method, modes = self.compression, self.compressed_modes
        if method is None:
            return Shrinking(None, ())
        if self.reduces_stand_in or (method == "hosvd" and modes is None) or len(modes or ()) == 3:
            return Shrinking("hosvd", (0, 1, 2))
        sizes = group_sizes(shape, groups)
        modes = modes or (max(reversed(range(3)), key=sizes.__getitem__),)
        if method != "hosvd" and len(modes) == 2:
            (kept,) = set(range(3)) - set(modes)
            if sizes[kept] < self.rank:
                raise full_rank_error(groups[kept], f"has only {sizes[kept]} rows", self.rank)
        return Shrinking("pca" if method == "auto" else method, modes)


def checked_options(source: Source, given: dict[str, Any]) -> Options:
    """Check `mrcpd`'s arguments, given by name, against the tensor and each other."""
    shape, init = source.shape, given["init"]
    rank = _checks.cp_rank(given["rank"], shape)
    fixed = given["fixed_modes"]
    fixed = frozenset(
        () if fixed is None else _checks.mode_indices(fixed, len(shape), "fixed_modes")
    )
    if isinstance(init, str):
        _checks.one_of(init, "init, if not a CPTensor,", ("svd", "random"))
    random_init = isinstance(init, str) and init == "random"
    criterion = _checks.one_of(
        given["cvg_criterion"], "cvg_criterion", ("abs_rec_error", "rec_error")
    )
    n_iter_max = _checks.integer(given["n_iter_max"], "n_iter_max", 0)
    options = Options(
        rank=rank,
        context=source.context,
        rng=_checks.generator(given["random_state"], fresh_by_default=random_init),
        n_iter_max=n_iter_max,
        warm_start=None if isinstance(init, str) else _warm_start(init, source, rank, fixed),
        random_init=random_init,
        svd=_checks.one_of(given["svd"], "svd", SVD_FUNS, or_callable=True),
        normalize_factors=bool(given["normalize_factors"]),
        n_orthogonalised=_n_orthogonalised(given["orthogonalise"], n_iter_max),
        tol=None if _checks.is_auto(given["tol"]) else _number_or_zero(given["tol"], "tol"),
        verbose=int(_number_or_zero(given["verbose"], "verbose")),
        n_sparse=_n_sparse(given["sparsity"], source),
        l2_reg=_number_or_zero(given["l2_reg"], "l2_reg"),
        signed_criterion=criterion == "rec_error",
        fixed=fixed,
        svd_mask_repeats=_checks.integer(given["svd_mask_repeats"], "svd_mask_repeats", 0),
        linesearch=bool(given["linesearch"]),
        callback=_checks.one_of(given["callback"], "callback", (None,), or_callable=True),
        groups=_groups(given["groups"], len(shape)),
        compression=_checks.one_of(given["compression"], "compression", _COMPRESSIONS),
        compressed_modes=_compressed_modes(given["compressed_modes"], given["compression"]),
        solver=_checks.one_of(given["solver"], "solver", SOLVERS, or_callable=True),
        projection=given["projection"],
        constraints=per_mode(given["constraint"], len(shape), source.context),
        refine=bool(given["refine"]),
        n_starts=_n_starts(given["n_starts"]),
        progress=bool(given["progress"]),
    )
    _check_combination(options, source)
    return options


def _check_combination(options: Options, source: Source) -> None:
    check_method(options.projection, options.constraints, "projection")
    if options.compression is None:
        source.require_in_memory("compression=None")
    needing_sweeps = {
        "A CPTensor as init": options.warm_start is not None,
        "fixed_modes": options.fixed,
        "l2_reg": options.l2_reg,
        "orthogonalise": options.n_orthogonalised,
        "linesearch": options.linesearch,
    }
    for name, is_given in needing_sweeps.items():
        if is_given and not options.refine:
            raise ValueError(
                f"{name} acts on the sweeps that refine=False leaves out; drop either."
            )
    if options.groups is not None and len(options.groups) == 3:
        options.shrinking(source.shape, options.groups)


def _number_or_zero(value: Any, name: str) -> float:
    return 0.0 if value is None else _checks.nonnegative_number(value, name)


def _warm_start(
    init: Any, source: Source, rank: int, fixed: frozenset[int]
) -> tuple[Tensor | None, list[Tensor]]:
    weights, factors = cp_parts(init, "init")
    free = [mode for mode in range(len(source.shape)) if mode not in fixed]
    # A lone free factor is solved for outright: this is how new samples get their scores.
    if len(free) == 1 and len(factors) == len(source.shape):
        size, old = source.shape[free[0]], factors[free[0]]
        if old.shape[0] != size:
            factors[free[0]] = source.context.zeros((size, *old.shape[1:]))
    check_parts(weights, factors, "init", source.shape, rank, source.context)
    return weights, factors


def _n_orthogonalised(orthogonalise: Any, n_iter_max: int) -> int:
    """`parafac` orthogonalises in iterations 0 to k for an integer k, and True is 1."""
    if not orthogonalise:
        return 0
    if isinstance(orthogonalise, int | np.integer | np.bool_):
        return _checks.integer(int(orthogonalise), "orthogonalise", 0) + 1
    return n_iter_max


def _n_sparse(sparsity: Any, source: Source) -> int | None:
    if not _number_or_zero(sparsity, "sparsity"):
        return None
    source.require_in_memory("sparsity")
    is_share = isinstance(sparsity, float | np.floating)
    return int(sparsity * math.prod(source.shape) if is_share else sparsity)


def _groups(groups: Any, n_modes: int) -> Groups | None:
    if _checks.is_auto(groups):
        return None
    checked = checked_groups(groups, n_modes)
    if len(checked) != min(3, n_modes):
        raise ValueError(f"groups must be 'auto' or {min(3, n_modes)} groups, but got {groups!r}.")
    return checked


def _compressed_modes(modes: Any, compression: Any) -> Modes | None:
    if modes is None:
        return None
    checked = _checks.mode_indices(modes, 3, "compressed_modes")
    if not checked or len(set(checked)) < len(checked):
        raise ValueError(f"compressed_modes must name some of 0, 1 and 2 once, but got {modes!r}.")
    if compression is None:
        raise ValueError(f"compressed_modes={modes!r} needs a compression, but that is None.")
    if compression == "fibers" and len(checked) == 3:
        raise ValueError("compression='fibers' must leave a mode whole; name two compressed_modes.")
    return checked


def _n_starts(n_starts: Any) -> int | None:
    return None if _checks.is_auto(n_starts) else _checks.integer(n_starts, "n_starts", 1)
