"""CuPy. It computes on the current device, wherever the operands lie."""

import contextlib
import sys
from typing import Any

from .interface import Backend, Tensor


class CuPy(Backend):
    def device_of(self, tensor: Tensor) -> Any:
        return tensor.device

    def device_named(self, name: str) -> Any:
        kind, _, number = name.partition(":")
        if kind not in ("cuda", "gpu"):
            raise ValueError("its devices are named cuda, cuda:1 and so on")
        return type(self.default_device())(int(number or 0))

    def description(self, device: Any) -> str:
        return f"CuPy {getattr(sys.modules.get('cupy'), '__version__', '')} on {device}"

    def computing_on(self, device: Any) -> contextlib.AbstractContextManager[Any]:
        # A device object remembers only one predecessor, so each nested use needs its own.
        fresh: contextlib.AbstractContextManager[Any] = type(device)(device.id)
        return fresh
