"""New samples are scored as the fitted ones were, whatever batch they come in."""

import pickle

import numpy as np
import pytest
import tensorly as tl
from helpers import add_noise, bells, compose, draw_factors, hide, host, planted, with_scatter
from numpy.testing import assert_allclose

from tensorly_mrcpd import MRCPD, soft_threshold

TENSOR, SEEN, _ = with_scatter(0)
WHOLE = np.broadcast_to(SEEN, TENSOR.shape)
CUTS = {
    "matrix": (TENSOR, SEEN),
    "full size": (TENSOR, WHOLE.copy()),
    "weights": (TENSOR, SEEN * np.linspace(0.01, 1, 21)),
    "NaN": (np.where(SEEN, TENSOR, np.nan), "finite"),
    "masked array": (np.ma.masked_array(TENSOR, ~WHOLE), None),
    "and other gaps": (TENSOR, SEEN & hide(TENSOR.shape, 0.05)),
}


@pytest.mark.parametrize("cut", CUTS)
def test_scatter_that_the_fit_left_out_stays_out_of_the_scores(cut):
    tensor, mask = CUTS[cut]
    fit = MRCPD(3, mask=mask, constraint="nonnegative").fit(tensor)
    scores = fit.decomposition_.factors[0]
    for one in (fit, pickle.loads(pickle.dumps(fit))):
        assert_allclose(one.transform(TENSOR), scores, atol=0.005 * scores.max())
        assert_allclose(one.transform(TENSOR[3]), scores[3:4], atol=0.005 * scores.max())
    new = np.where(hide(TENSOR.shape, 0.1, seed=1), TENSOR, np.nan)
    assert_allclose(fit.transform(new, mask="finite"), scores, atol=0.01 * scores.max())


def test_the_shared_mask_is_kept_on_a_device(eager_backend, passes_on_device):
    fit = MRCPD(3, mask=tl.tensor(1.0 * WHOLE)).fit(tl.tensor(TENSOR))
    scores = host(fit.decomposition_.factors[0])
    assert_allclose(host(fit.transform(tl.tensor(TENSOR))), scores, atol=0.005 * scores.max())


def test_a_mask_of_ones_own_stands_but_is_warned_of_if_it_lets_the_scatter_in():
    fit = MRCPD(3, mask=SEEN, constraint="nonnegative").fit(TENSOR)
    assert_allclose(fit.transform(TENSOR, mask=SEEN), fit.transform(TENSOR))
    with pytest.warns(UserWarning, match="keeps entries that the fit hid in every sample"):
        found = fit.transform(TENSOR, mask=np.ones(SEEN.shape))
    assert not np.allclose(found, fit.transform(TENSOR), rtol=0.1)


def test_entries_that_all_samples_lack_by_chance_are_not_hidden():
    tensor = planted((4, 15, 12), 2, noise=0.1)[0]
    fit = MRCPD(2, mask=hide(tensor.shape, 0.5)).fit(tensor)
    design = tl.tenalg.khatri_rao(fit.decomposition_.factors[1:])
    assert_allclose(fit.transform(tensor), tensor.reshape(4, -1) @ np.linalg.pinv(design).T)


PROFILES = add_noise(compose([bells(30, [0.25, 0.5, 0.75], 0.1), *draw_factors((12, 10))]), 0.02)


@pytest.mark.parametrize(
    "constraint",
    ["unimodal", "orthogonal", soft_threshold(0.05), lambda x: np.maximum.accumulate(x, axis=0)],
)
def test_a_constraint_that_ties_the_samples_together_is_warned_of(constraint):
    fit = MRCPD(3, constraint={0: constraint}).fit(PROFILES)
    with pytest.warns(UserWarning, match="ties each sample's scores to those of the others"):
        fit.transform(PROFILES[:6])


@pytest.mark.parametrize("l2_reg", [0, 0.1])
@pytest.mark.parametrize("constraint", [None, "nonnegative", lambda x: np.clip(x, 0, None)])
def test_otherwise_a_sample_scores_the_same_in_any_batch(constraint, l2_reg):
    fit = MRCPD(3, constraint={0: constraint}, l2_reg=l2_reg).fit(PROFILES)
    alone, among = (
        fit.transform(new)[:1] for new in (PROFILES[12:13], np.r_[PROFILES[12:13], 1e4 * PROFILES])
    )
    assert_allclose(among, alone, atol=1e-4 * alone.max())
