"""Keep pickles loadable, wherever in the package their classes come to live.

A pickle names each class and function by its module. New ones name the package itself. Those of
release 0.1.0 name private modules that are gone, so small modules answer to those names.
"""

import sys
from collections.abc import Iterable
from types import ModuleType
from typing import Any

from ._base.monitor import Stage
from ._solvers.constraints import SoftThreshold

_PACKAGE = "tensorly_mrcpd"
_MODULES_OF_0_1_0 = (
    "_constraints", "_estimator", "_modes", "_monitor", "_mrcpd", "_one_factor",
    "_plan", "_plugin", "_projection", "_rank", "_report", "_sweep",
)  # fmt: skip
_PRIVATE_CLASSES_OF_0_1_0 = {"Stage": Stage, "_SoftThreshold": SoftThreshold}


def publish(public: Iterable[Any]) -> None:
    """Make the package the home of these objects, and keep their old addresses."""
    by_name: dict[str, Any] = dict(_PRIVATE_CLASSES_OF_0_1_0)
    for item in public:
        item.__module__ = _PACKAGE
        by_name[item.__name__] = item
    for name in _MODULES_OF_0_1_0:
        module = sys.modules[f"{_PACKAGE}.{name}"] = ModuleType(f"{_PACKAGE}.{name}")
        vars(module).update(by_name)
