"""Arguments that are being differentiated, but to which no gradient of ours flows."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

from tensorly.cp_tensor import CPTensor

from .._base.backends import active_backend
from .._base.errors import Unsupported
from .._base.warn import warn


def warn_of_dropped(arguments: Mapping[str, Any]) -> None:
    for name in _differentiated(arguments):
        warn(f"No gradient flows to {name}.")


def refuse_dropped(arguments: Mapping[str, Any]) -> None:
    """For a call that TensorLy can serve instead."""
    for name in _differentiated(arguments):
        raise Unsupported(f"No gradient flows to {name}.")


def _differentiated(arguments: Mapping[str, Any]) -> list[str]:
    backend = active_backend()

    def has_tangent(value: Any, depth: int = 0) -> bool:
        value = list(value.values()) if isinstance(value, dict) else value
        if isinstance(value, tuple | list | CPTensor):
            # Deeper lie only the numbers of a nested list.
            return depth < 2 and any(has_tangent(item, depth + 1) for item in value)
        return backend.has_tangent(value)

    return [name for name, value in arguments.items() if name != "tensor" and has_tangent(value)]
