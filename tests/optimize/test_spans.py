"""Shrinking the long modes of a Newton step's problem keeps what the step needs."""

import numpy as np
import pytest
from helpers import RANK, draw_factors, planted
from numpy.testing import assert_allclose

from tensorly_mrcpd._base.linalg import khatri_rao
from tensorly_mrcpd._data.unfolding import LowRank
from tensorly_mrcpd._optimize.constraints import NONNEGATIVE
from tensorly_mrcpd._optimize.spans import Probe, Spans
from tensorly_mrcpd._optimize.updates import Rules

SHAPE, SIDES = (30, 25, 4, 20), ((1, 0), (2, 3))


def rows(seed, kind):
    return [factor.T for factor in draw_factors(SHAPE, seed=seed, kind=kind)]


@pytest.mark.parametrize("kind", ["normal", "complex"])
def test_a_step_along_the_slopes_comes_back_whole(kind):
    model, slopes = rows(0, kind), rows(1, kind)
    spans = Spans(model, slopes, Rules((None, NONNEGATIVE, None, None)), [rows(2, kind)])
    assert spans.shape == (3 * RANK, 25, 4, 3 * RANK)
    moved = spans.lifted([a + b for a, b in zip(spans.factors, spans.slopes, strict=True)])
    assert_allclose(np.hstack(moved), np.hstack(model) + np.hstack(slopes), atol=1e-12)


@pytest.mark.parametrize("kind", ["normal", "complex"])
@pytest.mark.parametrize("n_earlier", [0, 1])
def test_a_poor_sketch_is_made_to_agree_with_the_tensor_at_each_probe(kind, n_earlier):
    matrix = planted(SHAPE, noise=0.5, kind=kind)[0].transpose(1, 0, 2, 3).reshape(750, 80)
    model, slopes = rows(0, kind), rows(1, kind)

    def merged(factors, side):
        return khatri_rao([factors[mode] for mode in SIDES[side]]).conj()

    # The slopes stand in for an earlier model, since the spans give their coordinates.
    models = [slopes] * n_earlier + [model]
    probes = [Probe(m, {0: merged(m, 1) @ matrix.T, 1: merged(m, 0) @ matrix}) for m in models]
    spans = Spans(model, slopes, Rules.free(4), [rows(2, kind)])
    small = spans.lowered(LowRank([matrix[:, :2].T, matrix[:2]], SHAPE, SIDES), probes)
    for probe, lowered in zip(probes[::-1], (spans.factors, spans.slopes), strict=False):
        for side, product in probe.products.items():
            found = small.contract(1 - side, merged(lowered, 1 - side))
            assert_allclose(found @ merged(spans.slopes, side).T, product @ merged(slopes, side).T)
