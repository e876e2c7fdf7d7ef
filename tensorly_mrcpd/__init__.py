"""Fast CP decomposition by mode reduction, as a TensorLy plugin.

Importing this package changes nothing in TensorLy; `use_mrcpd` does.
"""

import importlib
from types import ModuleType

from . import _pickles, decomposition, diagnostics
from ._analysis.rank.sweep import RankSweep
from ._analysis.report.result import Report
from ._analysis.resampling.result import Resampling
from ._api.estimator import MRCPD
from ._api.merging import khatri_rao_projection, mode_reduce, mode_restore, plan_reduction
from ._api.mrcpd import mrcpd
from ._api.one_factor import cp_smbss, extract_factor
from ._api.ranks import estimate_rank, sweep_ranks
from ._base.errors import FitWarning
from ._files.labelled import read_tensor
from ._reduction.plan import Plan
from ._solvers.constraints import soft_threshold
from ._switch import use_default_parafac, use_mrcpd

__version__ = "0.5.0"

__all__ = [
    "MRCPD", "FitWarning", "Plan", "RankSweep", "Report", "Resampling", "cp_smbss", "decomposition",
    "diagnostics", "estimate_rank", "extract_factor", "khatri_rao_projection", "mode_reduce",
    "mode_restore", "mrcpd", "plan_reduction", "read_tensor", "soft_threshold", "sweep_ranks",
    "use_default_parafac", "use_mrcpd",
]  # fmt: skip

_pickles.publish(globals()[name] for name in __all__ if callable(globals()[name]))


def __getattr__(name: str) -> ModuleType:
    # `plot` needs matplotlib, an extra, and `fluorescence` the readers, so they load on first use.
    if name in ("fluorescence", "plot"):
        return importlib.import_module(f".{name}", __name__)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
