"""Constraints on the columns of a factor.

With all else held, the error is a multiple of one column's squared distance from its free
optimum. So the best allowed column is the projection of that optimum, and a constraint need
only say how to project.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from typing import Any, Literal, TypeAlias

import numpy as np
import tensorly as tl

from .._base.arrays import conj, is_complex, positive_part, real, to_host
from .._base.backends.interface import Tensor
from .._base.checks import mode_index, nonnegative_number
from .._base.context import Context
from .._base.linalg import Factors, lengths, nonzero, squares, transposed, unit_rows
from .._data.source import on_backend

_OneConstraint: TypeAlias = Literal["nonnegative"] | Callable[[Tensor], Tensor] | None
ConstraintSpec: TypeAlias = _OneConstraint | Mapping[int, _OneConstraint]

_TRIAL_LENGTHS = (1, 0.3, 3, 0.1, 10, 0.01, 100)
_SMALL_LOSS = 1e-3


class Constraint:
    """Maps rows to the nearest allowed ones. This base class allows everything."""

    scale_free = True
    """Whether a positive multiple of an allowed row is allowed."""

    def project(self, rows: Tensor) -> Tensor:
        return rows

    def in_units(self, unit: float) -> Constraint:
        """The same constraint, for rows that are stored divided by ``unit``."""
        return self

    def rescaled(self, rows: Tensor, unit: float) -> Tensor:
        """Bring rows that were stored divided by ``unit`` back, still exactly allowed."""
        return rows * unit


Constraints: TypeAlias = tuple[Constraint | None, ...]


class _Nonnegative(Constraint):
    def project(self, rows: Tensor) -> Tensor:
        return positive_part(rows)


NONNEGATIVE = _Nonnegative()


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

    def project(self, rows: Tensor) -> Tensor:
        direction = unit_rows(self(unit_rows(rows)))
        return direction * real(tl.sum(conj(direction) * rows, axis=-1))[..., None]


@dataclass(frozen=True)
class _Custom(Constraint):
    function: Callable[[Tensor], Tensor]
    home: Context
    """Where the user's function expects its argument."""
    unit: float = 1.0
    scale_free = False

    def project(self, rows: Tensor) -> Tensor:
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

    def kindest_scales(self, rows: Tensor) -> Tensor:
        """Multiples of the rows that projection changes little: a box flattens a long row."""
        to_unit_length = 1 / (self.unit * nonzero(lengths(rows)))
        choices = [to_unit_length**0, *(to_unit_length * size for size in _TRIAL_LENGTHS)]
        tried = tl.stack([rows * scales for scales in choices])
        losses = to_host(squares(self.project(tried) - tried) / nonzero(squares(tried)))
        first_good = np.argmax(losses <= losses.min(axis=0) + _SMALL_LOSS, axis=0)[None]
        chosen = np.take_along_axis(to_host(tl.stack(choices)), first_good, axis=0)[0]
        return Context.of(rows).real.cast(chosen)

    def in_units(self, unit: float) -> Constraint:
        return replace(self, unit=unit)

    def rescaled(self, rows: Tensor, unit: float) -> Tensor:
        rows = rows * unit
        # Undo rounding past a bound, but do not apply a shrinking function twice.
        again = replace(self, unit=1.0).project(rows)
        close = tl.abs(again - rows) <= 16 * self.home.eps * tl.abs(rows)
        return tl.where(close, again, rows)


def soft_threshold(level: float) -> Callable[[Tensor], Tensor]:
    """Make a constraint that favours sparse factors.

    Called directly, the result is ``sign(x) * max(|x| - level, 0)``. As a
    ``constraint``, it acts on each column scaled to unit length, and the length
    is then fitted afresh. So ``level`` does not depend on the scale of the data.

    Parameters
    ----------
    level : float
        Entries below this share of their column's length become zero.

    Returns
    -------
    callable

    Examples
    --------
    >>> import numpy as np
    >>> from tensorly_mrcpd import soft_threshold
    >>> soft_threshold(0.25)(np.array([-1.0, 0.1, 0.5]))
    array([-0.75,  0.  ,  0.25])
    """
    return SoftThreshold(nonnegative_number(level, "level"))


def per_mode(spec: ConstraintSpec, n_modes: int, context: Context) -> Constraints:
    """Read the ``constraint`` argument."""
    if not isinstance(spec, Mapping):
        spec = dict.fromkeys(range(n_modes), spec)
    chosen = {
        mode_index(mode, n_modes, "constraint"): _parsed(one, context) for mode, one in spec.items()
    }
    if context.is_complex and NONNEGATIVE in chosen.values():
        raise ValueError("constraint='nonnegative' needs real data, but these are complex.")
    return tuple(chosen.get(mode) for mode in range(n_modes))


def _parsed(spec: Any, home: Context) -> Constraint | None:
    if spec is None or isinstance(spec, Constraint):
        return spec
    if callable(spec):
        return _Custom(spec, home)
    if isinstance(spec, str) and spec == "nonnegative":
        return NONNEGATIVE
    raise ValueError(
        "constraint must be 'nonnegative', soft_threshold(level), a callable, or a "
        f"dictionary of these by mode, but got {spec!r}."
    )


def projected(factors: Factors, constraints: Constraints) -> Factors:
    return [
        constraint.project(factor) if constraint else factor
        for factor, constraint in zip(factors, constraints, strict=True)
    ]


def made_feasible(factors: Factors, constraints: Constraints) -> Factors:
    return projected(accommodated(factors, constraints), constraints)


def accommodated(factors: Factors, constraints: Constraints) -> Factors:
    """The same model, with its signs and scales where projection will do least harm."""
    factors = oriented(factors, constraints)
    carrier = next(
        (mode for mode, one in enumerate(constraints) if not one or one.scale_free), None
    )
    for mode, constraint in enumerate(constraints):
        if isinstance(constraint, _Custom) and carrier is not None:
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


def with_positive_lean(factors: Factors) -> Factors:
    """Settle the arbitrary signs of a real model, so that mostly positive columns look so."""
    return factors if is_complex(factors[0]) else oriented(factors, (NONNEGATIVE,) * len(factors))


def _leans(factors: Factors, constraints: Constraints) -> Tensor:
    """How much less each row loses to its constraint than its negative does."""

    def lean(rows: Tensor, constraint: Constraint) -> Tensor:
        flipped, kept = (squares(constraint.project(x) - x) for x in (-rows, rows))
        return (flipped - kept) / nonzero(squares(rows))

    return tl.stack(list(map(lean, factors, (one or Constraint() for one in constraints))))
