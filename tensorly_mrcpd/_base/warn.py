"""Warnings that point at the user's own line."""

from __future__ import annotations

import inspect
import warnings

_LIBRARIES = ("tensorly_mrcpd.", "tensorly.")


def warn(message: str) -> None:
    level, frame = 1, inspect.currentframe()
    while frame is not None and frame.f_globals.get("__name__", "").startswith(_LIBRARIES):
        level, frame = level + 1, frame.f_back
    warnings.warn(message, UserWarning, stacklevel=level)
