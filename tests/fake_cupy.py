"""TensorLy's own CuPy backend, run on a stand-in for CuPy that needs no GPU.

The backend offers only what TensorLy registers for CuPy. Its arrays follow CuPy's rules:
they never turn into NumPy arrays implicitly, they do not mix with NumPy arrays, and a
singular solve gives NaN. There are two devices, and only the current one computes. Every
operation is recorded, and so is every transfer to the host, which is a synchronisation.
"""

import dataclasses
import functools
import importlib.util
import sys
import types
from unittest import mock

import numpy as np
from tensorly.backend.core import Backend

transfers = []
operations = []

_ATTRIBUTES = {"shape", "ndim", "dtype", "size", "strides", "real", "imag", "T"}
_METHODS = {"reshape", "swapaxes", "astype", "copy", "sum", "conj", "item"}
_OPERATORS = ["add", "sub", "mul", "truediv", "pow", "matmul", "and", "or"]
_IN_PLACE_AND_REFLECTED = [prefix + name for name in _OPERATORS for prefix in ("", "r", "i")]


@dataclasses.dataclass(frozen=True)
class Device:
    id: int

    def __enter__(self):
        _current.append(self)

    def __exit__(self, *_):
        _current.pop()


_current = [Device(0)]


class DeviceArray:
    __array_ufunc__ = None

    def __init__(self, data, device=None):
        self._data, self.device = data, device or _current[-1]

    def __array__(self, *args, **kwargs):
        raise TypeError("Implicit conversion to a NumPy array is not allowed.")

    def __getattr__(self, name):
        if name in _ATTRIBUTES:
            value = getattr(self._data, name)
            return DeviceArray(value, self.device) if isinstance(value, np.ndarray) else value
        if name in _METHODS:
            return functools.partial(_on_device(getattr(np.ndarray, name)), self)
        raise AttributeError(name)

    def __len__(self):
        return len(self._data)

    def __bool__(self):
        return bool(_to_host(self))

    def __float__(self):
        return float(_to_host(self))

    def __getitem__(self, index):
        operations.append("getitem")
        return DeviceArray(np.asarray(self._data[_unwrapped(index, True)]), self.device)

    def __setitem__(self, index, value):
        operations.append("setitem")
        _unwrapped(self)[_unwrapped(index, host_allowed=True)] = _unwrapped(value)


def _wrapped(value):
    if isinstance(value, tuple):
        return tuple(map(_wrapped, value))
    return DeviceArray(np.asarray(value)) if isinstance(value, np.ndarray | np.generic) else value


def _unwrapped(value, host_allowed=False):
    if isinstance(value, tuple | list):
        return type(value)(_unwrapped(item, host_allowed) for item in value)
    if isinstance(value, np.ndarray) and not host_allowed:
        raise TypeError("Unsupported type numpy.ndarray")
    if not isinstance(value, DeviceArray):
        return value
    if value.device != _current[-1]:
        raise ValueError(f"The array is on {value.device}, but {_current[-1]} is current.")
    return value._data


def _on_device(function):
    def call(*args, **kwargs):
        operations.append(function.__name__)
        options = {name: _unwrapped(value) for name, value in kwargs.items()}
        with np.errstate(all="ignore"):
            return _wrapped(function(*_unwrapped(args), **options))

    return call


for _name in [*_IN_PLACE_AND_REFLECTED, "lt", "le", "gt", "ge", "eq", "ne", "neg", "invert", "abs"]:
    setattr(DeviceArray, f"__{_name}__", _on_device(getattr(np.ndarray, f"__{_name}__")))


def _to_host(array):
    transfers.append(array.shape)
    return array._data.copy()


def _array(data, dtype=None):
    """The one way to copy to the current device, from the host or from the other device."""
    operations.append("array")
    return DeviceArray(np.array(_entries(data), dtype))


def _entries(data):
    if isinstance(data, list):
        return list(map(_entries, data))
    return data._data if isinstance(data, DeviceArray) else data


def _solve(matrix, target):
    try:
        return np.linalg.solve(matrix, target)
    except np.linalg.LinAlgError:
        return np.full_like(target, np.nan)


def _numpy_name(name):
    value = getattr(np, name)
    return _on_device(value) if callable(value) and not isinstance(value, type) else value


def _module():
    cupy = types.ModuleType("cupy")
    cupy.__getattr__ = _numpy_name
    cupy.ndarray, cupy.asnumpy = DeviceArray, _to_host
    cupy.array = _array
    routines = {name: getattr(np.linalg, name) for name in ("svd", "qr", "eigh", "lstsq")}
    routines["solve"] = _solve
    cupy.linalg = types.SimpleNamespace(**{n: _on_device(f) for n, f in routines.items()})
    return cupy


@functools.cache
def backend():
    """Load a private copy of the backend, leaving a real CuPy undisturbed."""
    extras = {name: mock.Mock() for name in ("cupyx", "cupyx.scipy", "cupyx.scipy.special")}
    spec = importlib.util.find_spec("tensorly.backend.cupy_backend")
    module = importlib.util.module_from_spec(spec)
    with (
        mock.patch.dict(sys.modules, cupy=_module(), **extras),
        mock.patch.dict(Backend._available_backends),
    ):
        spec.loader.exec_module(module)
    # Like later releases, keep the type of the data: TensorLy 0.9 would make it float32.
    module.CupyBackend.tensor.__defaults__ = (None,)
    return module.CupyBackend()
