import numpy as np
import pytest
import tensorly as tl
from helpers import (
    RANK,
    SHAPE,
    add_noise,
    compose,
    congruence,
    draw_factors,
    error,
    hide,
    host,
    planted,
)
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.decomposition import NMF, FastICA

from tensorly_mrcpd import cp_smbss, extract_factor
from tensorly_mrcpd._reduction import algorithm


@pytest.mark.parametrize("mode", [0, 1, 2, -1])
def test_a_single_factor_is_extracted(backend, mode):
    tensor, factors = planted(noise=0.01)
    found = extract_factor(tl.tensor(tensor), RANK, mode)
    assert congruence([factors[mode]], [found]) > 0.9999
    assert_allclose(np.linalg.norm(host(found), axis=0), 1)


def test_only_the_group_of_the_mode_is_projected(monkeypatch):
    sizes, original = [], algorithm.project_rows

    def spy(rows, group_sizes, *args):
        sizes.append(group_sizes)
        return original(rows, group_sizes, *args)

    monkeypatch.setattr(algorithm, "project_rows", spy)
    extract_factor(planted((3, 4, 5, 6, 7))[0], RANK, 3, groups=((0,), (1, 2), (3, 4)))
    assert sizes == [(6, 7)]


@pytest.mark.parametrize("mode", range(4))
def test_extraction_takes_masks_and_constraints(mode):
    tensor, factors = planted(noise=0.01, kind="positive")
    mask = hide(SHAPE, 0.2)
    found = extract_factor(tensor * mask, RANK, mode, mask=mask, constraint="nonnegative")
    assert found.min() >= 0
    assert congruence([factors[mode]], [found]) > 0.999


def test_extraction_refuses_a_bad_mode():
    with pytest.raises(ValueError, match="mode 4"):
        extract_factor(planted()[0], RANK, 4)


def test_ica_on_one_mode_copes_with_collinear_others():
    rng = np.random.default_rng(0)
    factors = [0.3 * factor + factor[:, :1] for factor in draw_factors()]
    factors[1] = rng.laplace(size=(4000, RANK))

    def independent(unfolding, rank):
        return FastICA(rank, random_state=0).fit_transform(unfolding)

    model = cp_smbss(add_noise(compose(factors), 0.01), RANK, 1, independent)
    assert congruence(factors, model.factors) > 0.99


def test_nmf_on_a_group_of_modes():
    factors = [np.where(f > 0, f + 0.5, 0) for f in draw_factors((8, 9, 10, 11))]

    def nonnegative(unfolding, rank):
        return NMF(rank, init="nndsvda", max_iter=2000, tol=1e-8).fit_transform(unfolding)

    model = cp_smbss(compose(factors), RANK, (2, 0), nonnegative)
    assert congruence(factors, model.factors) > 0.999


@pytest.mark.parametrize("kind", ["normal", "complex"])
def test_the_true_factor_gives_the_exact_model(backend, kind):
    tensor, factors = planted(kind=kind)
    given = tl.tensor(tensor)

    def oracle(unfolding, rank):
        assert_array_equal(host(unfolding), tensor.transpose(3, 1, 0, 2).reshape(56, 30))
        unfolding *= 0
        return (factors[3][:, None] * factors[1]).reshape(56, rank)

    assert error(tensor, cp_smbss(given, RANK, (3, 1), oracle)) < 1e-13
    assert_array_equal(host(given), tensor)


@pytest.mark.parametrize(
    ("rank", "modes", "separate", "message"),
    [
        (7, 0, np.eye, "6 rows.*add a mode"),
        (3, (0, 1, 2, 3), np.eye, "not all"),
        (3, (1, 1), np.eye, "once each"),
        (3, 0, "ica", "callable"),
        (3, 0, lambda *_: np.eye(5, 3), "shapes"),
        (3, 0, lambda *_: np.ones((6, 3)), "has rank 1"),
    ],
)
def test_bad_separation_is_refused(rank, modes, separate, message):
    with pytest.raises(ValueError, match=message):
        cp_smbss(planted()[0], rank, modes, separate)
