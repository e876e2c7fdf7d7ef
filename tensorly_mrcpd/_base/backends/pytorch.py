"""PyTorch. Apple's MPS devices have no double precision and few factorisations."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import torch

from .interface import Backend, Tensor


class PyTorch(Backend):
    def device_of(self, tensor: Tensor) -> Any:
        return tensor.device

    def default_device(self) -> Any:
        return torch.empty(0).device

    def shares_host_memory(self, device: Any) -> bool:
        return bool(device.type == "cpu")

    def has_double_precision(self, device: Any) -> bool:
        return bool(device.type != "mps")

    def upload(self, host: np.ndarray, device: Any) -> Tensor:
        # PyTorch shares only writable memory, and takes no negative strides.
        can_share = host.flags.behaved and min(host.strides, default=0) >= 0
        return torch.from_numpy(host if can_share else host.copy()).to(device)

    def download(self, tensor: Tensor) -> np.ndarray:
        # Forcing resolves lazily conjugated and negated views.
        return np.asarray(tensor.numpy(force=True))

    def converted(self, tensor: Tensor, dtype: np.dtype[Any], device: Any) -> Tensor:
        return tensor.to(device, self._native(dtype))

    def factorized(self, routine: Callable[..., Any], matrix: Tensor) -> Sequence[Tensor]:
        if matrix.device.type != "mps":
            return tuple(routine(matrix))
        return [part.to(matrix.device) for part in routine(matrix.cpu())]

    def solve(self, matrices: Tensor, targets: Tensor) -> Tensor:
        return torch.linalg.solve_ex(matrices, targets).result

    def inverse(self, matrices: Tensor) -> Tensor:
        return torch.linalg.inv_ex(matrices).inverse

    def row_squares(self, matrix: Tensor) -> Tensor:
        return torch.linalg.vector_norm(matrix.detach(), dim=1) ** 2

    def singular_matrix_errors(self) -> tuple[type[Exception], ...]:
        return (torch.linalg.LinAlgError,)
