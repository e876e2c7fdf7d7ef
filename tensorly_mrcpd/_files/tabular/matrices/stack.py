"""Stack the matrices of several samples by their labels: the files of a folder, or some sheets.

Matrices without labels go by their rows' places, so that an empty row shifts no other.
"""

import collections
from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np

from ...._data import unused
from ...found import Found, Refusal, Request, Tell, listed, refusals_ending, tell_first
from ...limits import check_table
from ..header_modes import Parts, split_names
from ..levels import all_snapped, typed
from ..long_table import Mode, doubt_intruders, given_names, modes_in_header, pivoted
from ..numbers import Usage, as_texts, numbers_in, respelt
from .edges import Matrices, doubt_leftovers, transposed, with_labels_from_edges
from .matrix import Matrix

_Texts = Sequence[str]


def stacked(
    matrices: Matrices, descriptions: Mapping[str, _Texts], request: Request, way_on: str
) -> Found:
    """``descriptions`` has a text for each matrix, in their order."""
    matrices, usage = _with_numbers(matrices, request)
    with refusals_ending(way_on):
        if request.reader:
            doubt_leftovers(matrices, request.tell, may_refuse=False)
        else:
            matrices = with_labels_from_edges(_without_empty_ends(matrices), request.tell)
        _refuse_transposed(matrices)
        rows, row_codes = _matched(matrices, "row", request.tell)
        columns, column_codes = _matched(transposed(matrices), "column", request.tell)
    corner = collections.Counter(one.corner for one in matrices.values()).most_common(1)[0][0]
    modes = _modes(list(matrices), rows, columns, corner, request)
    names, shape = [mode.name for mode in modes], (len(matrices), len(rows), len(columns))
    check_table(names, shape, sum(int(np.isfinite(x.values).sum()) for x in matrices.values()))
    values = np.full(shape, np.nan)
    for at, one in enumerate(matrices.values()):
        values[at][np.ix_(row_codes[at], column_codes[at])] = one.values
    described = {unused(name, names): texts for name, texts in descriptions.items()}
    modes[0] = modes[0]._replace(descriptions=described)
    for mode in modes:
        doubt_intruders(mode, request.tell)
    return replace(pivoted(modes, values, usage, request), name=request.value)


def _with_numbers(matrices: Matrices, request: Request) -> tuple[Matrices, Usage]:
    cells = {name: one.cells for name, one in matrices.items() if one.cells}
    numbers, usage = numbers_in(list(cells.values()), request)
    read = dict(matrices)
    for name, values in zip(cells, numbers, strict=True):
        one = matrices[name]
        rows, columns = (side and respelt(side, usage) for side in (one.rows, one.columns))
        values = values.reshape(one.values.shape)
        read[name] = one._replace(values=values, rows=rows, columns=columns)
    return read, usage


def _without_empty_ends(matrices: Matrices) -> Matrices:
    """A separator at the end of each line starts no column, unless some file has values there."""
    texts = {name: one for name, one in matrices.items() if one.cells and one.cells.separator}
    bare = {name: one for name, one in texts.items() if one.columns is None}
    width = max((one.n_filled_columns for one in bare.values()), default=0)
    return dict(matrices) | {k: x._replace(values=x.values[:, :width]) for k, x in bare.items()}


def _modes(
    samples: list[str], rows: list[str], columns: list[str], corner: str, request: Request
) -> list[Mode]:
    """Names that the corner has go to its modes. The others go to the rest, in their order."""
    row, _, column = map(str.strip, corner.partition("\\"))
    given, parts = list(request.modes or ()), list[Parts](zip(columns))
    if request.split:
        split = split_names(columns, request.split, len(given) - 2)
        if odd := [label for label in columns if label not in split]:
            raise Refusal(f"has columns whose names do not split as the others do: {listed(odd)}")
        parts, column = list(split.values()), ""
    own = ["", row, *[column] * len(parts[0])]
    if given and not len(given) == len(set(given)) == len(own):
        raise Refusal(
            f"holds matrices, so --modes takes {'three' if len(own) == 3 else len(own)} names: for "
            "those, their rows and their columns"
        )
    named = sorted(given_names(own, given).items())
    names = [name for _, name in named] or [unused("sample", own), row or "row"]
    return [
        Mode(names[0], samples, np.arange(len(samples))[:, None, None]),
        Mode(names[1], rows, np.arange(len(rows))[:, None]),
        *modes_in_header(parts, own[2:], names[2:], names[:2]),
    ]


def _refuse_transposed(matrices: Matrices) -> None:
    """Wavelengths overlap, so such a matrix could pass for one with many gaps."""
    labels = {k: (frozenset(x.rows or ()), frozenset(x.columns or ())) for k, x in matrices.items()}
    rows, columns = usual = collections.Counter(labels.values()).most_common(1)[0][0]
    for name, (own_rows, own_columns) in labels.items():
        as_is = len(own_rows ^ rows) + len(own_columns ^ columns)
        turned = len(own_columns ^ rows) + len(own_rows ^ columns)
        if 2 * turned < as_is and (own := matrices[name].rows):
            model = next(other for other, both in labels.items() if both == usual)
            raise Refusal(
                f"has a transposed matrix: the rows of {name!r} are labelled {own[0]} to "
                f"{own[-1]}, as the columns of {model!r} are"
            )


def _matched(matrices: Matrices, side: str, tell: Tell) -> tuple[list[str], list[np.ndarray]]:
    """The labels of all rows, and where the rows of each matrix lie among them."""
    given = {name: tuple(one.rows or ()) for name, one in matrices.items()}
    if not all(given.values()):
        size, places = _by_position(matrices, side, tell)
        return list(map(str, range(size))), places
    ordered = [labels for labels, _ in collections.Counter(given.values()).most_common()]
    spelt = dict(zip(ordered, _canonical(ordered), strict=True))
    owners = {labels: name for name, labels in reversed(given.items())}
    model, notes = owners[ordered[0]], list[str]()
    for labels in ordered:
        what = f"{side}s of {owners[labels]!r}"
        _check_labels(spelt[labels], spelt[ordered[0]], what, model, notes.append)
    tell_first(notes, tell)
    levels = {x: at for at, x in enumerate(dict.fromkeys(x for one in spelt.values() for x in one))}
    codes = {labels: np.array([levels[x] for x in one]) for labels, one in spelt.items()}
    return list(levels), [codes[labels] for labels in given.values()]


def _canonical(lines: Sequence[_Texts]) -> list[_Texts]:
    """So that 240, 240.0 and 240.01 are one label, and so are Sweet and sweet."""
    numbers = list(map(typed, lines))
    are_numbers = [one.dtype.kind != "U" and np.isfinite(one).all() for one in numbers]
    numbers = all_snapped(numbers) if all(are_numbers) else numbers
    by_key = {label.casefold(): label for label in lines[0]}
    by_key = by_key if len(by_key) == len(lines[0]) else {}
    return [
        as_texts(own) if is_numeric else [by_key.get(label.casefold(), label) for label in labels]
        for labels, own, is_numeric in zip(lines, numbers, are_numbers, strict=True)
    ]


def _check_labels(labels: _Texts, usual: _Texts, what: str, model: str, tell: Tell) -> None:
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


def _by_position(matrices: Matrices, side: str, tell: Tell) -> tuple[int, list[np.ndarray]]:
    """The number of all rows, and where those of each matrix lie among them."""
    (model, first), *others = matrices.items()
    for name, one in others:
        if (one.rows is None) != (first.rows is None):
            raise Refusal(f"has labels for the {side}s in only one of {model!r} and {name!r}")
    places = {name: _places(one) for name, one in matrices.items()}
    sizes, spans = ({measure(one) for one in places.values()} for measure in (len, np.ptp))
    holed = next((name for name, one in places.items() if np.ptp(one) >= len(one)), None)
    are_alike = len({(one - one[0]).tobytes() for one in places.values()}) == 1
    are_sheets = all(one.cells and not one.cells.separator for one in matrices.values())
    if are_alike or (len(sizes) == 1 and len(spans) > 1 and not are_sheets):
        if holed:
            tell(f"the empty {side}s of {holed!r} are left out; label the {side}s to keep gaps")
        return len(first.values), [np.arange(len(first.values))] * len(matrices)
    if len(spans) > 1 and not are_sheets:
        name, one = next(pair for pair in others if len(pair[1].values) != len(first.values))
        is_turned = one.values.shape == first.values.shape[::-1]
        raise Refusal(
            f"has {len(first.values)} {side}s in {model!r}, but {len(one.values)} in {name!r}, and "
            f"no labels to match them by{'; is it transposed?' * is_turned}"
        )
    start = min(one[0] for one in places.values())
    codes = [one - (one[0] if len(spans) == 1 else start) for one in places.values()]
    size = max(one[-1] for one in codes) + 1
    sparsest = min(places, key=lambda name: len(places[name]))
    tell(f"{sparsest!r} has only {len(places[sparsest])} of {size} {side}s; the rest count as gaps")
    return size, codes


def _places(one: Matrix) -> np.ndarray:
    """Its first row may have been taken for labels, or back from them."""
    known, size = one.places[0], len(one.values)
    return np.append(known[:1] - 1, known)[-size:] if len(known) else np.arange(size)
