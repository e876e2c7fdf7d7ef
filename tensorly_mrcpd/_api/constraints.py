"""Read the ``constraint`` argument."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from typing import Any, Literal, TypeAlias

from .._base.backends.interface import Tensor
from .._base.checks import KnownModes, mode_count, mode_index
from .._base.context import Context
from .._solvers.constraints import (
    NONNEGATIVE,
    Constraint,
    Constraints,
    Custom,
    Orthogonal,
    Unimodal,
)

_Name: TypeAlias = Literal["nonnegative", "unimodal", "orthogonal"]
_OneConstraint: TypeAlias = _Name | Callable[[Tensor], Tensor] | Constraint | None
ConstraintSpec: TypeAlias = _OneConstraint | Mapping[Any, _OneConstraint]

_BY_NAME = {"nonnegative": NONNEGATIVE, "unimodal": Unimodal(), "orthogonal": Orthogonal()}


def per_mode(
    spec: ConstraintSpec,
    shape: Sequence[int],
    rank: int,
    home: Context,
    names: Sequence[str] | None = None,
) -> Constraints:
    chosen = {mode: _parsed(one, home) for mode, one in by_mode(spec, names or len(shape)).items()}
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
