"""Read, fit, report and save."""

from __future__ import annotations

import contextlib
import importlib.util
import sys
import time
from argparse import Namespace
from typing import Any

import numpy as np
import tensorly as tl
from tensorly import datasets
from tensorly.decomposition import parafac

from .._analysis.report.wording import IN_PYTHON
from .._api.estimator import MRCPD
from .._api.samples import checked_sample_mode
from .._base.display import as_text
from .._files.found import Found, Request, bare, described
from .._files.readers import tensor_in
from .console import note, say
from .outputs import Outputs
from .rank import chosen_rank
from .swamping import swamping_notes

_KINETIC_RANK = 4
_REMEDIES = IN_PYTHON | {
    "limit": "Try a lower --rank.",
    "out of reach": "Try a lower --rank.",
    "weight": "The penalty's weight is {:.3g}.",
    "cancels": "Try a lower --rank, or --nonnegative.",
    "not unique": "Try a lower --rank.",
    "negative": "Leave out --nonnegative, or undo what made the data negative.",
    "no doubt": "Look at the loadings with --plot, and check that they make sense.",
}


def run(arguments: Namespace, closing: contextlib.ExitStack) -> None:
    if arguments.jobs == 0:
        raise ValueError("--jobs must be a number of cores, or -1 for all of them, but got 0")
    rank, outputs, request = arguments.rank, Outputs(arguments), _request(arguments)
    tensor = tensor_in(request, closing) if request else _kinetic()
    sample_mode = _sample_mode(arguments.sample_mode, tensor)
    outputs.check_colours(tensor)
    for text in swamping_notes(tensor):
        note(text)
    options: dict[str, Any] = {
        "mask": "finite",
        "constraint": "nonnegative" if arguments.nonnegative else None,
        "progress": sys.stderr.isatty() and importlib.util.find_spec("tqdm") is not None,
        "n_jobs": arguments.jobs,
    }
    pages = [f"Read {described(tensor, request.title)}."] if request else []
    if rank is None and request:
        rank, evidence = chosen_rank(tensor, sample_mode or 0, options)
        pages += evidence
    started = time.perf_counter()
    estimator = MRCPD(_KINETIC_RANK if rank is None else rank, **options).fit(tensor)
    seconds = time.perf_counter() - started
    pages.append(as_text(estimator.report_._page(_REMEDIES, tensor.ticks_by_mode)))
    # The files come first, so that no console can lose a fit.
    try:
        pages += outputs.saved(estimator, tensor, sample_mode)
    finally:
        say("\n\n".join(pages))
    if request is None:
        say(f"\nmrcpd    {seconds:6.3f} s, error {estimator.report_.error:.5f}")
        _time_parafac(tensor.values, estimator.decomposition_.rank)


def _request(arguments: Namespace) -> Request | None:
    names = ("variable", "modes", "value", "missing", "split", "decimal")
    given = {name: value for name in names if (value := getattr(arguments, name)) is not None}
    if arguments.tensor:
        first, *further = arguments.tensor
        return Request(first, **given, further=further, tell=note).checked()
    if given:
        raise ValueError(f"--{next(iter(given))} describes a file, but no file is given")
    return None


def _kinetic() -> Found:
    data = datasets.load_kinetic()
    return bare(np.where(data.missing_values_position, np.nan, tl.to_numpy(data.tensor)))


def _sample_mode(text: str | None, tensor: Found) -> int | None:
    if text is None:
        return None
    names = tensor.dims or ()
    if text not in names and not text.removeprefix("-").isdigit():
        known = ", ".join([*names, f"0 to {len(tensor.shape) - 1}"])
        raise ValueError(f"--sample-mode names {text!r}, but the modes are: {known}")
    return checked_sample_mode(text if text in names else int(text), tensor.shape, names, None)


def _time_parafac(tensor: np.ndarray, rank: int) -> None:
    values, seen = np.nan_to_num(tensor), np.isfinite(tensor)
    started = time.perf_counter()
    model = parafac(tl.tensor(values), rank, mask=tl.tensor(1.0 * seen))
    seconds = time.perf_counter() - started
    misfit = np.linalg.norm((values - tl.to_numpy(model.to_tensor()))[seen])
    say(f"parafac  {seconds:6.3f} s, error {misfit / np.linalg.norm(values):.5f}")
