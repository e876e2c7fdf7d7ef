"""Tell the samples' matrices from what lies beside them, in a folder or a workbook."""

from collections.abc import Iterable, Mapping
from dataclasses import replace
from typing import TypeAlias

from ...found import Found, Refusal, Request, listed, refusals_ending, tell_first
from ..cells import Grid, Rows, extent
from .matrix import Matrix, holds_numbers, matrix_in
from .stack import stacked

Part: TypeAlias = Grid | Matrix | None
NamedPart: TypeAlias = tuple[str, Part]

_WAYS_ON = {
    "file": ". To leave out a file, give a pattern or a list of paths; to read the files in your "
    "own way, give read_tensor a `reader`",
    "sheet": ". Or read the sheets with pandas, and give read_tensor one DataFrame",
}


def stack_of(
    parts: Iterable[NamedPart], samples: Mapping[str, str], kind: str, request: Request
) -> tuple[Found, list[str]]:
    """With the parts that were left out. ``samples`` gives the sample that each part stands for."""
    matrices, lists, others = dict[str, Matrix](), dict[str, Grid](), list[str]()
    notes, names = list[str](), {*samples, *samples.values()}

    def add(name: str, part: Grid | Matrix) -> None:
        if samples[name] in matrices:
            raise Refusal(f"has two {kind}s for the sample {samples[name]!r}; remove one")
        if isinstance(part, Grid):
            place = f"{kind} {name!r}"
            with refusals_ending(f" ({place}){_WAYS_ON[kind]}"):
                part = matrix_in(part, place, request.noting(notes, place))
        matrices[samples[name]] = part

    for name, part in parts:
        if isinstance(part, Grid) and _lists_samples(part, samples[name], names, len(samples)):
            lists[name] = part
        elif part is None or (isinstance(part, Grid) and not holds_numbers(part, request.missing)):
            others.append(name)
        else:
            add(name, part)
    for name in [name for name, grid in lists.items() if _has_rows_of(grid, matrices)]:
        add(name, lists.pop(name))
    if len(matrices) < 2:
        raise Refusal(
            f"has fewer than two {kind}s with a matrix of numbers in three or more columns"
            + f"; {listed(others, 4)} hold none{_WAYS_ON[kind]}" * bool(others)
        )
    tell_first(notes, request.tell)
    descriptions: dict[str, list[str]] = {}
    for name, grid in lists.items():
        descriptions |= _descriptions(name, grid, samples, list(matrices), request)
    remarks = {"described by": list(lists), "without": others}
    origin = f"a matrix in each of {len(matrices)} {kind}s" + "".join(
        f", {remark} {listed(which)}" for remark, which in remarks.items() if which
    )
    if n_skipped := sum(one.n_skipped for one in matrices.values()):
        origin += f", without {n_skipped} lines above or below the matrices"
    found = stacked(matrices, descriptions, request, _WAYS_ON[kind])
    return replace(found, origin=origin), others


def _lists_samples(grid: Grid, sample: str, names: set[str], n_files: int) -> bool:
    """Whether its first column names the samples, as a table of their diagnoses does.

    The rows of a matrix may be named or numbered as the samples are, but so is the matrix itself.
    """
    firsts = [row[0] for _, row in grid.rows]
    is_sample = (sample in firsts or sample.isdigit()) and holds_numbers(grid, ())
    n_listed = sum(first in names for first in firsts)
    return (2 * n_listed > len(firsts) or n_listed >= max(n_files - 1, 2)) and not is_sample


def _has_rows_of(grid: Grid, matrices: Mapping[str, Matrix]) -> bool:
    rows = next((one.rows for one in matrices.values()), None)
    return bool(rows and holds_numbers(grid, ()) and {row[0] for _, row in grid.rows} >= set(rows))


def _below_header(rows: Rows, known: set[str]) -> int:
    """Zero if there is none. Samples that were not chosen may come first."""
    first = start = next((at for at, (_, row) in enumerate(rows) if row[0] in known), 0)
    width = extent(rows[first - 1][1])
    while start > 1 and rows[start - 2][0] + 1 == rows[start - 1][0]:
        if extent(rows[start - 2][1]) < width:
            break
        start -= 1
    return start


def _descriptions(
    name: str, grid: Grid, samples: Mapping[str, str], wanted: list[str], request: Request
) -> dict[str, list[str]]:
    rows, known = [row for _, row in grid.rows], {*samples, *wanted}
    first = _below_header(grid.rows, known)
    by_sample = {samples.get(row[0], row[0]): row for row in rows[first:]}
    if not first or len(by_sample) < len(rows) - first:
        request.tell(
            f"{name!r} lists the samples, but is left out: it needs a header, and each of them once"
        )
        return {}
    return {
        column: ["".join(by_sample.get(sample, [])[at : at + 1]) for sample in wanted]
        for at, column in enumerate(rows[first - 1])
        if at and column
    }
