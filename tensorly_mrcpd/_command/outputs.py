"""The files that the command saves."""

import importlib
import io
import warnings
from argparse import Namespace
from collections.abc import Iterator
from dataclasses import replace
from typing import Any, BinaryIO

from tensorly.cp_tensor import CPTensor

from .._analysis.fitted import Fitted
from .._api.estimator import MRCPD
from .._base import leverage, to_host
from .._files import results
from .._files.found import Found
from .._files.targets import Target
from .console import note


class Outputs:
    """Whatever can go wrong with them is found before the fit."""

    def __init__(self, arguments: Namespace) -> None:
        kinds = {
            "out": ("saved model", results.is_archive),
            "loadings": ("saved loadings", results.is_loadings),
            "plot": ("picture of ours", results.is_picture),
        }
        paths = {name: path for name in kinds if (path := getattr(arguments, name)) is not None}
        self._sources, self._color_by = arguments.tensor, arguments.color_by
        self._targets = {name: Target(f"--{name}", paths[name], *kinds[name]) for name in paths}
        for target in self._targets.values():
            target.check(self._sources)
        if len({path.resolve() for path in paths.values()}) < len(paths):
            raise ValueError("--out, --loadings and --plot each need a file of their own")
        if "loadings" in paths and paths["loadings"].suffix.lower() in (".xlsx", ".xls"):
            raise ValueError("--loadings writes CSV, which spreadsheets open; name a .csv file")
        if self._color_by is not None and "plot" not in paths:
            raise ValueError("--color-by colours the picture, so it needs --plot")
        if "plot" in paths:
            if paths["plot"].suffix.lower() not in results.METADATA:
                raise ValueError(f"--plot must end in one of {', '.join(results.METADATA)}")
            importlib.import_module("..plot", __package__)

    def check_colours(self, tensor: Found) -> None:
        if self._color_by is not None:
            from .._drawing.colours import checked_colouring

            checked_colouring(self._color_by, tensor.coordinates)

    def saved(self, estimator: MRCPD, tensor: Found, sample_mode: int | None) -> Iterator[str]:
        """Save each, and tell of it."""
        has_errors = sample_mode is not None and self._targets.keys() - {"out"}
        errors = _errors(estimator, sample_mode) if has_errors else None
        for name, target in self._targets.items():
            out = io.BytesIO()
            if name == "out":
                saved = ", ".join(results.save_archive(estimator.decomposition_, out))
            elif name == "loadings":
                saved = _save_loadings(estimator, tensor, errors, out)
            else:
                figure = _figure(estimator, tensor, errors, self._color_by)
                suffix = target.path.suffix.lower()
                figure.savefig(out, format=suffix[1:], dpi=200, metadata=results.METADATA[suffix])
                saved = "the picture"
            target.save(out.getvalue(), self._sources)
            yield f"Saved {saved} to {target.path}."


def _errors(estimator: MRCPD, sample_mode: int | None) -> CPTensor | None:
    """The report has said if the fit is unsettled, and a model is worth saving without errors."""
    try:
        with warnings.catch_warnings(action="ignore"):
            return estimator.standard_errors(sample_mode)
    except ValueError as error:
        note(f"there are no error bars. {str(error).partition(';')[0]}.")
        return None


def _save_loadings(estimator: MRCPD, tensor: Found, errors: CPTensor | None, out: BinaryIO) -> str:
    model, columns = estimator.decomposition_, dict[str, Any]()
    kinds = {"component": model} | ({} if errors is None else {"error": errors})
    for kind, parts in kinds.items():
        for at in range(model.rank):
            columns[f"{kind}_{at + 1}"] = [to_host(factor)[:, at] for factor in parts.factors]
    columns["leverage"] = [leverage(to_host(factor)) for factor in model.factors]
    columns["relative_residual"] = estimator._recalled(Fitted.relative_residuals)
    results.save_loadings(estimator.report_.plan._names, tensor.ticks_by_mode, columns, out)
    return "the loadings"


def _figure(estimator: MRCPD, tensor: Found, errors: CPTensor | None, color_by: str | None) -> Any:
    from matplotlib.figure import Figure

    from .. import plot
    from .._drawing.loadings import draw

    labelled = replace(tensor, labels=tensor.coordinates)
    # A figure of its own needs no display, and leaves pyplot as it was.
    axes = draw(plot._picture(estimator, labelled, errors, color_by), "auto", None, Figure)
    return axes[0, 0].figure
