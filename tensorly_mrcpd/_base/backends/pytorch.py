"""PyTorch. Apple's MPS devices have no double precision and few factorisations."""

import contextlib
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import numpy as np
import torch
from torch.autograd import forward_ad

from ..errors import warn
from ..overrides import Override
from .interface import Backend, Tensor

_FITTED = "tensorly_mrcpd"


def _forbid_tf32(undo: contextlib.ExitStack) -> None:
    """Since release 2.9 there is also a setting for each library, and both kinds must agree."""
    libraries: Any = torch.backends.cuda.matmul, getattr(torch.backends.mkldnn, "matmul", None)
    own = [(one, one.fp32_precision) for one in libraries if hasattr(one, "fp32_precision")]
    try:
        general = torch.get_float32_matmul_precision()
    except RuntimeError:
        general = "highest"
    if {general, *(value for _, value in own)} - {"highest", "ieee", "none"}:
        for library, value in own:
            undo.callback(setattr, library, "fp32_precision", value)
        undo.callback(torch.set_float32_matmul_precision, general)
        torch.set_float32_matmul_precision("highest")


_WITHOUT_TF32 = Override(_forbid_tf32)


class PyTorch(Backend):
    def device_of(self, tensor: Tensor) -> Any:
        return tensor.device

    def default_device(self) -> Any:
        return torch.empty(0).device

    def device_named(self, name: str) -> Any:
        return torch.empty(0, device=name).device

    def description(self, device: Any) -> str:
        model = f" ({torch.cuda.get_device_name(device)})" if device.type == "cuda" else ""
        return f"PyTorch {torch.__version__} on {device}{model}"

    def shares_host_memory(self, device: Any) -> bool:
        return bool(device.type == "cpu")

    def has_double_precision(self, device: Any) -> bool:
        return bool(device.type != "mps")

    @contextlib.contextmanager
    def computing_on(self, device: Any) -> Iterator[None]:
        # Autocast would multiply with as few as eight bits, and TF32 with ten.
        kind = device.type if device.type in ("cuda", "mps", "xpu") else "cpu"
        with _WITHOUT_TF32.held(), torch.autocast(kind, enabled=False):
            yield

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

    def has_tangent(self, value: Any) -> bool:
        if not isinstance(value, torch.Tensor):
            return False
        is_recorded = value.requires_grad and torch.is_grad_enabled()
        is_dual = not self.is_traced(value) and forward_ad.unpack_dual(value).tangent is not None
        return is_recorded or is_dual or self.is_traced(value)

    def mark_as_fitted(self, tensor: Tensor) -> None:
        if tensor.grad_fn is not None:
            tensor.grad_fn.metadata[_FITTED] = True

    def stems_from_a_fit(self, value: Any) -> bool:
        nodes: list[Any] = [getattr(value, "grad_fn", None)]
        seen = {None}
        while nodes:
            if (node := nodes.pop()) not in seen:
                if _FITTED in node.metadata:
                    return True
                seen.add(node)
                nodes += [earlier for earlier, _ in node.next_functions]
        return False

    def is_traced(self, value: Any) -> bool:
        is_wrapped = torch._C._functorch.is_functorch_wrapped_tensor
        return isinstance(value, torch.Tensor) and is_wrapped(value)

    def through_symmetric(self, apply: Callable[[np.ndarray], np.ndarray], zero: Tensor) -> Tensor:
        return _Symmetric.apply(zero, apply)

    def singular_matrix_errors(self) -> tuple[type[Exception], ...]:
        return (torch.linalg.LinAlgError,)


class _Symmetric(torch.autograd.Function):  # type: ignore[misc]
    @staticmethod
    def forward(context: Any, zero: Tensor, apply: Callable[[np.ndarray], np.ndarray]) -> Tensor:
        context.linear_map = apply
        return zero.clone()

    @staticmethod
    def jvp(context: Any, tangent: Tensor, _: None = None) -> Tensor:
        functorch = torch._C._functorch
        if functorch.is_legacy_batchedtensor(tangent) or functorch.is_batchedtensor(tangent):
            return _by_matrix(context.linear_map, tangent)
        return torch.from_numpy(context.linear_map(tangent.numpy(force=True))).to(tangent)

    @staticmethod
    def backward(context: Any, gradient: Tensor) -> tuple[Tensor, None]:
        if torch.is_grad_enabled():
            warn("The gradient of a fit is exact, but it cannot be differentiated again.")
        return _Symmetric.jvp(context, gradient), None


def _by_matrix(apply: Callable[[np.ndarray], np.ndarray], batched: Tensor) -> Tensor:
    """A vectorised derivative cannot leave PyTorch, so the map comes to it, a column at a time."""

    def applied(part: Tensor, unit: complex) -> Tensor:
        units = unit * np.eye(part.numel())
        matrix = np.array([apply(one.reshape(part.shape)).ravel() for one in units])
        return part.reshape(-1).to(batched.dtype) @ torch.from_numpy(matrix).to(batched)

    # The map is linear over the reals only.
    if batched.is_complex():
        return (applied(batched.real, 1 + 0j) + applied(batched.imag, 1j)).reshape(batched.shape)
    return applied(batched, 1).reshape(batched.shape)
