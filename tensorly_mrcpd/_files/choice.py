"""Choose the tensor among the arrays of a file."""

from __future__ import annotations

import math
from dataclasses import replace

from .._base.display import shape_text
from .found import Contents, Found, Refusal, Spare, Unusable, is_numeric, plainest


def chosen(contents: Contents, variable: str | None, least_order: int = 3) -> Found:
    """The named array, or else the only one of that order or more."""
    if len(contents) == 1 and isinstance(only := contents.get(""), Found):
        if variable is not None:
            raise Refusal("holds one array with no name; drop --variable")
        return only
    numeric = {k: v for k, v in contents.items() if isinstance(v, Found) and is_numeric(v.values)}
    candidates = {k: one for k, one in numeric.items() if _order(one, least_order) >= least_order}
    name = plainest(candidates) if variable is None else variable.lstrip("/")
    wanted = contents.get(name or "")
    wanted = wanted.array if isinstance(wanted, Spare) else wanted
    if isinstance(wanted, Unusable):
        raise Refusal(f"has {name}, but that {wanted.cause}")
    if wanted and is_numeric(wanted.values):
        return wanted if wanted.name else _called(str(name), wanted)
    shown = candidates or {key: one for key, one in numeric.items() if _order(one, 2) == 2}
    problem = f"has {len(candidates) or 'no'} arrays of order {least_order} or more"
    problem = problem if variable is None else f"has no array of numbers named {variable!r}"
    causes = [f"; {k} {v.cause}" for k, v in contents.items() if isinstance(v, Unusable)]
    longest = max(numeric, key=lambda key: math.prod(numeric[key].shape), default=None)
    if longest and not shown and not causes:
        causes = [f"; the largest, {longest}, is flat, so reshape it to the sizes of its modes"]
    listing = ", ".join(f"{key} ({shape_text(one.shape)})" for key, one in shown.items())
    offer = f"; give one of these as --variable: {listing}" * bool(shown)
    raise Refusal(problem + "".join(causes) * (not candidates) + offer)


def _order(array: Found, least_order: int) -> int:
    """MATLAB's vectors have two modes, but are no matrices."""
    return sum(size > 1 or least_order > 2 for size in array.shape)


def _called(name: str, found: Found) -> Found:
    return replace(
        found, name=name, origin=", ".join(filter(None, [f"variable {name!r}", found.origin]))
    )
