"""NumPy, which is also the host of every other backend."""

import math
from typing import Any

import numpy as np
from tensorly.backend.numpy_backend import NumpyBackend

from .interface import Backend, Tensor

_ROWS_JOINED = 16
# The checks in np.linalg.inv take longer than a small inversion: a tenth of a whole sweep.
_LAPACK = getattr(np.linalg, "_umath_linalg", np.linalg)


class NumPy(Backend):
    def __reduce__(self) -> str:
        """It is known by its identity, in another process too."""
        return "HOST"

    def upload(self, host: np.ndarray, device: Any) -> Tensor:
        return host

    def download(self, tensor: Tensor) -> np.ndarray:
        return np.asarray(tensor)

    def converted(self, tensor: Tensor, dtype: np.dtype[Any], device: Any) -> Tensor:
        return np.asarray(tensor, dtype)

    def inverse(self, matrices: Tensor) -> Tensor:
        return _LAPACK.inv(matrices)

    def solve(self, matrices: Tensor, targets: Tensor) -> Tensor:
        return _LAPACK.solve(matrices, targets)

    def eigh(self, matrix: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        values, vectors = getattr(_LAPACK, "eigh_lo", np.linalg.eigh)(matrix)
        return values, vectors

    def row_squares(self, matrix: Tensor) -> Tensor:
        if matrix.flags.c_contiguous and matrix.real.itemsize == 8:
            # Double precision can afford longer rows, which BLAS shares out among its threads.
            matrix = matrix.reshape((len(matrix) // math.gcd(len(matrix), _ROWS_JOINED), -1))
        return (matrix.conj()[:, None, :] @ matrix[:, :, None]).real


HOST = NumPy(NumpyBackend())
