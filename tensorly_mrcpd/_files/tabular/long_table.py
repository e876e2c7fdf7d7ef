"""Turn measurements, each with a label in every mode, into a tensor.

A long table lists them. A wide table and a stack of matrices are brought into the same form.
"""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np

from ..._data import Labels, distinct
from ..found import Found, Refusal, Request, Tell
from ..limits import check_table
from .columns import Column, as_column, undescribing
from .header_modes import Parts
from .levels import is_summary, levels_of, typed
from .numbers import NUMBER, Usage, respelt


class Mode(NamedTuple):
    name: str
    levels: Sequence[str]
    codes: np.ndarray
    """For each measurement, an index into the levels. They need only broadcast to the values."""
    descriptions: Mapping[str, Sequence[str]] = {}
    """Each has a text for each level."""


def mode_of(column: Column, others: Sequence[Column]) -> Mode:
    own = [one for one in others if len(one.levels) > 1 and one.describes(column)]
    descriptions = {one.name: [one.levels[at] for at in one.codes[column.firsts]] for one in own}
    return Mode(column.name, column.levels, column.codes, descriptions)


def modes_in_header(
    parts: Sequence[Parts], own: Sequence[str], given: Sequence[str], taken: Sequence[str]
) -> list[Mode]:
    """Named as the user has ``given``, or else by the header's ``own`` names, if it has any.

    A part that follows from another, as a group does from its members, only describes that.
    """
    names = distinct([*taken, *(name or "column" for name in own)])[len(taken) :]
    columns = [
        as_column(name, texts, np.arange(len(parts)))
        if len(own) > 1
        else Column(name, list(texts), np.arange(len(parts)), np.arange(len(parts)))
        for name, texts in zip(names, zip(*parts, strict=True), strict=True)
    ]
    kept = columns if len(given) == len(own) else undescribing(columns)
    modes = [mode_of(one, [other for other in columns if other not in kept]) for one in kept]
    if len(given) > len(modes):
        raise Refusal(f"has no column {given[0]!r}, and its header labels {len(modes)} modes")
    named = given_names([own[columns.index(one)] for one in kept], given)
    return [mode._replace(name=named.get(at, mode.name)) for at, mode in enumerate(modes)]


def given_names(own: Sequence[str], given: Sequence[str]) -> dict[int, str]:
    """By mode. A name goes to the mode that has it already, or else to one that has none."""
    keys = [name.casefold() for name in own]
    placed = {keys.index(name.casefold()): name for name in given if name.casefold() in keys}
    free = [name for name in given if name not in placed.values()]
    vacant = sorted(set(range(len(own))) - placed.keys(), key=lambda at: (bool(own[at]), at))
    return placed | dict(zip(sorted(vacant[: len(free)]), free, strict=True))


def pivoted(modes: Sequence[Mode], values: np.ndarray, usage: Usage, request: Request) -> Found:
    """Absent combinations become NaN. The labels are sorted, so the rows' order does not matter."""
    places = {name.casefold(): at for at, name in enumerate(request.modes or ())}
    modes = sorted(modes, key=lambda mode: places.get(mode.name.casefold(), len(places)))
    names, shape = [mode.name for mode in modes], [len(mode.levels) for mode in modes]
    check_table(names, shape, int(np.isfinite(values).sum()))
    labels: Labels = {}
    descriptions: Labels = {}
    spellings, indices = {}, []
    for at, mode in enumerate(modes):
        ticks, order = levels_of(respelt(mode.levels, usage), request.tell)
        labels[mode.name] = (at, ticks[order], {})
        for name, texts in mode.descriptions.items():
            descriptions[name] = (at, typed(respelt(texts, usage))[order], {})
        if ticks.dtype.kind == "M":
            spellings[at] = np.array(mode.levels)[order]
        indices.append(np.argsort(order)[mode.codes])
    tensor = np.full(shape, np.nan)
    tensor[tuple(indices)] = values
    return Found(tensor, tuple(names), labels, descriptions, spellings)


def doubt_intruders(mode: Mode, tell: Tell) -> None:
    """People add totals and remarks to a sheet's edges, where they look like one more level."""
    words = [level for level in mode.levels if not NUMBER.fullmatch(level)]
    is_outnumbered = 0 < 4 * len(words) <= len(mode.levels)
    if odd := words if is_outnumbered else list(filter(is_summary, words)):
        tell(f"{odd[0]!r} is read as a label of {mode.name!r}; delete it if it is only a summary")
