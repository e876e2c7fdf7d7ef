"""Stack the matrices of several samples by their labels: the files of a folder, or some sheets."""

from __future__ import annotations

import collections
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace

import numpy as np

from ..._data.inputs.labels import unused
from ..found import Found, Refusal, Request
from .edges import Matrices, transposed, with_labels_from_edges
from .levels import as_texts, typed
from .long_table import Mode, doubt_intruders, pivoted


def stacked(
    matrices: Matrices, descriptions: Mapping[str, Sequence[str]], request: Request
) -> Found:
    """``descriptions`` has a text for each matrix, in their order."""
    matrices = with_labels_from_edges(matrices, request.tell)
    corner = collections.Counter(one.corner for one in matrices.values()).most_common(1)[0][0]
    names, order = _names(corner, request.modes)
    rows, row_codes = _matched(matrices, "row", request.tell)
    columns, column_codes = _matched(transposed(matrices), "column", request.tell)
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


def _matched(
    matrices: Matrices, side: str, tell: Callable[[str], None]
) -> tuple[list[str], list[np.ndarray]]:
    """The labels of all rows, and where the rows of each matrix lie among them."""
    given = {name: tuple(one.rows or ()) for name, one in matrices.items()}
    if not all(given.values()):
        return _by_position(matrices, side)
    counts = collections.Counter(given.values())
    commonest = counts.most_common(1)[0][0]
    spelt = {labels: _canonical(labels, commonest) for labels in counts}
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


def _canonical(labels: Sequence[str], usual: Sequence[str]) -> Sequence[str]:
    """So that 240, 240.0 and 240,0 are one label, and so are Sweet and sweet."""
    numbers, by_key = typed(labels), {label.casefold(): label for label in usual}
    if len(by_key) == len(usual):
        labels = [by_key.get(label.casefold(), label) for label in labels]
    return as_texts(numbers) if numbers.dtype.kind != "U" and np.isfinite(numbers).all() else labels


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


def _by_position(matrices: Matrices, side: str) -> tuple[list[str], list[np.ndarray]]:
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
