"""Take a table, or one sample's matrix, from a DataFrame that the user has read."""

import contextlib
from typing import Any

import numpy as np

from ..._data.inputs.matching import are_row_numbers
from ..found import Found, Refusal, Request
from .cells import as_text, tidied
from .columns import Table, as_table
from .header_modes import Header
from .matrices.matrix import Matrix, unread
from .numbers import cells_of, without_missing
from .tables import tensor_of_table


def tensor_of_frame(frame: Any, request: Request) -> Found:
    """An index of whole numbers without a name counts only if the table needs it."""
    frame = frame.to_frame(frame.name or "value") if frame.ndim == 1 else frame
    if frame.empty:
        raise Refusal("is empty")
    levels = list(map(frame.index.get_level_values, range(frame.index.nlevels)))
    if levels[-1].name is not None or levels[-1].dtype.kind not in "iu":
        return tensor_of_table(_table(frame, levels, request), request)
    try:
        return tensor_of_table(_table(frame, levels[:-1], request), request)
    except Refusal:
        with contextlib.suppress(Refusal):
            return tensor_of_table(_table(frame, levels, request), request)
        raise


def _table(frame: Any, levels: list[Any], request: Request) -> Table:
    def texts(values: Any) -> list[str]:
        return _texts(values, request)

    head = frame.columns
    own = list(zip(*(texts(head.get_level_values(at)) for at in range(head.nlevels)), strict=True))
    parts = [(name,) for name in texts([level.name for level in levels])] + own
    columns = [*map(texts, levels), *(texts(column) for _, column in frame.items())]
    if head.nlevels == 1:
        header = Header([name for (name,) in parts], [], texts(head.names))
    else:
        # reset_index leaves the names of the labels in one level, and the others empty.
        order = sorted(range(len(parts)), key=lambda at: len(parts[at]) > 1 and all(parts[at]))
        values = [one for one in own if all(one)]
        labels = ["".join(parts[at]) for at in order[: len(parts) - len(values)]]
        header, columns = Header(labels, values, texts(head.names)), [columns[at] for at in order]
    return as_table(header, columns, np.arange(len(frame)) + 1, separator="")


def _texts(values: Any, request: Request) -> list[str]:
    items = values if isinstance(values, list) else values.tolist()
    return tidied([as_text(one, request.decimal) for one in items])


def matrix_of(result: Any, place: str, request: Request) -> Matrix:
    """What the user's reader has made of a file, with the labels that it has and no others."""
    import pandas

    if np.ndim(result) != 2:
        raise Refusal(
            f"needs a DataFrame or an array of two modes from `reader`, but got a "
            f"{type(result).__name__} of shape {np.shape(result)}"
        )
    frame = result.to_pandas() if hasattr(result, "to_pandas") else pandas.DataFrame(result)
    if frame.empty:
        raise Refusal("got an empty matrix from `reader`")
    rows, columns = (
        None if are_row_numbers(axis) else _texts(axis.to_flat_index(), request)
        for axis in frame.axes
    )
    corner = "\\".join(_texts([axis.name for axis in frame.axes], request))
    if all(dtype.kind in "biuf" for dtype in frame.dtypes):
        values = without_missing(frame.to_numpy(float, na_value=np.nan), request.missing)
        return Matrix(values, rows, columns, corner)
    texts, width = _texts(frame.to_numpy().ravel(), request), frame.shape[1]
    cells = cells_of(texts, request.missing, lambda at: f"row {at // width + 1} ({place})")
    return Matrix(unread(frame.shape), rows, columns, corner, cells)
