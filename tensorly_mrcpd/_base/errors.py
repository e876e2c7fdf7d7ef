"""Errors that the package itself acts on."""

from __future__ import annotations


class Unsupported(TypeError, ValueError):
    """A call that is sound, and that TensorLy's own solvers may be able to serve."""


class NothingObserved(ValueError):
    """A mask hides every entry."""
