"""Masks and constraints, each beside TensorLy's way of doing it."""

from __future__ import annotations

from argparse import Namespace
from dataclasses import replace
from functools import partial

from tensorly import datasets, decomposition

from tensorly_mrcpd import mrcpd, use_mrcpd

from . import peers, problems
from .measure import compared, comparison_heading, comparison_row


def missing_data(_: Namespace) -> None:
    """masked tensors, beside parafac"""
    full = problems.planted("40^4", (40,) * 4, 10)
    comparison_heading("Missing data; errors are over the observed entries")
    for problem in [
        problems.kinetic(masked=True),
        *(problems.with_missing(full, s) for s in (0.3, 0.7)),
    ]:
        ours, theirs = compared(problem, peers.ours(problem), peers.tensorly(problem))
        comparison_row(problem.name, ours, theirs)


def nonnegative(arguments: Namespace) -> None:
    """TensorLy's nonnegative solvers, with and without the switch"""
    options = {"init": "random", "tol": 1e-7, "n_iter_max": 300, "random_state": 0}
    cases = [
        problems.kinetic(),
        *problems.real_tensors(arguments.data, ["eeg_timefreq", "amino", "dorrit", "sugar"]),
        problems.with_gaps("IL-2", datasets.load_IL2data().tensor, 3),
    ]
    for name in ("non_negative_parafac", "non_negative_parafac_hals"):
        comparison_heading(f"Through the switch, with {options}", name)
        for case in cases:
            # HALS takes no mask, so it gets the gaps as zeros.
            problem = replace(case, mask=None) if "hals" in name else case
            masking = {} if problem.mask is None else {"mask": problem.mask}
            with use_mrcpd():
                ours = getattr(decomposition, name)
            calls = (
                partial(f, problem.tensor, problem.rank, **options, **masking)
                for f in (ours, getattr(decomposition, name))
            )
            comparison_row(problem.name, *compared(problem, *calls))


def unimodal(arguments: Namespace) -> None:
    """unimodal spectra of amino, beside constrained_parafac"""
    comparison_heading("Unimodal spectra of amino", "constrained_parafac")
    for problem in problems.real_tensors(arguments.data, ["amino"]):
        for name, modes in {"emission": [1], "emission and excitation": [1, 2]}.items():
            ours = partial(mrcpd, constraint=dict.fromkeys(modes, "unimodal"))
            theirs = partial(
                decomposition.constrained_parafac, unimodality=dict.fromkeys(modes, True)
            )
            calls = (partial(solver, problem.tensor, problem.rank) for solver in (ours, theirs))
            comparison_row(name, *compared(problem, *calls))
