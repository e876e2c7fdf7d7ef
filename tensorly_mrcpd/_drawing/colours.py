"""Colour the slices of a mode by one of its coordinates."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable
from matplotlib.colors import Normalize, to_rgba
from matplotlib.patches import Patch

from .._data import Labels

# Okabe and Ito's, which colour-blind readers can tell apart.
_DISTINCT = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#F0E442", "#000000")
_MAX_CLASSES = 20
_GAPS = ("", "nan", "NaT", "<NA>")
_UNKNOWN = to_rgba("0.75")


class Colouring(NamedTuple):
    name: str
    mode: int
    colours: np.ndarray
    """For each slice."""
    key: dict[str, Any] | ScalarMappable
    """The colour of each class, or a scale of colours."""

    def explain(self, axes: Sequence[Axes]) -> None:
        """``axes`` are those of the mode, from the top."""
        figure = axes[0].figure
        if isinstance(self.key, ScalarMappable):
            bar = figure.colorbar(self.key, ax=list(axes), location="top", aspect=30, shrink=0.8)
            bar.set_label(self.name, parse_math=False)
            return
        # Only a constrained layout can put a legend outside.
        has_room = "Constrained" in type(figure.figure.get_layout_engine()).__name__
        patches = [Patch(color=colour) for colour in self.key.values()]
        style: dict[str, Any] = {"ncols": min(len(self.key), 6), "frameon": False}
        where: Any = "outside upper center" if has_room else "upper center"
        legend = figure.legend(patches, list(self.key), loc=where, title=self.name, **style)
        for text in (legend.get_title(), *legend.get_texts()):
            text.set_parse_math(False)


def checked_colouring(name: Any, labels: Labels) -> Colouring:
    known = [key for key, (mode, _, _) in labels.items() if isinstance(mode, int)]
    alike = [key for key in known if key.casefold() == str(name).casefold()]
    if not isinstance(name, str) or (name not in known and len(alike) != 1):
        choice = f"those are: {', '.join(known)}" if known else "the tensor has none"
        raise ValueError(
            f"Cannot colour by {name!r}, which is no coordinate of one mode; {choice}."
        )
    name = name if name in known else alike[0]
    mode, values, _ = labels[name]
    is_known = np.array([one is not None and str(one) not in _GAPS for one in values])
    is_number = values.dtype.kind in "iuf"
    classes = np.unique(values[is_known]) if is_number else sorted(set(map(str, values[is_known])))
    colours = np.tile(_UNKNOWN, (len(values), 1))
    if is_number and len(classes) > len(_DISTINCT):
        scale = ScalarMappable(Normalize(float(classes[0]), float(classes[-1])), "viridis")
        colours[is_known] = scale.to_rgba(values[is_known])
        return Colouring(name, mode, colours, scale)
    if len(classes) > _MAX_CLASSES:
        raise ValueError(
            f"Cannot colour by {name!r}: it has {len(classes)} classes, and at most {_MAX_CLASSES} "
            "colours can be told apart."
        )
    palette = _DISTINCT if len(classes) <= len(_DISTINCT) else colormaps["tab20"](range(20))
    key = {str(one): to_rgba(colour) for one, colour in zip(classes, palette, strict=False)}
    colours[:] = [key.get(str(one), _UNKNOWN) for one in values]
    return Colouring(name, mode, colours, key | ({} if is_known.all() else {"unknown": _UNKNOWN}))
