"""Match matrices without labels by their rows' places, so that an empty row shifts no other."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from ...found import Refusal
from .edges import Matrices
from .matrix import Matrix


def by_position(
    matrices: Matrices, side: str, tell: Callable[[str], None]
) -> tuple[int, list[np.ndarray]]:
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
        raise Refusal(
            f"has {len(first.values)} {side}s in {model!r}, but {len(one.values)} in {name!r}, and "
            "no labels to match them by"
            + "; is it transposed?"
            * _is_turned(one.values, first.values)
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


def _is_turned(one: np.ndarray, other: np.ndarray) -> bool:
    return one.shape == other.shape[::-1]
