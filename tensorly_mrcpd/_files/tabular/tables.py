"""Read one table, long or wide, and point out what it may have meant otherwise."""

import contextlib
import itertools
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from ..found import Contents, Found, Refusal, Request, listed, refusals_ending, uneven
from .cells import Grid, grid_in
from .columns import Column, Table, as_column, combined, identify_rows
from .header import table_in
from .header_modes import hint_of_split, split_names
from .levels import SAME, is_even, snapped, typed
from .long_table import Mode, doubt_intruders, mode_of, modes_in_header, pivoted
from .numbers import NUMBER, Usage, as_texts, cells_of, gap_marks, numbers_in
from .roles import Roles, roles_in

WAY_ON = ". Or read the table with pandas, and give read_tensor the DataFrame"


def contents(request: Request, _: contextlib.ExitStack) -> Contents:
    return {"": tensor_of(grid_in(request.path), request)}


def tensor_of(grid: Grid, request: Request) -> Found:
    with refusals_ending(WAY_ON):
        table = table_in(grid, request)
    found = tensor_of_table(table, request, WAY_ON)
    lines = table.columns[0].lines
    skipped = np.setdiff1d([line for line, _ in grid.rows if line > lines[0]], lines).tolist()
    without = f", without line {listed(skipped, 4)}" * bool(skipped)
    return replace(found, origin=found.origin + without)


def tensor_of_table(table: Table, request: Request, way_on: str = "") -> Found:
    table = _with_given_names(table, request)
    table = _with_split_names(table, request.split, request) if request.split else table
    table = _under(request.value, table) if request.value and table.parts else table
    table = _with_numbered_rows(table) if len(table.parts) == len(table.columns) else table
    hint = not table.parts and hint_of_split([one.name for one in table.columns])
    with refusals_ending(hint or way_on):
        roles = roles_in(table, request)
        _refuse_short_rows(table, roles)
        _refuse_missing_labels(roles.modes)
        _refuse_duplicates(table, roles)
    used = {*roles.modes, *roles.values}
    rest = [one for one in table.columns if one not in used]
    labels = [_on_one_grid(column, roles.modes, request) for column in roles.modes]
    modes = [mode_of(column, rest) for column in labels]
    modes = [mode._replace(codes=mode.codes[:, None]) for mode in modes]
    is_wide = len(roles.values) > 1
    modes += _header_modes(table, roles, request) if is_wide else []
    found = pivoted(modes, *_values(roles.values, table.separator, request), request)
    for column in labels:
        _doubt_labels(column, request)
    left = [one for one in rest if one.name not in found.descriptions and not one.counts_rows()]
    without = f", without {listed([one.name for one in left])}" * bool(left)
    if is_wide:
        _doubt_values(table, roles, rest if table.parts else left, request)
        return replace(found, origin=f"a wide table{without}", depth=1)
    name = roles.values[0].name
    return replace(found, name=name, origin=f"a long table of {name!r}{without}")


def _unknown_names(table: Table, request: Request) -> list[str]:
    return [name for name in request.modes or () if not table.find(name)]


def _with_given_names(table: Table, request: Request) -> Table:
    """Columns of labels that have no name take the first of those that no column has."""
    known = [column for column in map(table.find, request.modes or ()) if column]
    may_be_alone = not known and (table.parts or request.split)
    leading = itertools.takewhile(lambda one: one.is_unnamed or one in known, table.columns)
    unnamed = [one for one in leading if one not in known and (one.repeats or may_be_alone)]
    own = {name.casefold() for name in table.header_modes}
    free = [name for name in _unknown_names(table, request) if name.casefold() not in own]
    names = {} if identify_rows(known) else dict(zip(unnamed, free, strict=False))
    columns = [replace(one, name=names[one]) if one in names else one for one in table.columns]
    return table._replace(columns=columns)


def _with_split_names(table: Table, separator: str, request: Request) -> Table:
    """In a header of several rows, those of the last are split."""
    labels = set(map(table.find, request.modes or ()))
    numeric = (x for x in table.columns if x.is_partly_numeric or x.is_blank(request.missing))
    whole = table.parts or {one: (one.name,) for one in numeric if one not in labels}
    n_named = len(_unknown_names(table, request)) - len(table.header_modes) + 1
    split = split_names([one[-1] for one in whole.values()], separator, n_named)
    parts = {one: (*own[:-1], *split[own[-1]]) for one, own in whole.items() if own[-1] in split}
    modes = [*table.header_modes[:-1], *[""] * len(next(iter(split.values())))]
    return table._replace(parts=parts, header_modes=modes)


def _under(value: str, table: Table) -> Table:
    """Without the columns of other quantities."""
    parts = {column: own for column, own in table.parts.items() if value in own}
    if len(parts) < 2:
        raise Refusal(f"has no columns under {value!r} in its header; drop --value")
    columns = [one for one in table.columns if one in parts or one not in table.parts]
    return table._replace(columns=columns, parts=parts)


def _with_numbered_rows(table: Table) -> Table:
    lines = table.columns[0].lines
    numbers = as_column("row", as_texts(np.arange(len(lines))), lines)
    return table._replace(columns=[numbers, *table.columns])


def _on_one_grid(column: Column, modes: Sequence[Column], request: Request) -> Column:
    """Only if that is even. Whole numbers stay apart, as they may be names."""
    others, numbers = [one for one in modes if one is not column], typed(column.levels)
    if not others or numbers.dtype.kind != "f" or np.isnan(numbers).any():
        return column
    moved = snapped(numbers[column.codes], combined(others))
    if np.array_equal(moved, numbers[column.codes]) or not is_even(np.unique(moved), 2 * SAME):
        return column
    request.tell(f"the labels of {column.name!r} that differ by a trifle are taken as the same")
    return as_column(column.name, as_texts(moved), column.lines)


def _header_modes(table: Table, roles: Roles, request: Request) -> list[Mode]:
    parts = [table.parts.get(column, (column.name,)) for column in roles.values]
    taken = [column.name for column in table.columns]
    modes = modes_in_header(parts, table.header_modes, _unknown_names(table, request), taken)
    if table.parts and len(roles.modes) + len(modes) < 3:
        raise Refusal("holds one matrix, and no tensor, as its header labels only one mode")
    for mode in modes:
        doubt_intruders(mode, request.tell)
    return modes


def _values(
    columns: Sequence[Column], separator: str, request: Request
) -> tuple[np.ndarray, Usage]:
    """All columns are read as one, so that they agree on what a comma means."""
    starts = np.cumsum([0, *(len(column.levels) for column in columns)])

    def place(at: int) -> str:
        which = int(np.searchsorted(starts, at, "right")) - 1
        return f"line {columns[which].line_of(at - starts[which])} of {columns[which].name!r}"

    texts = (level for column in columns for level in column.levels)
    (numbers,), usage = numbers_in([cells_of(texts, request.missing, place, separator)], request)
    indices = np.column_stack([column.codes for column in columns]) + starts[:-1]
    return np.asarray(numbers[indices]), usage


def _refuse_short_rows(table: Table, roles: Roles) -> None:
    """A row may leave out an empty last cell. If it has lost another, its labels are shifted."""
    lacks_value = len(roles.values) > 1 and table.columns[-1] in roles.values
    is_odd = np.full(len(table.is_short), lacks_value)
    for column in roles.modes:
        is_odd |= np.bincount(column.codes)[column.codes] == 1
    if (is_odd := is_odd & table.is_short).any():
        width = len(table.columns)
        raise uneven(table.columns[0].lines[is_odd.argmax()], width - 1, width)


def _refuse_missing_labels(modes: Sequence[Column]) -> None:
    for column in modes:
        if "" in column.levels:
            raise Refusal(
                f"has no {column.name!r} in line {column.line_of(column.levels.index(''))}; every "
                "row needs all its labels, so fill them in, and drop any totals or notes"
            )


def _refuse_duplicates(table: Table, roles: Roles) -> None:
    keys = combined(roles.modes)
    firsts = np.unique(keys, return_index=True)[1][keys]
    repeats = np.flatnonzero(firsts != np.arange(len(keys)))
    if len(repeats):
        at, lines = repeats[0], table.columns[0].lines
        named = ", ".join(f"{one.name}={one.levels[one.codes[at]]}" for one in roles.modes)
        values = listed([repr(one.name) for one in roles.values])
        raise Refusal(
            f"has {len(repeats)} duplicate rows, such as lines {lines[firsts[at]]} and {lines[at]} "
            f"({named}); with {values} as the values, average them, or add the column that tells "
            "them apart to --modes"
            + "".join([f"; {x.name!r} is empty" for x in table.columns if x.levels == [""]][:3])
        )


def _doubt_labels(column: Column, request: Request) -> None:
    """Among words, NA may be a name. But then it is as common as the others."""
    gaps, counts = gap_marks(request.missing), np.bincount(column.codes)
    for at, label in enumerate(column.levels):
        if label.casefold() in gaps:
            are_numbers = typed([x for x in column.levels if x != label]).dtype.kind != "U"
            if are_numbers or (label.casefold() != "none" and 2 * counts[at] <= np.median(counts)):
                request.tell(
                    f"{column.name!r} has {label!r} in line {column.line_of(at)}, which is read "
                    "as a label; drop such rows if it marks a gap"
                )
                return
    if stray := column.stray_label():
        request.tell(f"{stray}; is it misspelt?")


def _doubt_values(table: Table, roles: Roles, left: Sequence[Column], request: Request) -> None:
    """Of a wide table, where the columns that are ``left`` are no part of the tensor."""
    places = {column: at for at, column in enumerate(table.columns)}
    first, last = places[roles.values[0]], places[roles.values[-1]]
    varying = [one for one in left if one.levels != [""]]
    numeric = {one for one in varying if one.is_numeric(request.missing)}
    findings = {
        "left out, as it holds more words than numbers": [
            one
            for one in varying
            if one not in numeric
            and (first < places[one] < last or (one.is_partly_numeric and not table.parts))
        ],
        "left out, as its name does not split as the others do": [
            one for one in varying if request.split and one in numeric and places[one] > first
        ],
        "read as values, but never changes within one of the modes, as a code for a group would": [
            one for one in roles.values if not table.parts and _may_be_code(one, roles.modes)
        ],
    }
    for finding, columns in findings.items():
        if columns:
            others = f" (so too {listed([one.name for one in columns[1:]])})" * (len(columns) > 1)
            request.tell(f"column {columns[0].name!r} is {finding}{others}")


def _may_be_code(column: Column, modes: Sequence[Column]) -> bool:
    """A variable that was measured only in some samples is none."""
    is_telling = sum(map(bool, map(NUMBER.fullmatch, column.levels[:3]))) > 1
    repeated = [mode for mode in modes if mode.repeats]
    return is_telling and not NUMBER.fullmatch(column.name) and any(map(column.describes, repeated))
