"""The sketch is as wide as the spectrum asks."""

import numpy as np
import pytest
from helpers import RANK, compose, hide, planted
from numpy.testing import assert_allclose

from tensorly_mrcpd import MRCPD
from tensorly_mrcpd._data.inputs.source import as_source
from tensorly_mrcpd._data.operators import compression
from tensorly_mrcpd._data.operators.streamed import streamed_for

NARROW = (17, 19, 5, 8)


@pytest.fixture(autouse=True)
def nothing_is_small(monkeypatch):
    monkeypatch.setattr(compression, "is_small", lambda _: False)


@pytest.mark.parametrize("kind", ["normal", "complex"])
@pytest.mark.parametrize(
    ("true_rank", "noise", "width"), [(RANK, 0.1, 10), (RANK, 1, 10), (7, 0, 10), (15, 0.1, 20)]
)
def test_three_passes_find_a_sketch_of_either_width(true_rank, noise, width, kind):
    tensor, passes = planted((14, 15, 16, 17), true_rank, noise, kind=kind)[0], []
    data = streamed_for(as_source(tensor, None), RANK, on_passes=passes.append)
    spectrum = compression.compress(data, RANK, np.random.default_rng(0)).spectrum
    assert (len(passes), len(spectrum)) == (3, width)
    values = np.linalg.svd(data.to_matrix(), compute_uv=False)
    assert_allclose(spectrum[:true_rank], values[:true_rank] ** 2, rtol=0.2 * noise + 1e-9)


@pytest.mark.parametrize("mask", [None, hide(NARROW, 0.2)], ids=["complete", "masked"])
def test_a_faint_component_survives_the_squaring(backend, mask):
    tensor = compose(planted(NARROW)[1], np.array([1, 1e-2, 1e-5]))
    assert MRCPD(RANK, mask=mask).fit(tensor).report_.error < 1e-12
