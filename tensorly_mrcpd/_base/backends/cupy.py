"""CuPy. It computes on the current device, wherever the operands lie."""

from __future__ import annotations

import contextlib
from typing import Any

from .interface import Backend, Tensor


class CuPy(Backend):
    def device_of(self, tensor: Tensor) -> Any:
        return tensor.device

    def computing_on(self, device: Any) -> contextlib.AbstractContextManager[Any]:
        # A device object remembers only one predecessor, so each nested use needs its own.
        fresh: contextlib.AbstractContextManager[Any] = type(device)(device.id)
        return fresh
