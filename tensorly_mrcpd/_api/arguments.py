"""Check the arguments of a fit before the tensor is read, and sort them by the stage they steer."""

import math
from collections.abc import Callable, Mapping
from contextlib import AbstractContextManager
from typing import Any, Literal, TypeAlias

import numpy as np
from tensorly.tenalg import SVD_FUNS

from .._base import Context, Groups, Modes, Tensor, checks
from .._base.checks import KnownModes, mode_count, mode_index
from .._base.jobs import using_cores
from .._data import Source, WarmStart, cp_parts
from .._data.inputs.given_models import check_parts, weighted_rows
from .._data.operators.layout import is_small_work
from .._fit import Output, Problem, Schedule
from .._reduction.method import Method
from .._reduction.projection import check_method
from .._reduction.solvers import SOLVERS
from .._solvers import Constraint, Rules
from .._solvers.constraints import NONNEGATIVE, Constraints, Custom, Orthogonal, Unimodal

_MAX_STARTS = 10_000
_SMALL_MAP_BYTES = 2**26
_COMPRESSIONS = ("auto", "pca", "fibers", "hosvd", None)
_Name: TypeAlias = Literal["nonnegative", "unimodal", "orthogonal"]
_OneConstraint: TypeAlias = _Name | Callable[[Tensor], Tensor] | Constraint | None
ConstraintSpec: TypeAlias = _OneConstraint | Mapping[Any, _OneConstraint]

_BY_NAME = {"nonnegative": NONNEGATIVE, "unimodal": Unimodal(), "orthogonal": Orthogonal()}


def checked_steering(given: Any, source: Source, rank: int) -> tuple[Rules, Method, Schedule]:
    """``given`` has the arguments as its attributes, as an estimator does."""
    tunes = checks.is_auto(given.l2_reg)
    l2_reg = 0 if tunes else given.l2_reg
    rules = checked_rules(source, rank, given.constraint, given.fixed_modes, l2_reg)
    method, schedule = _method(given, source, rank, rules), _schedule(given)
    if tunes and (rules.fixed or not method.refine):
        raise ValueError(
            f"l2_reg='auto' compares whole fits, so it cannot go with "
            f"{'fixed_modes' if rules.fixed else 'refine=False'}; give l2_reg a number."
        )
    if not method.refine:
        _refuse_what_needs_sweeps(rules, schedule)
    return rules, method, schedule


def checked_output(given: Any, problem: Problem) -> Output:
    data, start = problem.data, _warm_start(given.init, problem)
    n_sparse = _n_sparse(given.sparsity, data.source)
    callback = checks.one_of(given.callback, "callback", (None,), or_callable=True)
    normalize = bool(given.normalize_factors)
    return Output(data, problem.given_rules, start, normalize, n_sparse, callback)


def _method(given: Any, source: Source, rank: int, rules: Rules) -> Method:
    init, svd, n_starts = given.init, given.svd, given.n_starts
    if isinstance(init, str):
        checks.one_of(init, "init, if not a CPTensor,", ("svd", "random"))
    # As in `parafac`, an `svd` that is never used may be anything.
    uses_svd = isinstance(init, str) and init == "svd"
    check_method(given.projection, rules.constraints, "projection")
    method = Method(
        source.home,
        groups=_groups(given.groups, source),
        compression=checks.one_of(given.compression, "compression", _COMPRESSIONS),
        compressed_modes=_compressed_modes(given.compressed_modes, given.compression),
        solver=checks.one_of(given.solver, "solver", SOLVERS, or_callable=True),
        svd=checks.one_of(svd, "svd", SVD_FUNS, or_callable=True) if uses_svd else "truncated_svd",
        projection=given.projection,
        random_init=isinstance(init, str) and init == "random",
        n_starts=None if checks.is_auto(n_starts) else checked_n_starts(n_starts),
        refine=bool(given.refine),
    )
    if method.compression is None:
        source.require_in_memory("compression=None")
    if method.groups is not None and len(method.groups) == 3:
        method.shrinking(source.shape, method.groups, rank)
    return method


def checked_n_starts(n_starts: Any) -> int:
    return checks.integer(n_starts, "n_starts", 1, _MAX_STARTS)


def cores_for(source: Source, rank: int, n_jobs: Any = 1) -> AbstractContextManager[None]:
    return using_cores(checks.job_count(n_jobs), holds_blas=is_small_work(source, rank))


def checked_rules(
    source: Source, rank: int, constraint: Any, fixed_modes: Any = None, l2_reg: Any = 0
) -> Rules:
    fixed = checked_fixed_modes(fixed_modes, source.modes)
    constraints = per_mode(constraint, source.shape, rank, source.home, source.modes)
    return Rules(constraints, fixed, number_or_zero(l2_reg, "l2_reg"))


def checked_fixed_modes(modes: Any, known: KnownModes) -> frozenset[int]:
    return frozenset(() if modes is None else checks.mode_indices(modes, known, "fixed_modes"))


def _schedule(given: Any) -> Schedule:
    n_iter_max = checks.integer(given.n_iter_max, "n_iter_max", 0)
    checks.one_of(given.cvg_criterion, "cvg_criterion", ("abs_rec_error", "rec_error"))
    if given.stabilize not in (True, False):
        raise ValueError(f"stabilize must be True or False, but got {given.stabilize!r}.")
    return Schedule(
        n_iter_max,
        tol=None if checks.is_auto(given.tol) else number_or_zero(given.tol, "tol"),
        signed_criterion=given.cvg_criterion == "rec_error",
        n_orthogonalised=_n_orthogonalised(given.orthogonalise, n_iter_max),
        linesearch=bool(given.linesearch),
        is_warm=not isinstance(given.init, str),
        n_imputations=checks.integer(given.svd_mask_repeats, "svd_mask_repeats", 0),
        stabilize=bool(given.stabilize),
    )


def _refuse_what_needs_sweeps(rules: Rules, schedule: Schedule) -> None:
    needing_sweeps = {
        "A CPTensor as init": schedule.is_warm,
        "fixed_modes": rules.fixed,
        "l2_reg": rules.ridge,
        "orthogonalise": schedule.n_orthogonalised,
        "linesearch": schedule.linesearch,
    }
    if name := next(filter(needing_sweeps.get, needing_sweeps), None):
        raise ValueError(f"{name} acts on the sweeps that refine=False leaves out; drop either.")


def number_or_zero(value: Any, name: str) -> float:
    return 0.0 if value is None else checks.nonnegative_number(value, name)


def _warm_start(init: Any, problem: Problem) -> WarmStart | None:
    if isinstance(init, str):
        return None
    shape, context, fixed = problem.data.shape, problem.data.context, problem.given_rules.fixed
    weights, factors = cp_parts(init, "init")
    free = [mode for mode in range(len(shape)) if mode not in fixed]
    # A lone free factor is solved for outright: this is how new samples get their scores.
    if len(free) == 1 and len(factors) == len(shape):
        size, old = shape[free[0]], factors[free[0]]
        if old.shape[0] != size:
            factors[free[0]] = np.zeros((size, *old.shape[1:]))
    # A model of a lower rank is grown, unless a fixed factor would have to grow too.
    given = factors[0].shape[-1] if factors and factors[0].ndim == 2 else 0
    rank = given if 0 < given < problem.rank and not fixed else problem.rank
    check_parts((weights, factors), "init", shape, rank, context)
    if free or weights is None:
        return WarmStart(weighted_rows((weights, factors), max(free, default=0), context), None)
    rows = weighted_rows((None, factors), 0, context)
    return WarmStart(rows, context.fetch(weights, Context.of(weights)))


def _n_orthogonalised(orthogonalise: Any, n_iter_max: int) -> int:
    """`parafac` orthogonalises in iterations 0 to k for an integer k, and True is 1."""
    orthogonalise = checks.plain(orthogonalise)
    if not orthogonalise:
        return 0
    if isinstance(orthogonalise, int | np.integer | np.bool_):
        return checks.integer(int(orthogonalise), "orthogonalise", 0) + 1
    return n_iter_max


def _n_sparse(sparsity: Any, source: Source) -> int | None:
    if not number_or_zero(sparsity, "sparsity"):
        return None
    if not (isinstance(source.values, np.ndarray) and source.values.nbytes <= _SMALL_MAP_BYTES):
        source.require_in_memory("sparsity")
    sparsity = checks.plain(sparsity)
    is_share = isinstance(sparsity, float | np.floating)
    return int(sparsity * math.prod(source.shape) if is_share else sparsity)


def _groups(groups: Any, source: Source) -> Groups | None:
    if checks.is_auto(groups):
        return None
    checked, n_modes = checks.mode_groups(groups, source.modes), len(source.shape)
    if len(checked) != min(3, n_modes):
        raise ValueError(f"groups must be 'auto' or {min(3, n_modes)} groups, but got {groups!r}.")
    return checked


def _compressed_modes(modes: Any, compression: Any) -> Modes | None:
    if modes is None:
        return None
    checked = checks.mode_indices(modes, 3, "compressed_modes")
    if not checked or len(set(checked)) < len(checked):
        raise ValueError(f"compressed_modes must name some of 0, 1 and 2 once, but got {modes!r}.")
    if compression is None:
        raise ValueError(f"compressed_modes={modes!r} needs a compression, but that is None.")
    if compression == "fibers" and len(checked) == 3:
        raise ValueError("compression='fibers' must leave a mode whole; name two compressed_modes.")
    return checked


def per_mode(
    spec: ConstraintSpec, shape: Modes, rank: int, home: Context, known: KnownModes
) -> Constraints:
    chosen = {mode: _parsed(one, home) for mode, one in by_mode(spec, known).items()}
    for mode, one in chosen.items():
        if one and one.is_nonnegative and home.is_complex:
            raise ValueError("A nonnegative constraint needs real data, but these are complex.")
        if one:
            one.check(shape[mode], rank, mode)
    return tuple(chosen.get(mode) for mode in range(len(shape)))


def _parsed(spec: Any, home: Context) -> Constraint | None:
    if spec is None or isinstance(spec, Constraint):
        return spec
    if callable(spec):
        return Custom(spec, home)
    if isinstance(spec, str) and spec in _BY_NAME:
        return _BY_NAME[spec]
    raise ValueError(
        f"constraint must be {', '.join(map(repr, _BY_NAME))}, soft_threshold(level), a callable, "
        f"or a dictionary of these by mode, but got {spec!r}."
    )


def by_mode(spec: Any, known: KnownModes) -> dict[int, Any]:
    """What the ``constraint`` argument says of each mode that it concerns."""
    if not isinstance(spec, Mapping):
        return dict.fromkeys(range(mode_count(known)), spec)
    return {mode_index(mode, known, "constraint"): one for mode, one in spec.items()}
