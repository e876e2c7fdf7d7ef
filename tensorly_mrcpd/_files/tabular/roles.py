"""Which columns of a table label its modes, and which hold the values.

The modes are the columns that identify a row, with none to spare. A long table has one column of
values, and a wide one has several, whose names are the labels of a further mode. Other columns may
count the rows, or describe the levels of one mode. Any doubt is left to the user.
"""

import difflib
import itertools
import math
import re
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ..found import Refusal, Request
from .columns import MAX_MODES, Column, Table, combined, identify_rows, independent, undescribing
from .levels import is_summary
from .numbers import NUMBER

_STATISTIC = re.compile(r"value|mean|median|sd|std|stdev|sem|error|variance", re.IGNORECASE)


class Roles(NamedTuple):
    modes: Sequence[Column]
    values: Sequence[Column]


def roles_in(table: Table, request: Request) -> Roles:
    if table.parts:
        return Roles(_beside_parts(table, request), list(table.parts))
    if request.modes:
        return _with_given_modes(table, request.modes, request)
    value = table.column(request.value) if request.value else None
    has_numbers_for_names = sum(map(_is_named_by_number, table.columns)) > 1 and not value
    readings = [] if has_numbers_for_names else _long_readings(table, value, request)
    valid = [one for one in readings if identify_rows(one.modes)]
    plain = table._replace(columns=[one for one in table.columns if not _is_remark(one)])
    if not (valid or has_numbers_for_names) and len(plain.columns) < len(table.columns):
        valid = [one for one in _long_readings(plain, value, request) if identify_rows(one.modes)]
    if len(valid) == 1:
        return valid[0]
    if not (valid or value) and (wide := _wide_reading(table, request)):
        return wide
    if readings and not valid:
        # Duplicates spoil them all. The likeliest goes on, so that those can be named.
        return min(readings, key=_unevenness)
    raise _doubt(table, value is not None, request)


def _beside_parts(table: Table, request: Request) -> list[Column]:
    """The labels of the rows. One column will do, since the header has the other modes."""
    rest = table._replace(columns=[one for one in table.columns if one not in table.parts])
    if known := [column for column in map(rest.find, request.modes or ()) if column]:
        return known
    modes = _row_labels(rest, request)
    unique = [one for one in rest.columns if not one.repeats and _is_complete(one)]
    if not unique or (identify_rows(modes) and _are_crossed(modes, has_numbers=True)):
        return modes or rest.columns[:1]
    return [min(unique, key=lambda one: (one.is_numeric(()), one.is_unnamed and one.counts_rows()))]


def _with_given_modes(table: Table, names: Sequence[str], request: Request) -> Roles:
    """One name that no column has is for the mode that a wide table's header labels."""
    known = [column for column in map(table.find, names) if column]
    unknown = [name for name in names if not table.find(name)]
    if known and len(unknown) == 1 and not request.value:
        values = _measured(table, known, request)
        others = [one.name for one in table.columns if one not in known]
        # If it is not misspelt, rows that repeat are the fault, and are named later.
        is_meant = len(known) > 1 and not difflib.get_close_matches(unknown[0], others)
        if len(values) > 1 and (is_meant or identify_rows(known)):
            return Roles(known, values)
    modes = list(map(table.column, names))
    value = table.column(request.value) if request.value else None
    if len(modes) < 2 or len({*modes, value}) <= len(modes):
        raise Refusal("needs two or more different columns as --modes, and another as --value")
    candidates = [value] if value else _varying(table, modes, request)
    if len(candidates) == 1:
        return Roles(modes, candidates)
    if _is_wide(roles := Roles(modes, _measured(table, modes, request))):
        return roles
    raise Refusal(
        f"does not show which column holds the values; give --value, from: {table.names}. If it "
        "is a wide table, add a name for the mode in its header to --modes"
    )


def _telling(table: Table) -> list[Column]:
    return [one for one in table.columns if len(one.levels) > 1 and not one.counts_rows()]


def _varying(table: Table, modes: Sequence[Column], request: Request) -> list[Column]:
    """The columns of numbers that describe no mode."""
    numeric = (one for one in _telling(table) if one.is_numeric(request.missing))
    return [one for one in numeric if not any(map(one.describes, modes))]


def _long_readings(table: Table, given: Column | None, request: Request) -> list[Roles]:
    telling = _telling(table)
    values = [given] if given else [one for one in telling if one.is_numeric(request.missing)]
    # A column of numbers with few repeats can only be the values.
    values = [one for one in values if not one.repeats] or values
    repeating = [one for one in telling if one.repeats]
    possible = undescribing(repeating)
    if (len(values) > 1 and not values[0].repeats) or not possible:
        return []
    readings = []
    for value in (one for one in values if one in possible or not one.repeats):
        modes = independent([one for one in repeating if one is not value])
        if len(modes) < 3 or any(map(value.describes, modes)):
            continue
        if _has_one_to_spare(modes):
            return []
        readings.append(Roles(modes, [value]))
    return readings


def _has_one_to_spare(modes: list[Column]) -> bool:
    return any(map(identify_rows, itertools.combinations(modes, len(modes) - 1)))


def _unevenness(roles: Roles) -> float:
    """A design repeats each combination about equally often, and chance does not."""
    counts = np.bincount(combined(roles.modes))
    return float(counts.var() / counts.mean())


def _row_labels(table: Table, request: Request) -> list[Column]:
    """The columns of text, and as many of numbers from the left as are needed."""
    candidates = [one for one in _telling(table) if one.repeats and not _is_named_by_number(one)]
    candidates = list(filter(_is_complete, candidates))
    labels = {one for one in candidates if not one.is_numeric(request.missing)}
    for column in [one for one in candidates if one not in labels][:MAX_MODES]:
        if identify_rows(list(labels)):
            break
        labels.add(column)
    return independent([one for one in candidates if one in labels])


def _wide_reading(table: Table, request: Request) -> Roles | None:
    modes = _row_labels(table, request)
    has_numbers = any(mode.is_numeric(request.missing) for mode in modes)
    if len(modes) < 2 or not _are_crossed(modes, has_numbers):
        return None
    roles = Roles(modes, _measured(table, modes, request))
    return roles if _is_wide(roles) else None


def _is_complete(column: Column) -> bool:
    return "" not in column.levels or np.mean(column.codes == column.levels.index("")) < 1 / 2


def _are_crossed(modes: list[Column], has_numbers: bool) -> bool:
    """Scores or counts can identify the rows by chance, but then leave most combinations out."""
    if _has_one_to_spare(modes):
        return False
    n_combinations = math.prod(len(mode.levels) for mode in modes)
    return not has_numbers or 2 * (combined(modes).max() + 1) > n_combinations


def _measured(table: Table, modes: Sequence[Column], request: Request) -> list[Column]:
    """Those that vary, and among or after them any that happen to be constant or empty."""
    varying = set(_varying(table, modes, request))
    others = [one for one in table.columns if one not in modes]
    if table.columns[0] in varying and _is_identifier(table.columns[0], varying):
        del others[0]
    if sum(map(_is_named_by_number, others)) > 1:
        others = [one for one in others if not (is_summary(one.name) or _is_remark(one))]
    places = [at for at, one in enumerate(others) if one in varying or _is_named_by_number(one)]
    if not places:
        return []
    between = set(others[places[0] : places[-1] + 1])
    last_label = max(map(table.columns.index, modes))
    beyond = {one for one in table.columns[last_label + 1 :] if len(one.levels) == 1}
    placed, gaps = between | beyond, request.missing
    read = {one for one in others if one in placed and (one.is_numeric(gaps) or one.is_blank(gaps))}
    return [one for one in others if _is_named_by_number(one) or one in read]


def _is_remark(column: Column) -> bool:
    """Whether it is mostly empty, and has words or no name."""
    if _is_complete(column) or _is_named_by_number(column):
        return False
    return column.name.startswith("column ") or not column.is_numeric(())


def _is_wide(roles: Roles) -> bool:
    """Beside the labels of a whole tensor, further columns may only hold a value's error."""
    is_pair = len(roles.values) == 2 and not all(map(_is_named_by_number, roles.values))
    has_statistics = any(_STATISTIC.fullmatch(one.name) for one in roles.values)
    return len(roles.values) > 1 and not ((is_pair or has_statistics) and len(roles.modes) > 2)


def _is_identifier(column: Column, others: set[Column]) -> bool:
    """A whole number for each row, where the measurements have decimals."""
    is_unique = len(column.levels) == len(column.codes) and not _is_named_by_number(column)
    is_whole = [all(level.isdigit() for level in one.levels if level) for one in (column, *others)]
    return is_unique and is_whole[0] and not all(is_whole)


def _is_named_by_number(column: Column) -> bool:
    return bool(NUMBER.fullmatch(column.name))


def _blanks(column: Column) -> str:
    return "empty" if column.levels == [""] else "mostly empty, but a label is needed in every row"


def _doubt(table: Table, has_value: bool, request: Request) -> Refusal:
    first, *rest = table.columns
    is_matrix = len(first.levels) == len(first.codes) and all(
        one.is_numeric(request.missing) and (_is_named_by_number(one) or not one.repeats)
        for one in rest
    )
    if is_matrix and not has_value:
        return Refusal(
            f"holds one matrix, of {len(first.codes)} rows, and no tensor; give the folder that "
            "holds a matrix for each sample, or add a second column of labels"
        )
    stray = next(filter(None, (one.stray_label() for one in _telling(table))), None)
    sparse = [one for one in table.columns if not _is_complete(one)]
    advice = " and --value, or for a wide table only --modes" * (not has_value)
    return Refusal(
        f"does not show which columns are what; give --modes{advice}, from: {table.names}"
        + "".join(f"; {one.name!r} is {_blanks(one)}" for one in sparse[:3])
        + f". Or mend a label: {stray}" * bool(stray)
    )
