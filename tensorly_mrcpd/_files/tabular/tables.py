"""Read one table, long or wide."""

from __future__ import annotations

import contextlib
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from ..._data.inputs.labels import unused
from ..found import Contents, Found, Refusal, Request, listed
from .cells import Grid, uneven
from .columns import Column, Table, combined
from .header import table_in
from .long_table import Mode, doubt_intruders, pivoted
from .numbers import Cells, as_numbers
from .roles import Roles, roles_in
from .text import grid_in


def contents(request: Request, _: contextlib.ExitStack) -> Contents:
    return {"": tensor_of(grid_in(request.path), request)}


def tensor_of(grid: Grid, request: Request) -> Found:
    table = table_in(grid, request)
    roles = roles_in(table, request)
    _refuse_short_rows(table, roles)
    _refuse_missing_labels(roles.modes)
    _refuse_duplicates(table, roles)
    for stray in filter(None, (column.stray_label() for column in roles.modes)):
        request.tell(f"{stray}; is it misspelt?")
    rest = [one for one in table.columns if one not in (*roles.modes, *roles.values)]
    modes = [_mode(column, rest) for column in roles.modes]
    is_wide = len(roles.values) > 1
    if is_wide:
        found = _wide(modes, roles.values, table, request)
    else:
        found = _long(modes, roles.values[0], request)
    left = [one for one in rest if one.name not in found.descriptions and not one.counts_rows()]
    for column in left if is_wide else ():
        if _may_hold_values(column, table, roles):
            request.tell(f"column {column.name!r} is left out, as it holds more words than numbers")
    without = f", without {listed([one.name for one in left])}" * bool(left)
    return replace(found, origin=found.origin + without)


def _may_hold_values(column: Column, table: Table, roles: Roles) -> bool:
    """As one does that lies among the others, with "<LOD" in most of its rows."""
    first, last, own = map(table.columns.index, (roles.values[0], roles.values[-1], column))
    is_among_values = first < own < last and column.levels != [""]
    return (column.is_partly_numeric or is_among_values) and not column.is_numeric(())


def _mode(column: Column, others: list[Column]) -> Mode:
    descriptions = {
        one.name: [one.levels[code] for code in one.codes[column.firsts]]
        for one in others
        if len(one.levels) > 1 and one.describes(column)
    }
    return Mode(column.name, column.levels, column.codes[:, None], descriptions)


def _long(modes: list[Mode], column: Column, request: Request) -> Found:
    found = pivoted(modes, _values([column], request), request.tell)
    return replace(found, name=column.name, origin=f"a long table of {column.name!r}")


def _wide(modes: list[Mode], columns: Sequence[Column], table: Table, request: Request) -> Found:
    given = [(at, name) for at, name in enumerate(request.modes or ()) if not table.find(name)]
    taken = [column.name for column in table.columns]
    place, name = given[0] if given else (len(modes), unused("column", taken))
    header = Mode(name, [column.name for column in columns], np.arange(len(columns)))
    doubt_intruders(header, request.tell)
    modes = [*modes[:place], header, *modes[place:]]
    found = pivoted(modes, _values(columns, request), request.tell)
    return replace(found, origin="a wide table", depth=1)


def _values(columns: Sequence[Column], request: Request) -> np.ndarray:
    """All columns are read as one, so that they agree on what a comma means."""
    starts = np.cumsum([0, *(len(column.levels) for column in columns)])

    def place(at: int) -> str:
        which = int(np.searchsorted(starts, at, "right")) - 1
        return columns[which].cells.place(at - starts[which])

    texts = [level for column in columns for level in column.levels]
    numbers = as_numbers(Cells(texts, place, columns[0].is_typed), request.missing, request.tell)
    indices = np.column_stack([column.codes for column in columns]) + starts[:-1]
    return np.asarray(numbers[indices])


def _refuse_short_rows(table: Table, roles: Roles) -> None:
    """A row may leave out an empty last cell. If it has lost another, its labels are shifted."""
    is_odd = np.full(
        len(table.is_short), len(roles.values) > 1 and table.columns[-1] in roles.values
    )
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
            + "".join(f"; {one.name!r} is empty" for one in table.columns if one.levels == [""])
        )
