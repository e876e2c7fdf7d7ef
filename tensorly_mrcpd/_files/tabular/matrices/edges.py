"""Find labels that look like values: a first row or column of numbers, with nothing to mark it.

One matrix cannot show them. Several do, since their labels agree and their values do not.
"""

import collections
from collections.abc import Mapping, Sequence
from typing import TypeAlias

import numpy as np

from ...found import Refusal, Tell
from ..levels import SAME, all_snapped, is_even, is_monotone, numbers_of
from ..numbers import as_texts
from .matrix import Matrix

Matrices: TypeAlias = Mapping[str, Matrix]


def transposed(matrices: Matrices) -> Matrices:
    return {name: one.transposed() for name, one in matrices.items()}


def with_labels_from_edges(matrices: Matrices, tell: Tell) -> Matrices:
    matrices = _with_both_edges(matrices, tell)
    matrices = _with_row_labels(_with_scale_in_front(matrices))
    matrices = transposed(_with_row_labels(transposed(matrices)))
    doubt_leftovers(matrices, tell)
    return matrices


def doubt_leftovers(matrices: Matrices, tell: Tell, may_refuse: bool = True) -> None:
    if may_refuse and _are_long_tables(matrices):
        raise Refusal(
            "has the same first column in every matrix, so that must hold labels, but they repeat. "
            "If these are long tables, join them into one, with a column for the sample"
        )
    for side, name in ((matrices, "column"), (transposed(matrices), "row")):
        if not _are_alike(side) and (finding := _likeness_to_labels(side)):
            tell(
                f"the first {name} is read as values, but {finding}; if it holds labels, say so "
                "with read_tensor's `reader`"
            )


def _with_both_edges(matrices: Matrices, tell: Tell) -> Matrices:
    """The first row and column are labels in all matrices, or in none."""
    every = list(matrices.values())
    if any(one.rows and one.columns and not one.may_be_values for one in every):
        return _beside_labelled(matrices)
    framed = {k: _with_labels_as_values(x) if x.may_be_values else x for k, x in matrices.items()}
    if any(one.rows or one.columns or min(one.values.shape) < 2 for one in framed.values()):
        return matrices
    sides = framed, transposed(framed)
    edges = [[line[1:] for line in _firsts(side)] for side in sides]
    are_marked = all(one.may_be_values for one in every) and all(
        _mostly([len(set(line)) == len(line) for line in lines]) for lines in edges
    )
    are_labels = all(_are_labels(side, skipped=1) for side in sides)
    if are_labels or (are_marked and all(map(_agree, edges))):
        return {k: x if x.may_be_values else _with_edges_as_labels(x) for k, x in matrices.items()}
    if are_marked and not np.isnan(every[0].values).any():
        tell(
            "every matrix has an empty corner, but its first row and column are read as values; "
            "if they hold labels, say so with read_tensor's `reader`"
        )
    return framed


def _agree(lines: Sequence[np.ndarray]) -> bool:
    """Beside empty corners, labels may come in any order, and a few may be wrong."""
    return _mostly(_overlaps(lines)[1:]) or all(is_even(line, 2 * SAME) for line in lines)


def _beside_labelled(matrices: Matrices) -> Matrices:
    """A matrix with a number in its corner has labels too, if they are those of the others."""
    model = next(one for one in matrices.values() if one.rows and one.columns)
    labels = [numbers_of(side or ()) for side in (model.rows, model.columns)]

    def has_them(one: Matrix) -> bool:
        edges = zip(labels, (one.values[1:, 0], one.values[0, 1:]), strict=True)
        return all(theirs is not None and all(_overlaps([theirs, own])) for theirs, own in edges)

    return {
        name: _with_edges_as_labels(one) if not (one.rows or one.columns) and has_them(one) else one
        for name, one in matrices.items()
    }


def _with_edges_as_labels(one: Matrix) -> Matrix:
    rows, columns = as_texts(one.values[1:, 0]), as_texts(one.values[0, 1:])
    return one._replace(values=one.values[1:, 1:], rows=rows, columns=columns)


def _with_labels_as_values(one: Matrix) -> Matrix:
    values = np.pad(one.values, (1, 0), constant_values=np.nan)
    values[1:, 0], values[0, 1:] = numbers_of(one.rows or ()), numbers_of(one.columns or ())
    return one._replace(values=values, rows=None, columns=None)


def _with_scale_in_front(matrices: Matrices) -> Matrices:
    """Among named columns, that of the labels may stand anywhere."""
    every = list(matrices.values())
    if _are_alike(matrices) or not all(one.columns and one.rows is None for one in every):
        return matrices
    names = [list(one.columns or ()) for one in every]
    counts = list(map(collections.Counter, names))
    indices = [{name: at for at, name in enumerate(own)} for own in names]
    for name in names[0]:
        if all(own[name] == 1 for own in counts):
            places = [own[name] for own in indices]
            lines = [one.values[:, at] for one, at in zip(every, places, strict=True)]
            if _is_shared(lines) and is_monotone(lines[0]):
                return dict(zip(matrices, map(Matrix.with_first, every, places), strict=True))
    return matrices


def _with_row_labels(matrices: Matrices) -> Matrices:
    """A column that only counts the rows gives way to a named one that all matrices share."""
    every = list(matrices.values())
    only_count = all(one.rows and _only_counts(one.rows) and _has_first_name(one) for one in every)
    gives_way = only_count and _is_shared(_firsts(matrices))
    if not ((gives_way or all(one.rows is None for one in every)) and _are_labels(matrices)):
        return matrices
    return {name: _labelled_by_first_column(one) for name, one in matrices.items()}


def _labelled_by_first_column(matrix: Matrix) -> Matrix:
    corner, *columns = matrix.columns or [matrix.corner]
    values, rows = matrix.values[:, 1:], as_texts(matrix.values[:, 0])
    return matrix._replace(values=values, rows=rows, columns=columns or None, corner=corner)


def _are_labels(matrices: Matrices, skipped: int = 0) -> bool:
    """Whether the first columns are. All must share them, or they must rise or fall and overlap."""
    if min(one.values.shape[1] for one in matrices.values()) < 2:
        return False
    firsts = [line[skipped:] for line in _firsts(matrices)]
    if _are_alike(matrices):
        return is_even(firsts[0])
    if _is_shared(firsts) and (skipped or all(map(_has_first_name, matrices.values()))):
        return len(set(firsts[0])) == len(firsts[0])
    return all(map(is_monotone, firsts)) and all(_overlaps(firsts))


def _overlaps(lines: Sequence[np.ndarray]) -> list[bool]:
    """Whether each shares most of its numbers with the first. On an even scale, nearly will do."""
    lines = all_snapped(lines) if all(is_even(one, 2 * SAME) for one in lines) else lines
    return [2 * np.isin(one, lines[0]).sum() > min(len(one), len(lines[0])) for one in lines]


def _mostly(flags: Sequence[bool]) -> bool:
    return 2 * sum(flags) >= len(flags)


def _are_long_tables(matrices: Matrices) -> bool:
    firsts, every = _firsts(matrices), list(matrices.values())
    is_named = all(one.rows is None for one in every) and _has_first_name(every[0])
    is_common = is_named and _is_shared(firsts) and np.ptp(firsts[0]) > 0
    return bool(is_common) and not _are_alike(matrices)


def _likeness_to_labels(matrices: Matrices) -> str | None:
    """That of the first column of values."""
    firsts = _firsts(matrices)
    if _is_shared(firsts) and np.ptp(firsts[0]) > 0:
        return "is the same in every matrix"
    if any(one.rows is not None for one in matrices.values()):
        return None
    lasts = np.concatenate([one.values[:, -1] for one in matrices.values()])
    are_distinct = all(len(set(line)) == len(line) > 3 for line in firsts)
    if are_distinct and all(_overlaps(firsts)) and np.isin(lasts, firsts[0]).mean() < 1 / 2:
        return "has the same numbers in every matrix, in another order"
    return "rises or falls in every matrix" if _only_firsts_are_regular(matrices) else None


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
