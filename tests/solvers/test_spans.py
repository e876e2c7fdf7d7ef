"""Shrinking the long modes of a Newton step's problem keeps what the step needs."""

import numpy as np
import pytest
from helpers import RANK, dense, planted
from numpy.testing import assert_allclose

from tensorly_mrcpd import mrcpd
from tensorly_mrcpd._solvers import newton


@pytest.mark.parametrize("kind", ["normal", "complex"])
def test_a_step_in_the_spans_is_the_whole_step(kind, monkeypatch):
    tensor, found, spans = planted((700, 6, 650), noise=0.1, kind=kind)[0], [], newton._spans
    monkeypatch.setattr(newton, "_spans", lambda *given: found.append(spans(*given)) or found[-1])
    shrunk = dense(mrcpd(tensor, RANK))
    assert {mode: len(basis) for mode, basis in found[0].items()} == {0: 2 * RANK, 2: 2 * RANK}
    monkeypatch.setattr(newton, "_SHRINKAGE", np.inf)
    assert_allclose(shrunk, dense(mrcpd(tensor, RANK)), atol=1e-7 * abs(shrunk).max())
    assert not found[-1]
