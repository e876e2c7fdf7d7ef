"""Fast CP decomposition by mode reduction, as a TensorLy plugin.

Importing this package changes nothing in TensorLy; `use_mrcpd` does.
"""

import importlib
from types import ModuleType

from . import diagnostics
from ._constraints import soft_threshold
from ._estimator import MRCPD
from ._modes import mode_reduce, mode_restore
from ._mrcpd import mrcpd
from ._one_factor import cp_smbss, extract_factor
from ._plan import plan_reduction
from ._plugin import use_default_parafac, use_mrcpd
from ._projection import khatri_rao_projection
from ._rank import estimate_rank
from ._sweep import sweep_ranks

__version__ = "0.1.0"

__all__ = [
    "MRCPD",
    "cp_smbss",
    "diagnostics",
    "estimate_rank",
    "extract_factor",
    "khatri_rao_projection",
    "mode_reduce",
    "mode_restore",
    "mrcpd",
    "plan_reduction",
    "soft_threshold",
    "sweep_ranks",
    "use_default_parafac",
    "use_mrcpd",
]


def __getattr__(name: str) -> ModuleType:
    # `plot` needs matplotlib, an extra, so it loads on first use.
    if name == "plot":
        return importlib.import_module(".plot", __name__)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
