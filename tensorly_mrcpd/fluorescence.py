"""For excitation-emission matrices: cut their scatter, and export a model as the field does.

The data need modes named "emission" and "excitation", whose labels are wavelengths in nm.
"""

from __future__ import annotations

import datetime
import os
import re
from collections.abc import Sequence
from pathlib import Path
from typing import Any, NamedTuple, TypeAlias

import numpy as np

from . import __version__
from ._api.estimator import MRCPD
from ._base import to_host, warn
from ._data import Labels, labels_of, unused
from ._data.inputs.containers import mode_names_of
from ._files.targets import Target

__all__ = ["fmax", "scatter_mask", "write_openfluor"]

_Width: TypeAlias = float | tuple[float, float] | None

_NAMES = {
    "emission": re.compile(r"em(ission.*|ax|[\W_].*)?", re.IGNORECASE),
    "excitation": re.compile(r"ex(citation.*|ax|[\W_].*)?", re.IGNORECASE),
}
_WIDTHS, _WATER = (15, 15, 20, 15), 3400
_LEAST_NM, _MOST_NM = 150, 2000
_OPENFLUOR_START = ["#", "# Fluorescence Model", "#"]
_OPENFLUOR_KEYS = (
    "name", "creator", "email", "doi", "reference", "unit", "toolbox", "date", "fluorometer",
    "nSample", "constraints", "validation", "methods", "preprocess", "sources", "ecozones",
    "description",
)  # fmt: skip


class _Spectral(NamedTuple):
    mode: int
    nm: np.ndarray


def scatter_mask(
    data: Any,
    *,
    rayleigh: _Width = _WIDTHS[0],
    raman: _Width = _WIDTHS[1],
    second_rayleigh: _Width = _WIDTHS[2],
    second_raman: _Width = _WIDTHS[3],
    below: bool = False,
    raman_shift: float = _WATER,
) -> Any:
    """Mark the entries that lie clear of both orders of Rayleigh and Raman scatter.

    Parameters
    ----------
    data : xarray.DataArray
    rayleigh, raman, second_rayleigh, second_raman : float, pair of floats, or None
        How much emission to cut on each side of that band, in nm. A pair gives the shorter side and
        then the longer one. None or 0 leaves the band in.
    below : bool
        Also cut all emission below the excitation, where nothing can fluoresce.
    raman_shift : float
        That of the solvent, in cm⁻¹. The default is water's.

    Returns
    -------
    xarray.DataArray of bool
        True where an entry is kept, over emission and excitation. Pass it as a fit's ``mask``, or
        fit ``data.where(keep)`` with ``mask="finite"`` if the data have gaps of their own.

    Examples
    --------
    >>> import xarray as xr
    >>> from tensorly_mrcpd.fluorescence import scatter_mask
    >>> data = xr.DataArray([[1]] * 4, {"emission": [300, 335, 420, 600], "excitation": [300]})
    >>> scatter_mask(data).values.ravel().tolist()
    [False, False, True, False]
    """
    names = mode_names_of(data) or ()
    emission, excitation = _spectral_modes(names, labels_of(data))
    import xarray

    widths = rayleigh, raman, second_rayleigh, second_raman
    is_kept = ~_near_scatter(emission.nm, excitation.nm, widths, raman_shift)
    is_kept &= emission.nm[:, None] >= excitation.nm * bool(below)
    if not is_kept.any():
        raise ValueError("These widths cut every entry; choose narrower ones.")
    axes = {names[one.mode]: data[names[one.mode]].variable for one in (emission, excitation)}
    keep = xarray.DataArray(is_kept, axes, list(axes), "kept")
    return keep if emission.mode < excitation.mode else keep.T


def _near_scatter(
    emission: np.ndarray, excitation: np.ndarray, widths: Sequence[_Width], shift: float = _WATER
) -> np.ndarray:
    if not 0 < shift < 1e7 / excitation.max():
        raise ValueError(f"raman_shift must be in cm⁻¹, as water's 3400 is, but got {shift!r}.")
    if excitation.min() > emission.min() and excitation.max() > emission.max():
        warn("The excitation lies above the emission; are the names of the two modes swapped?")
    raman = 1 / (1 / excitation - shift / 1e7)
    is_near = np.zeros((len(emission), len(excitation)), bool)
    for centre, width in zip((excitation, raman, 2 * excitation, 2 * raman), widths, strict=True):
        shorter, longer = _checked_width(width)
        offsets = emission[:, None] - centre
        is_near |= (-shorter <= offsets) & (offsets <= longer) & (shorter + longer > 0)
    return is_near


def _checked_width(width: _Width) -> np.ndarray:
    sides = np.ravel(0 if width is None else width)
    if sides.dtype.kind not in "iuf" or len(sides) not in (1, 2) or not (sides >= 0).all():
        raise ValueError(f"A width must be in nm, 0 or more, or a pair of those; got {width!r}.")
    return np.resize(sides, 2).astype(float)


def _spectral_modes(names: Sequence[str] | None, labels: Labels) -> list[_Spectral]:
    found = []
    for kind, pattern in _NAMES.items():
        matches = [name for name in names or () if pattern.fullmatch(name)]
        if not names or len(matches) != 1:
            raise ValueError(
                f"This needs one mode named {kind!r}, with its wavelengths in nm, but the modes "
                f"{f'are {tuple(names)}' if names else 'have no names'}; name them as you read the "
                "data, with modes sample,emission,excitation."
            )
        found.append(_Spectral(names.index(matches[0]), _wavelengths(matches[0], labels)))
    return found


def _wavelengths(name: str, labels: Labels) -> np.ndarray:
    _, ticks, attributes = labels.get(name, (None, np.zeros(0), {}))
    unit = str(attributes.get("units", "nm"))
    # A header is text, and may carry its unit.
    texts = [re.fullmatch(r"(\d+\.?\d*) ?(nm)?", str(tick)) for tick in ticks]
    nm = np.array([float(text[1]) if text else np.nan for text in texts])
    is_plausible = len(nm) and ((nm >= _LEAST_NM) & (nm <= _MOST_NM)).all()
    if not (is_plausible and re.fullmatch(r"nm|nanomet(er|re)s?", unit, re.IGNORECASE)):
        has = f"runs from {ticks[0]} to {ticks[-1]}" if len(ticks) else "has no labels"
        raise ValueError(
            f"The mode {name!r} must be labelled with wavelengths in nanometres (nm), from "
            f"{_LEAST_NM} to {_MOST_NM}, but it {has}{f' in {unit}' * (unit != 'nm')}."
        )
    return nm


def fmax(estimator: MRCPD) -> Any:
    """Each component's fluorescence at its peak, in each sample, in the data's units.

    That is its score times the maxima of its two spectra. Unlike a score, it does not depend on how
    the loadings are scaled. Wavelengths that the report calls undetermined hold no peak.

    Parameters
    ----------
    estimator : MRCPD, fitted to an xarray

    Returns
    -------
    xarray.DataArray
        Over the samples, any further modes, and ``component``. An undetermined sample has NaN.

    Examples
    --------
    >>> import xarray as xr
    >>> from tensorly_mrcpd import MRCPD, fluorescence
    >>> dye = xr.DataArray([[5, 4], [10, 8]], {"emission": [400, 420], "excitation": [300, 320]})
    >>> fluorescence.fmax(MRCPD(1).fit(xr.concat([dye, 3 * dye], "sample"))).round(6).values
    array([[10.],
           [30.]])
    """
    spectral = [one.mode for one in _spectral_modes_of(estimator)]
    import xarray

    names, columns = estimator.report_.plan._names, estimator._determined_loadings()
    others = [mode for mode in range(len(names)) if mode not in spectral]
    peaks = to_host(estimator._model().weights).real
    peaks = peaks * _peaks(columns[spectral[0]]) * _peaks(columns[spectral[1]])
    for mode in others:
        peaks = peaks[..., None, :] * columns[mode]
    labels = estimator._labels.items()
    coordinates: dict[str, Any] = {k: (names[x[0]], *x[1:]) for k, x in labels if x[0] in others}
    component = unused("component", [*names, *coordinates])
    coordinates[component] = np.arange(peaks.shape[-1]) + 1
    return xarray.DataArray(peaks, coordinates, [*(names[m] for m in others), component], "Fmax")


def _spectral_modes_of(estimator: MRCPD) -> list[_Spectral]:
    if not isinstance(estimator, MRCPD):
        raise ValueError(f"Expected a fitted MRCPD, but got {type(estimator).__name__}.")
    estimator._model()
    return _spectral_modes(estimator.report_.plan.mode_names, estimator._labels)


def _peaks(spectra: np.ndarray) -> np.ndarray:
    """With their signs, since a fit without constraints may turn a spectrum over."""
    return np.asarray(spectra[np.nan_to_num(abs(spectra)).argmax(axis=0), range(spectra.shape[1])])


def write_openfluor(estimator: MRCPD, path: str | os.PathLike[str], **metadata: Any) -> None:
    """Save the spectra in the format of OpenFluor, the database of published fluorescence models.

    Each is scaled to a maximum of 1. Undetermined wavelengths are left out, with a warning. An
    existing file is replaced only if it is empty or in this format.

    Parameters
    ----------
    estimator : MRCPD, fitted to an xarray
    path : str or path
    **metadata
        Any of name, creator, email, doi, reference, unit, toolbox, date, fluorometer, nSample,
        constraints, validation, methods, preprocess, sources, ecozones and description. Tabs and
        line breaks in them become spaces. The toolbox, date, nSample and constraints have defaults.

    Examples
    --------
    >>> import xarray as xr
    >>> from tensorly_mrcpd import MRCPD, fluorescence
    >>> dye = xr.DataArray([[5, 4], [10, 8]], {"emission": [400, 420], "excitation": [300, 320]})
    >>> fluorescence.write_openfluor(MRCPD(1).fit(dye), "model.txt", name="Lakes")
    """
    emission, excitation = _spectral_modes_of(estimator)
    if unknown := sorted(metadata.keys() - set(_OPENFLUOR_KEYS)):
        raise TypeError(f"OpenFluor has no key {unknown[0]!r}, but {', '.join(_OPENFLUOR_KEYS)}.")
    columns, shape = estimator._determined_loadings(), estimator._model().shape
    sizes = [n for mode, n in enumerate(shape) if mode not in (emission.mode, excitation.mode)]
    texts = {
        "toolbox": f"tensorly-mrcpd {__version__}",
        "date": datetime.date.today(),
        "nSample": sizes[0] if sizes else 1,
        "constraints": "nonnegative" * (estimator._setting("constraint") == "nonnegative"),
    } | metadata
    lines = [f"{key}\t{_cell(texts.get(key))}".rstrip("\t") for key in _OPENFLUOR_KEYS]
    lines += ["#", "# Ex or Em, the wavelength in nm, and the loading of each component", "#"]
    for kind, (mode, nm) in {"Ex": excitation, "Em": emission}.items():
        lines += _spectra_lines(kind, nm, columns[mode])
    content = "\n".join([*_OPENFLUOR_START, *lines, ""]).encode(errors="backslashreplace")
    Target("The path", Path(path).expanduser(), "OpenFluor model", _is_openfluor).save(content, ())


def _spectra_lines(kind: str, nm: np.ndarray, spectra: np.ndarray) -> list[str]:
    peaks, is_known = _peaks(spectra), np.isfinite(spectra).all(axis=1)
    if not is_known.all():
        lost = ", ".join(f"{one:g}" for one in nm[~is_known])
        warn(f"The file lacks {kind} {lost} nm, where the data do not determine the spectra.")
    table = np.c_[nm, spectra / np.where(peaks, peaks, 1) + 0.0][is_known]
    return ["\t".join([kind, *(f"{x:.10g}" for x in row)]) for row in sorted(table.tolist())]


def _cell(value: Any) -> str:
    """A double quote at its start would make a spreadsheet read on into the next lines."""
    text = " ".join("".join(x if x.isprintable() else " " for x in str(value)).split())
    return "" if value is None else text.replace('"', "'") if text.startswith('"') else text


def _is_openfluor(path: Path) -> bool:
    with path.open(errors="replace") as file:
        return [file.readline(99).strip() for _ in _OPENFLUOR_START] == _OPENFLUOR_START
