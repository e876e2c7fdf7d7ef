"""Read a workbook: the one table in it, or else the stack of the matrices in its sheets."""

from __future__ import annotations

import contextlib
from dataclasses import replace
from typing import NamedTuple

from ..found import Contents, Found, Refusal, Request, listed, plainest
from .cells import Grid, is_table
from .matrices.matrix import holds_numbers
from .matrices.samples import stack_of
from .tables import tensor_of
from .workbook import grids_in


class _Attempt(NamedTuple):
    result: Found | Refusal
    notes: list[str]


def contents(request: Request, _: contextlib.ExitStack) -> Contents:
    """``--variable`` names a sheet."""
    grids = grids_in(request)
    attempts = {name: _attempt(name, grid, request) for name, grid in grids.items()}
    tables = {k: one.result for k, one in attempts.items() if isinstance(one.result, Found)}
    n_matrices = sum(
        holds_numbers(grids[name], request.missing) for name in grids if name not in tables
    )
    if n_matrices > max(len(tables), 1):
        try:
            return {"": _stack(grids, request)}
        except Refusal:
            if not tables and not _holds_faulty_tables(grids):
                raise
    if not tables:
        largest = max(grids, key=lambda name: len(grids[name].rows))
        raise Refusal(f"{attempts[largest].result} (sheet {largest!r})")
    if (chosen := plainest(tables)) is None:
        return dict(tables)
    _doubt_hidden({chosen: grids[chosen]} if len(grids) > 1 else {}, request)
    for note in (*attempts[chosen].notes, *_passed_over(chosen, attempts, grids)):
        request.tell(note)
    return {request.variable or "": tables[chosen]}


def _attempt(name: str, grid: Grid, request: Request) -> _Attempt:
    notes: list[str] = []
    try:
        found = tensor_of(grid, request._replace(tell=notes.append))
    except Refusal as refusal:
        return _Attempt(refusal, notes)
    origin = f"sheet {name!r}, {found.origin}"
    return _Attempt(replace(found, name=found.name or name, origin=origin), notes)


def _passed_over(chosen: str, attempts: dict[str, _Attempt], grids: dict[str, Grid]) -> list[str]:
    """A sheet that has as many columns as the chosen one, or as many rows, may be the one meant."""

    def is_rival(name: str) -> bool:
        rows, chosen_rows = grids[name].rows, grids[chosen].rows
        is_large = 2 * len(rows) > len(chosen_rows) or holds_numbers(grids[name], ())
        return is_table(grids[name]) and (is_large or len(rows[-1][1]) == len(chosen_rows[-1][1]))

    return [
        f"sheet {chosen!r} is read, and not sheet {name!r}, which "
        + (str(result) if isinstance(result, Refusal) else "is a wide table")
        + ". Choose one with --variable"
        for name, (result, _) in attempts.items()
        if name != chosen and is_rival(name)
    ]


def _holds_faulty_tables(grids: dict[str, Grid]) -> bool:
    """A table repeats the labels in its first column, and a matrix does not."""
    largest = max(grids.values(), key=lambda grid: len(grid.rows)).rows
    return 2 * len({row[0] for _, row in largest}) <= len(largest) + 1


def _stack(grids: dict[str, Grid], request: Request) -> Found:
    found, others = stack_of(grids.items(), {name: name for name in grids}, "sheet", request)
    if tables := [name for name in others if is_table(grids[name])]:
        request.tell(
            f"these sheets are left out, as they hold more words than numbers: {listed(tables)}"
        )
    _doubt_hidden({name: grid for name, grid in grids.items() if name not in others}, request)
    return found


def _doubt_hidden(used: dict[str, Grid], request: Request) -> None:
    if hidden := [name for name, grid in used.items() if grid.is_hidden]:
        request.tell(f"these sheets are read, though they are hidden: {listed(hidden)}")
