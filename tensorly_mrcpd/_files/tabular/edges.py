"""Find labels that look like values: a first row or column of numbers, with nothing to mark it.

One matrix cannot show them. Several do, since their labels agree and their values do not.
"""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from typing import TypeAlias

import numpy as np

from ..found import Refusal
from .levels import as_texts, is_even, is_monotone
from .matrix import Matrix

Matrices: TypeAlias = Mapping[str, Matrix]


def transposed(matrices: Matrices) -> Matrices:
    return {name: one.transposed() for name, one in matrices.items()}


def with_labels_from_edges(matrices: Matrices, tell: Callable[[str], None]) -> Matrices:
    is_bare = all(one.rows is None and one.columns is None for one in matrices.values())
    if is_bare and all(_are_labels(side, skipped=1) for side in (matrices, transposed(matrices))):
        matrices = {
            name: Matrix(x.values[1:, 1:], as_texts(x.values[1:, 0]), as_texts(x.values[0, 1:]))
            for name, x in matrices.items()
        }
    matrices = _with_row_labels(_with_scale_in_front(matrices))
    matrices = transposed(_with_row_labels(transposed(matrices)))
    for side, name in ((matrices, "column"), (transposed(matrices), "row")):
        _doubt_leftovers(side, name, tell)
    return matrices


def _with_scale_in_front(matrices: Matrices) -> Matrices:
    """Among named columns, that of the labels may stand anywhere."""
    every = list(matrices.values())
    if _are_alike(matrices) or not all(one.columns and one.rows is None for one in every):
        return matrices
    names = [list(one.columns or ()) for one in every]
    for name in names[0]:
        if all(own.count(name) == 1 for own in names):
            places = [own.index(name) for own in names]
            lines = [one.values[:, at] for one, at in zip(every, places, strict=True)]
            if _is_shared(lines) and is_monotone(lines[0]):
                return dict(zip(matrices, map(_with_first, every, places), strict=True))
    return matrices


def _with_first(matrix: Matrix, first: int) -> Matrix:
    names = matrix.columns or ()
    order = [first, *(at for at in range(len(names)) if at != first)]
    return Matrix(matrix.values[:, order], None, [names[at] for at in order])


def _with_row_labels(matrices: Matrices) -> Matrices:
    """A column that only counts the rows gives way to a named one that all matrices share."""
    every = list(matrices.values())
    only_count = all(one.rows and _only_counts(one.rows) and _has_first_name(one) for one in every)
    is_free = all(one.rows is None for one in every) or (
        only_count and _is_shared(_firsts(matrices))
    )
    if not (is_free and _are_labels(matrices)):
        return matrices
    return {name: _labelled_by_first_column(one) for name, one in matrices.items()}


def _labelled_by_first_column(matrix: Matrix) -> Matrix:
    corner, *columns = matrix.columns or [matrix.corner]
    return Matrix(matrix.values[:, 1:], as_texts(matrix.values[:, 0]), columns or None, corner)


def _are_labels(matrices: Matrices, skipped: int = 0) -> bool:
    """Whether the first columns are. All must share them, or they must rise or fall and overlap."""
    if min(one.values.shape[1] for one in matrices.values()) < 2:
        return False
    firsts = [line[skipped:] for line in _firsts(matrices)]
    if _are_alike(matrices):
        return is_even(firsts[0])
    if _is_shared(firsts) and (skipped or all(map(_has_first_name, matrices.values()))):
        return len(set(firsts[0])) == len(firsts[0])
    if not all(map(is_monotone, firsts)):
        return False
    return all(2 * np.isin(one, firsts[0]).sum() > min(len(one), len(firsts[0])) for one in firsts)


def _doubt_leftovers(matrices: Matrices, side: str, tell: Callable[[str], None]) -> None:
    firsts, every = _firsts(matrices), list(matrices.values())
    if _are_alike(matrices):
        return
    is_unlabelled = all(one.rows is None for one in every)
    if _is_shared(firsts) and np.ptp(firsts[0]) > 0:
        if is_unlabelled and side == "column" and _has_first_name(every[0]):
            raise Refusal(
                "has the same first column in every matrix, so that must hold labels, but they "
                "repeat. If these are long tables, join them into one, with a "
                "column for the sample"
            )
        tell(
            f"the first {side} of values is the same in every matrix; if it holds labels, delete it"
        )
    elif is_unlabelled and _only_firsts_are_regular(matrices):
        tell(
            f"the first {side} of every matrix rises or falls as labels do, but is read as values, "
            "since it differs between them"
        )


def _only_firsts_are_regular(matrices: Matrices) -> bool:
    every = list(matrices.values())
    is_regular = is_monotone if _has_first_name(every[0]) else is_even
    firsts, lasts = (all(is_regular(one.values[:, at]) for one in every) for at in (0, -1))
    return firsts and not lasts


def _firsts(matrices: Matrices) -> list[np.ndarray]:
    return [one.values[:, 0] for one in matrices.values()]


def _has_first_name(matrix: Matrix) -> bool:
    return bool(matrix.columns and matrix.columns[0][:1].isalpha())


def _is_shared(lines: Sequence[np.ndarray]) -> bool:
    return all(np.array_equal(one, lines[0]) for one in lines[1:])


def _are_alike(matrices: Matrices) -> bool:
    """Copies of one matrix share everything, which then says nothing."""
    first, *others = (one.values for one in matrices.values())
    return all(np.array_equal(one, first, equal_nan=True) for one in others)


def _only_counts(labels: Sequence[str]) -> bool:
    return any(list(labels) == list(map(str, range(n, len(labels) + n))) for n in (0, 1))
