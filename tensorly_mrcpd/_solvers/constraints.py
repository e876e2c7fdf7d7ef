"""Constraints on the columns of a factor.

With all else held, the error is a weighted squared distance of one column from its free optimum.
So the best allowed column is the projection of that optimum, and a constraint need only say how
to project.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, TypeAlias

import numpy as np
import tensorly as tl

from .._base import Context, Factors, Tensor, is_complex, nonzero, squares, to_host
from .._base.arrays import positive_part
from .._base.checks import nonnegative_number
from .._base.linalg import lengths, stacked, transposed, unit_rows
from .._data.inputs.source import on_backend

_MAX_ROUNDS = 50
_SETTLED = 1e-9
_LEAST_WEIGHT = 1e-12
_TRIAL_LENGTHS = (1, 0.3, 3, 0.1, 10, 0.01, 100)
_SMALL_LOSS = 1e-3


class Constraint:
    """Maps rows to the nearest allowed ones. This base class allows everything."""

    scale_free = True
    """Whether a positive multiple of an allowed row is allowed, at no further cost."""
    is_nonnegative = False
    is_bound = False
    """Whether nonnegativity is all that it asks. Newton steps can keep that."""
    couples_rows = False
    lasso = 0.0
    """The weight of a penalty on the sum of the entries, beside half the squared error."""
    radius = math.inf
    """The greatest length of a row."""
    is_exact = False
    """Whether each update solves its problem to the end."""

    def project(self, rows: Tensor, weights: Tensor | None = None) -> Tensor:
        """``weights`` are those of the squared distance, and broadcast to ``rows``."""
        return rows

    def check(self, size: int, rank: int, mode: int) -> None:
        """Refuse a factor of which it cannot hold."""

    def ties_entries(self, size: int) -> bool:
        """Whether what it makes of one entry of a vector depends on the others."""
        return True

    def for_search(self) -> Constraint | None:
        """What stands in for it where many rough starts are swept."""
        return self

    def in_units(self, unit: float, n_modes: int) -> Constraint:
        """The same constraint, if every factor is stored divided by ``unit``."""
        return self

    def rescaled(self, rows: Tensor, unit: float) -> Tensor:
        """Bring rows that were stored divided by ``unit`` back, still exactly allowed."""
        return rows * unit


Constraints: TypeAlias = tuple[Constraint | None, ...]


@dataclass(frozen=True)
class Nonnegative(Constraint):
    lasso: float = 0.0
    is_exact: bool = False
    is_nonnegative = True

    def __post_init__(self) -> None:
        vars(self).update(is_bound=not self.lasso, scale_free=not self.lasso)

    def project(self, rows: Tensor, weights: Tensor | None = None) -> Tensor:
        return positive_part(rows)

    def ties_entries(self, size: int) -> bool:
        return False

    def for_search(self) -> Constraint:
        return NONNEGATIVE

    def in_units(self, unit: float, n_modes: int) -> Constraint:
        return replace(self, lasso=self.lasso * unit ** (1 - 2 * n_modes)) if self.lasso else self


NONNEGATIVE = Nonnegative()


@dataclass(frozen=True)
class Bounded(Constraint):
    """Beside a penalised mode, any other could take all the scale and so void the penalty."""

    within: Constraint | None
    radius: float = 1.0
    scale_free = False

    def project(self, rows: Tensor, weights: Tensor | None = None) -> Tensor:
        rows = self.within.project(rows) if self.within else rows
        return rows / tl.clip(lengths(rows) / self.radius, 1, None)

    def for_search(self) -> Constraint | None:
        return self.within and self.within.for_search()

    def in_units(self, unit: float, n_modes: int) -> Constraint:
        return replace(self, radius=self.radius / unit)


@dataclass(frozen=True)
class SoftThreshold(Constraint):
    level: float

    def __call__(self, values: Tensor) -> Tensor:
        sizes = tl.abs(values)
        return values / nonzero(sizes) * tl.clip(sizes - self.level, 0, None)

    def __repr__(self) -> str:
        return f"soft_threshold({self.level})"

    def __reduce__(self) -> tuple[Any, ...]:
        return soft_threshold, (self.level,)

    def project(self, rows: Tensor, weights: Tensor | None = None) -> Tensor:
        direction = unit_rows(self(unit_rows(rows)))
        return direction * tl.sum(direction.conj() * rows, axis=-1).real[..., None]


def soft_threshold(level: float) -> Callable[[Tensor], Tensor]:
    """Make a constraint that favours sparse factors.

    Called directly, the result is ``sign(x) * max(|x| - level, 0)``. As a
    ``constraint``, it acts on each column scaled to unit length, and the length
    is then fitted afresh. So ``level`` does not depend on the scale of the data.

    Parameters
    ----------
    level : float
        Entries below this share of their column's length become zero.

    Examples
    --------
    >>> import numpy as np
    >>> from tensorly_mrcpd import soft_threshold
    >>> soft_threshold(0.25)(np.array([-1.0, 0.1, 0.5]))
    array([-0.75,  0.  ,  0.25])
    """
    return SoftThreshold(nonnegative_number(level, "level"))


class Orthogonal(Constraint):
    """Of any lengths. Given those, the best directions are a polar factor (the Procrustes
    problem); given the directions, the best lengths are inner products. The two alternate."""

    couples_rows = True

    def project(self, rows: Tensor, weights: Tensor | None = None) -> Tensor:
        """There is one weight for each row."""
        targets = to_host(rows)
        masses = 1.0 if weights is None else to_host(weights)
        sizes = np.linalg.norm(targets, axis=-1, keepdims=True)
        for _ in range(_MAX_ROUNDS):
            left, _, right = np.linalg.svd(masses * sizes * targets, full_matrices=False)
            directions, before = left @ right, sizes
            sizes = (directions.conj() * targets).sum(axis=-1, keepdims=True).real
            if abs(sizes - before).max() <= _SETTLED * abs(sizes).max():
                break
        return Context.of(rows).cast(sizes * directions)

    def check(self, size: int, rank: int, mode: int) -> None:
        if size < rank:
            raise ValueError(
                f"Mode {mode} has {size} rows, too few for {rank} orthogonal columns; lower the "
                "rank, or constrain only some modes, as in constraint={0: 'orthogonal'}."
            )


class Unimodal(Constraint):
    """A rising fit of some prefix, joined to a falling fit of the rest. Pooling adjacent violators
    gives the errors of all prefixes in one scan, so two scans find the best cut (Stout, 2008)."""

    is_nonnegative = True

    def project(self, rows: Tensor, weights: Tensor | None = None) -> Tensor:
        values = to_host(rows)
        masses = np.broadcast_to(1.0 if weights is None else to_host(weights), values.shape)
        pairs = zip(*(x.reshape((-1, values.shape[-1])) for x in (values, masses)), strict=True)
        return Context.of(rows).cast(np.reshape([_fitted(*pair) for pair in pairs], values.shape))

    def for_search(self) -> Constraint:
        """The scans run in Python, which a search cannot afford."""
        return NONNEGATIVE


def _fitted(values: np.ndarray, masses: np.ndarray) -> np.ndarray:
    masses = np.maximum(masses / (masses.max() or 1.0), _LEAST_WEIGHT)
    rising, falling = (_Prefixes(values[::by].tolist(), masses[::by].tolist()) for by in (1, -1))
    cut = int(np.argmax(np.add(rising.explained, falling.explained[::-1])))
    return np.concatenate([rising.fit(cut), falling.fit(len(values) - cut)[::-1]])


class _Prefixes:
    """The best rising, nonnegative fit of each prefix. It ends in one level block."""

    def __init__(self, values: list[float], masses: list[float]) -> None:
        # Entry n of each list is for the prefix of length n, and for the block that ends it.
        self.explained = explained = [0.0]
        self._starts, self._levels = starts, levels = [0], [-math.inf]
        block_masses = [0.0]
        for start, (level, mass) in enumerate(zip(values, masses, strict=True)):
            while levels[start] >= level:
                before = block_masses[start]
                mass += before
                level += (levels[start] - level) * before / mass
                start = starts[start]
            starts.append(start)
            levels.append(level)
            block_masses.append(mass)
            explained.append(explained[start] + (mass * level * level if level > 0 else 0.0))

    def fit(self, length: int) -> np.ndarray:
        fitted = np.empty(length)
        while length:
            fitted[self._starts[length] : length] = max(self._levels[length], 0.0)
            length = self._starts[length]
        return fitted


@dataclass(frozen=True)
class Custom(Constraint):
    """A user's own: a function that projects the columns of a matrix."""

    function: Callable[[Tensor], Tensor]
    home: Context
    """Where the user's function expects its argument."""
    unit: float = 1.0
    scale_free = False

    def project(self, rows: Tensor, weights: Tensor | None = None) -> Tensor:
        columns = transposed(rows.reshape((-1, rows.shape[-1]))) * self.unit
        here = Context.of(rows)
        with self.home.activated():
            result = on_backend(self.function(self.home.fetch(columns, here)), self.home)
        result = here.fetch(result, self.home)
        if tuple(result.shape) != tuple(columns.shape):
            raise ValueError(
                f"The constraint turned shape {tuple(columns.shape)} into "
                f"{tuple(result.shape)}; it must return the shape that it is given."
            )
        if not math.isfinite(to_host(tl.sum(tl.abs(result)))):
            raise ValueError("The constraint returned NaN or infinity; check it on a zero column.")
        return transposed(result).reshape(rows.shape) / self.unit

    def check(self, size: int, rank: int, mode: int) -> None:
        rng = np.random.default_rng(0)
        for scale in (1e-3, 1.0, 1e3):
            with self.home.activated():
                self._by_columns(scale * self.home.normal(rng, (rank, size)))

    def ties_entries(self, size: int) -> bool:
        """Tried by changing every other entry of some vectors, at several scales."""
        scales = np.array([1e-3, 1.0, 1e3])[:, None]
        first = scales * np.random.default_rng(0).standard_normal((len(scales), size))
        second = first * np.where(np.arange(size) % 2, -3, 1)
        with self.home.activated():
            ends = [to_host(self.project(self.home.cast(one)))[:, ::2] for one in (first, second)]
        return not np.allclose(ends[0], ends[1], rtol=math.sqrt(self.home.eps), atol=0)

    def _by_columns(self, rows: Tensor) -> Tensor:
        """Project, and make sure that each column would have come out the same on its own."""
        together = self.project(rows)
        apart = tl.concatenate([self.project(rows[r : r + 1]) for r in range(len(rows))])
        difference, size = (to_host(tl.max(tl.abs(x))) for x in (together - apart, together))
        if difference > math.sqrt(self.home.eps) * size:
            raise ValueError(
                "The constraint couples the columns: it gives another result for each column "
                "alone. A callable must treat each by itself; for orthogonal columns, use "
                "constraint='orthogonal'."
            )
        return together

    def kindest_scales(self, rows: Tensor) -> Tensor:
        """Multiples of the rows that projection changes little: a box flattens a long row."""
        to_unit_length = 1 / (self.unit * nonzero(lengths(rows)))
        choices = [to_unit_length**0, *(to_unit_length * size for size in _TRIAL_LENGTHS)]
        tried = tl.stack([rows * scales for scales in choices])
        losses = to_host(squares(self.project(tried) - tried) / nonzero(squares(tried)))
        first_good = np.argmax(losses <= losses.min(axis=0) + _SMALL_LOSS, axis=0)[None]
        chosen = np.take_along_axis(to_host(tl.stack(choices)), first_good, axis=0)[0]
        return Context.of(rows).real.cast(chosen)

    def in_units(self, unit: float, n_modes: int) -> Constraint:
        return replace(self, unit=unit)

    def rescaled(self, rows: Tensor, unit: float) -> Tensor:
        rows = rows * unit
        # Undo rounding past a bound, but do not apply a shrinking function twice.
        again = replace(self, unit=1.0)._by_columns(rows)
        close = tl.abs(again - rows) <= 16 * self.home.eps * tl.abs(rows)
        return tl.where(close, again, rows)


def scale_free_modes(constraints: Constraints) -> list[int]:
    return [mode for mode, one in enumerate(constraints) if not one or one.scale_free]


def projected(factors: Factors, constraints: Constraints) -> Factors:
    return [
        constraint.project(factor) if constraint else factor
        for factor, constraint in zip(factors, constraints, strict=True)
    ]


def made_feasible(factors: Factors, constraints: Constraints) -> Factors:
    return projected(accommodated(factors, constraints), constraints)


def accommodated(factors: Factors, constraints: Constraints) -> Factors:
    """The same model, with its signs and scales where projection will do least harm.

    They move between its modes for free, and projection cannot undo a bad choice of them.
    """
    factors = oriented(factors, constraints)
    carrier = next(iter(scale_free_modes(constraints)), None)
    for mode, constraint in enumerate(constraints):
        if isinstance(constraint, Custom) and carrier is not None:
            factors, scales = list(factors), constraint.kindest_scales(factors[mode])
            factors[mode], factors[carrier] = factors[mode] * scales, factors[carrier] / scales
    return factors


def best_signs(factors: Factors, constraints: Constraints) -> Tensor:
    """For each mode, signs of its rows that keep the model and suit the constraints best."""
    leans = to_host(_leans(factors, constraints))
    signs = np.where(leans < 0, -1.0, 1.0)
    # Flips must come in pairs: the mode that cares least makes up the number.
    indifferent = np.argmin(np.abs(leans), axis=0)[None]
    evened = np.take_along_axis(signs, indifferent, axis=0) * signs.prod(axis=0)
    np.put_along_axis(signs, indifferent, evened, axis=0)
    return Context.of(factors[0]).real.cast(signs)


def oriented(factors: Factors, constraints: Constraints) -> Factors:
    if not any(constraints):
        return factors
    signs = best_signs(factors, constraints)
    return [factor * signs[mode] for mode, factor in enumerate(factors)]


def with_positive_lean(factors: Factors, constraints: Constraints) -> Factors:
    """Settle the signs that are arbitrary in a real model, so that mostly positive rows look so."""
    free = ((mode, constraints[mode]) for mode in scale_free_modes(constraints))
    modes = [mode for mode, one in free if not (one and one.is_nonnegative)]
    if is_complex(factors[0]) or not modes:
        return factors
    signed = oriented([factors[mode] for mode in modes], (NONNEGATIVE,) * len(modes))
    by_mode = dict(zip(modes, signed, strict=True))
    return [by_mode.get(mode, factor) for mode, factor in enumerate(factors)]


def _leans(factors: Factors, constraints: Constraints) -> Tensor:
    """How much less each row loses to its constraint than its negative does."""

    def lean(rows: Tensor, constraint: Constraint) -> Tensor:
        if constraint.is_bound:
            return tl.sum(rows * abs(rows), axis=-1)[..., None] / nonzero(squares(rows))
        flipped, kept = (squares(constraint.project(x) - x) for x in (-rows, rows))
        return (flipped - kept) / nonzero(squares(rows))

    return stacked(list(map(lean, factors, (one or Constraint() for one in constraints))))


def within_radii(factors: Factors, constraints: Constraints, fixed: frozenset[int]) -> Factors:
    """The same model, with each bounded row at its bound; a penalised mode takes the scale."""
    free = {mode: one for mode, one in enumerate(constraints) if one and mode not in fixed}
    carrier, factors = next((mode for mode, one in free.items() if one.lasso), None), list(factors)
    for mode, constraint in free.items():
        if carrier is not None and constraint.radius < math.inf:
            scales = nonzero(lengths(factors[mode])) / constraint.radius
            factors[mode], factors[carrier] = factors[mode] / scales, factors[carrier] * scales
    return factors
