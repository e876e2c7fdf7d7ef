"""Stack the matrices of several samples by their labels: the files of a folder, or some sheets."""

from __future__ import annotations

import collections
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace

import numpy as np

from ..._analysis.labels import unused
from ..found import Found, Refusal, Request
from .levels import typed
from .long_table import Mode, doubt_intruders, pivoted
from .matrix import Matrix, is_even, is_monotone

_Matrices = Mapping[str, Matrix]


def stacked(
    matrices: _Matrices, descriptions: Mapping[str, Sequence[str]], request: Request
) -> Found:
    """``descriptions`` has a text for each matrix, in their order."""
    matrices = _with_hidden_labels(matrices)
    names, order = _names(next(iter(matrices.values())).corner, request.modes)
    rows, row_codes = _matched(matrices, "row", request.tell)
    columns, column_codes = _matched(_transposed(matrices), "column", request.tell)
    codes = [
        np.repeat(np.arange(len(matrices)), [one.values.size for one in matrices.values()]),
        np.concatenate([a.repeat(len(b)) for a, b in zip(row_codes, column_codes, strict=True)]),
        np.concatenate([np.tile(b, len(a)) for a, b in zip(row_codes, column_codes, strict=True)]),
    ]
    modes = list(map(Mode, names, (list(matrices), rows, columns), codes))
    described = {unused(name, names): texts for name, texts in descriptions.items()}
    modes[0] = modes[0]._replace(descriptions=described)
    for mode in modes:
        doubt_intruders(mode, request.tell)
    values = np.concatenate([one.values.ravel() for one in matrices.values()])
    return replace(pivoted([modes[at] for at in order], values, request.tell), name=request.value)


def _names(corner: str, given: Sequence[str] | None) -> tuple[list[str], list[int]]:
    """Of the samples, the rows and the columns; and the order in which they are wanted."""
    row, _, column = map(str.strip, corner.partition("\\"))
    if not given:
        names = [unused("sample", [row, column]), row or "row"]
        return [*names, unused(column or "column", names)], [0, 1, 2]
    if len(set(given)) != 3 or len(given) != 3:
        raise Refusal(
            "holds matrices, so --modes takes three names: for those, their rows and their columns"
        )
    known = {1: row, 2: column}
    by_key = {name.casefold(): name for name in given}
    placed = {
        at: by_key.pop(name.casefold()) for at, name in known.items() if name.casefold() in by_key
    }
    others = (name for name in given if name not in placed.values())
    names = [placed.get(at) or next(others) for at in range(3)]
    return names, list(map(names.index, given))


def _transposed(matrices: _Matrices) -> _Matrices:
    return {name: one.transposed() for name, one in matrices.items()}


def _with_hidden_labels(matrices: _Matrices) -> _Matrices:
    """A first row or column of numbers holds labels if the matrices share it, or it is a scale."""
    has_no_labels = all(one.rows is None and one.columns is None for one in matrices.values())
    sides = (_transposed(matrices), matrices)
    if has_no_labels and all(_are_labels(side, skipped=1) for side in sides):
        return {
            name: Matrix(one.values[1:, 1:], _texts(one.values[1:, 0]), _texts(one.values[0, 1:]))
            for name, one in matrices.items()
        }
    return _transposed(_with_row_labels(_transposed(_with_row_labels(matrices, "column")), "row"))


def _with_row_labels(matrices: _Matrices, side: str) -> _Matrices:
    """A column that only counts the rows gives way to a second one with labels."""
    is_free = all(one.rows is None or _only_counts(one.rows) for one in matrices.values())
    if is_free and _are_labels(matrices, skipped=0):
        matrices = {name: _with_first_column_as_labels(one) for name, one in matrices.items()}
    if (
        _is_shared(firsts := [one.values[:, 0] for one in matrices.values()])
        and np.ptp(firsts[0]) > 0
    ):
        raise Refusal(
            f"has the same first {side} of numbers in every matrix, so those must be labels, but "
            f"they repeat or stand beside others; leave one {side} of labels in each"
        )
    return matrices


def _with_first_column_as_labels(matrix: Matrix) -> Matrix:
    corner, *columns = matrix.columns or [matrix.corner]
    return Matrix(matrix.values[:, 1:], _texts(matrix.values[:, 0]), columns or None, corner)


def _are_labels(matrices: _Matrices, skipped: int) -> bool:
    """Of their first columns. Under a name, it is enough that each rises or falls."""
    if min(one.values.shape[1] for one in matrices.values()) < 2:
        return False
    firsts = [one.values[skipped:, 0] for one in matrices.values()]
    if _is_shared(firsts):
        return bool(np.isfinite(firsts[0]).all() and len(set(firsts[0])) == len(firsts[0]))
    is_named = all(
        one.columns and one.rows is None and one.columns[0][:1].isalpha()
        for one in matrices.values()
    )
    counts = collections.Counter(one.tobytes() for one in firsts)
    is_common = 2 * max(counts.values()) > len(firsts)
    return all(map(is_monotone if is_named or is_common else is_even, firsts))


def _is_shared(lines: list[np.ndarray]) -> bool:
    return all(np.array_equal(one, lines[0]) for one in lines[1:])


def _only_counts(labels: Sequence[str]) -> bool:
    return any(list(labels) == list(map(str, range(n, len(labels) + n))) for n in (0, 1))


def _texts(numbers: np.ndarray) -> list[str]:
    return [np.format_float_positional(number, trim="-") for number in numbers]


def _matched(
    matrices: _Matrices, side: str, tell: Callable[[str], None]
) -> tuple[list[str], list[np.ndarray]]:
    """The labels of all rows, and where the rows of each matrix lie among them."""
    given = {name: tuple(one.rows or ()) for name, one in matrices.items()}
    if not all(given.values()):
        return _by_position(matrices, side)
    counts = collections.Counter(given.values())
    spelt = {labels: _canonical(labels) for labels in counts}
    commonest = counts.most_common(1)[0][0]
    model = next(name for name, labels in given.items() if labels == commonest)
    owners = {labels: name for name, labels in reversed(given.items())}
    for labels, name in owners.items():
        _check_labels(spelt[labels], spelt[commonest], f"{side}s of {name!r}", model, tell)
    levels = {
        label: at
        for at, label in enumerate(dict.fromkeys(x for one in spelt.values() for x in one))
    }
    codes = {labels: np.array([levels[x] for x in one]) for labels, one in spelt.items()}
    return list(levels), [codes[labels] for labels in given.values()]


def _canonical(labels: Sequence[str]) -> Sequence[str]:
    """So that 240, 240.0 and 240,0 are one label."""
    numbers = typed(labels)
    return _texts(numbers) if numbers.dtype.kind != "U" and np.isfinite(numbers).all() else labels


def _check_labels(
    labels: Sequence[str], usual: Sequence[str], what: str, model: str, tell: Callable[[str], None]
) -> None:
    repeated, count = collections.Counter(labels).most_common(1)[0]
    if count > 1 or "" in labels:
        problem = f"repeat the label {repeated!r}" if repeated and count > 1 else "lack a label"
        raise Refusal(f"holds no stack of matrices, as the {what} {problem}")
    own, common = set(labels), set(usual)
    odd = [label for label in (*labels, *usual) if (label in own) != (label in common)]
    if 2 * len(own & common) <= min(len(own), len(common)):
        raise Refusal(
            f"has matrices that do not match: the {what} are labelled {labels[0]} to {labels[-1]}, "
            f"but those of {model!r} {usual[0]} to {usual[-1]}; give them the same labels"
        )
    if odd:
        tell(
            f"the {what} differ from those of {model!r}, as in {odd[0]!r}; "
            "what a matrix lacks counts as gaps"
        )


def _by_position(matrices: _Matrices, side: str) -> tuple[list[str], list[np.ndarray]]:
    (model, first), *others = matrices.items()
    for name, one in others:
        if (one.rows is None) != (first.rows is None):
            raise Refusal(f"has labels for the {side}s in only one of {model!r} and {name!r}")
        if len(one.values) != len(first.values):
            raise Refusal(
                f"has {len(first.values)} {side}s in {model!r}, but {len(one.values)} in {name!r}, "
                "and no labels to match them by"
            )
    size = len(first.values)
    return list(map(str, range(size))), [np.arange(size)] * len(matrices)
