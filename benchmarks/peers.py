"""Other CP solvers, each with its default options.

Each function takes a problem and returns the call to time, so that conversion to a
peer's own tensor type is not counted against it.
"""

from __future__ import annotations

import contextlib
import logging
import math
import os
import sys
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
from tensorly.decomposition import parafac, randomised_parafac

from tensorly_mrcpd import mrcpd

from .problems import Problem, planted

Call = Callable[[], Any]
Solver = Callable[[Problem], Call]


def ours(problem: Problem) -> Call:
    return lambda: mrcpd(problem.tensor, problem.rank, mask=problem.mask)


def refinement_only(problem: Problem) -> Call:
    """Our last stage alone, from a random start, with no compression or reduction."""
    # A stream of its own: a plain seed would draw the planted factors again.
    rng = np.random.default_rng(0).spawn(1)[0]
    init = (None, [rng.standard_normal((size, problem.rank)) for size in problem.tensor.shape])
    return lambda: mrcpd(problem.tensor, problem.rank, init=init)


def tensorly(problem: Problem) -> Call:
    return lambda: parafac(problem.tensor, problem.rank, mask=problem.mask, random_state=0)


def randomised(problem: Problem) -> Call:
    """It has no default for its samples. Battaglino, Ballard and Kolda (2018) take 10 R log R."""
    n_samples = math.ceil(10 * problem.rank * math.log(problem.rank))
    return lambda: randomised_parafac(problem.tensor, problem.rank, n_samples)


@contextlib.contextmanager
def _silenced() -> Iterator[None]:
    """Keep a peer's chatter, from compiled code too, out of the tables."""
    sys.stdout.flush()
    saved = os.dup(1)
    logging.disable(logging.WARNING)
    with open(os.devnull, "w") as sink:
        os.dup2(sink.fileno(), 1)
    try:
        yield
    finally:
        sys.stdout.flush()
        os.dup2(saved, 1)
        os.close(saved)
        logging.disable(logging.NOTSET)


def _pyttb(problem: Problem) -> Call:
    import pyttb

    tensor = pyttb.tensor(problem.tensor)

    def call() -> Any:
        model = pyttb.cp_als(tensor, problem.rank, printitn=0)[0]
        return model.weights, model.factor_matrices

    return call


def _genten(problem: Problem) -> Call:
    os.environ.setdefault("OMP_PROC_BIND", "false")
    import pygenten
    import pyttb

    tensor = pyttb.tensor(problem.tensor)
    options = {"rank": problem.rank, "mttkrp_method": pygenten.MttkrpPhan, "printitn": 0}

    def call() -> Any:
        with _silenced():
            model = pygenten.cp_als(tensor, **options)[0]
        return np.array(model.weights), [np.array(factor) for factor in model.factor_matrices]

    return call


def _tensor_fox(problem: Problem) -> Call:
    with _silenced(), contextlib.redirect_stderr(None):
        import TensorFox

    # It compiles for each order and memory layout on first use.
    small = planted("", (6,) * problem.tensor.ndim, 3).tensor
    TensorFox.cpd(np.asfortranarray(small) if problem.tensor.flags.f_contiguous else small, 3)
    return lambda: (None, TensorFox.cpd(problem.tensor, problem.rank)[0])


PEERS: dict[str, Solver] = {
    "pyttb": _pyttb,
    "GenTen": _genten,
    "Tensor Fox": _tensor_fox,
}
