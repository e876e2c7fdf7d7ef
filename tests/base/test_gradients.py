"""Gradients through a fit are exact, or say that they are not."""

import numpy as np
import pytest
import tensorly as tl
from helpers import draw_factors, hide, host, planted
from numpy.testing import assert_allclose

from tensorly_mrcpd import MRCPD, decomposition, khatri_rao_projection, mrcpd

torch = pytest.importorskip("torch")
pytestmark = pytest.mark.usefixtures("pytorch")

SHAPE = (7, 8, 9)
VALUES, FACTORS = planted(SHAPE, 2, noise=0.3, kind="positive")
DIRECTION, PROBE = np.random.default_rng(1).standard_normal((2, *SHAPE))
OPTIONS = {
    "plain": {},
    "normalised": {"normalize_factors": True},
    "penalised": {"l2_reg": 0.1},
    "nonnegative": {"constraint": "nonnegative", "normalize_factors": True},
    "masked": {"mask": hide(SHAPE, 0.3)},
    "weighted": {"mask": np.random.default_rng(2).uniform(0.1, 1, SHAPE)},
    "all three": {"mask": hide(SHAPE, 0.3), "l2_reg": 0.1, "constraint": "nonnegative"},
    "a fixed mode": {"init": (None, FACTORS), "fixed_modes": [1], "normalize_factors": True},
    "one free mode": {"init": (None, FACTORS), "fixed_modes": [1, 2], "constraint": "nonnegative"},
}
LOSSES = {
    "tensor": lambda model, _: (model.to_tensor() * torch.tensor(PROBE)).real.sum(),
    "factor": lambda model, _: (abs(model.factors[0]) ** 2 * torch.tensor(PROBE[:, :2, 0])).sum(),
    "error": lambda _, errors: errors[-1],
}


def loss_of(tensor, loss, **options):
    return LOSSES[loss](*mrcpd(tensor, 2, return_errors=True, **options))


def difference(values, loss, direction=DIRECTION, **options):
    ends = (
        loss_of(torch.tensor(values + step * direction), loss, tol=0, n_iter_max=150, **options)
        for step in (1e-5, -1e-5)
    )
    return float(next(ends) - next(ends)) / 2e-5


@pytest.mark.parametrize("loss", LOSSES)
@pytest.mark.parametrize("case", OPTIONS)
def test_both_modes_of_differentiation_match_finite_differences(case, loss):
    loss_of(tensor := torch.tensor(VALUES, requires_grad=True), loss, **OPTIONS[case]).backward()
    # A random direction alone would be nearly orthogonal to the gradient.
    direction = sum(one / np.linalg.norm(one) for one in (host(tensor.grad), DIRECTION))
    expected = difference(VALUES, loss, direction, **OPTIONS[case])
    assert np.sum(host(tensor.grad) * direction) == pytest.approx(expected, rel=0.01)
    with torch.autograd.forward_ad.dual_level():
        dual = torch.autograd.forward_ad.make_dual(torch.tensor(VALUES), torch.tensor(direction))
        tangent = torch.autograd.forward_ad.unpack_dual(
            loss_of(dual, loss, **OPTIONS[case])
        ).tangent
    assert float(tangent) == pytest.approx(expected, rel=0.01)


@pytest.mark.parametrize("case", OPTIONS)
def test_a_tight_fit_has_the_gradient_to_four_digits_in_any_direction(case):
    tensor = torch.tensor(VALUES, requires_grad=True)
    loss_of(tensor, "factor", tol=1e-14, **OPTIONS[case]).backward()
    expected = difference(VALUES, "factor", **OPTIONS[case])
    assert np.sum(host(tensor.grad) * DIRECTION) == pytest.approx(expected, rel=1e-4)


def test_a_complex_gradient_matches_finite_differences():
    values, direction = planted(SHAPE, 2, noise=0.3, kind="complex")[0], DIRECTION + 1j * PROBE
    loss_of(tensor := torch.tensor(values, requires_grad=True), "tensor").backward()
    found = np.vdot(host(tensor.grad), direction).real
    assert found == pytest.approx(difference(values, "tensor", direction), rel=0.01)


def test_single_precision_under_autocast_has_the_same_gradient():
    tensor = torch.tensor(VALUES, dtype=torch.float32, requires_grad=True)
    with torch.autocast("cpu", torch.bfloat16):
        model = mrcpd(tensor, 2)
    LOSSES["tensor"](model, None).backward()
    found = np.sum(host(tensor.grad) * DIRECTION)
    assert found == pytest.approx(difference(VALUES, "tensor"), rel=0.01)


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"constraint": "unimodal"}, "a constraint other than"),
        ({"init": (None, draw_factors(SHAPE, 2)), "n_iter_max": 1}, "not reached a minimum"),
        ({"l2_reg": "auto"}, "as fixed"),
        ({"refine": False}, "refine=False"),
        ({"fixed_modes": [0]}, "came from the tensor"),
    ],
)
def test_an_approximate_gradient_says_so(options, cause):
    with pytest.warns(UserWarning, match=cause):
        assert (
            mrcpd(torch.tensor(VALUES, requires_grad=True), 2, **options).factors[0].requires_grad
        )


def test_a_second_derivative_is_not_dropped_in_silence():
    loss = loss_of(tensor := torch.tensor(VALUES, requires_grad=True), "tensor")
    with pytest.warns(UserWarning, match="differentiated again"):
        torch.autograd.grad(loss, tensor, create_graph=True)


@pytest.mark.parametrize("name", ["l2_reg", "mask", "init"])
def test_other_tangents_go_to_tensorly_or_get_a_warning(name):
    leaf = {"l2_reg": 0.1, "mask": np.ones(SHAPE), "init": FACTORS[1]}[name]
    leaf = torch.tensor(leaf, dtype=torch.float64, requires_grad=True)
    start = (None, [torch.tensor(FACTORS[0]), leaf, torch.tensor(FACTORS[2])])
    options = {"init": "random", "random_state": 0, name: start if name == "init" else leaf}
    ours, theirs = (
        torch.autograd.grad(solver(torch.tensor(VALUES), 2, 2, **options).factors[0].sum(), leaf)[0]
        for solver in (decomposition.parafac, tl.decomposition.parafac)
    )
    assert_allclose(host(ours), host(theirs))
    with pytest.warns(UserWarning, match=f"No gradient flows to {name}"):
        mrcpd(torch.tensor(VALUES), 2, **options)


@pytest.mark.parametrize("case", ["plain", "NaN", "boolean", "finite", "auto", "normalised"])
def test_a_fit_that_starts_from_the_last_one_stays_with_us(case, caplog):
    tensor, seen = torch.nn.Parameter(torch.tensor(VALUES)), torch.tensor(hide(SHAPE, 0.2))
    last = decomposition.parafac(tensor, 2)
    LOSSES["tensor"](last, None).backward()
    values, options = {
        "NaN": (tensor.masked_fill(~seen, torch.nan), {"mask": seen.double()}),
        "boolean": (tensor, {"mask": seen}),
        "finite": (tensor, {"mask": "finite"}),
        "auto": (tensor, {"tol": "auto"}),
    }.get(case, (tensor, {}))
    start = tl.cp_normalize(last) if case == "normalised" else last
    with caplog.at_level("INFO"), pytest.warns(UserWarning, match="No gradient flows to init"):
        model = decomposition.parafac(values, 2, init=start, **options)
    assert "left to TensorLy" not in caplog.text
    expected = mrcpd(values.detach(), 2, **options).to_tensor()
    assert_allclose(host(model.to_tensor().detach()), host(expected), atol=0.02)
    LOSSES["tensor"](model, None).backward()
    assert tensor.grad.isfinite().all()


@pytest.mark.parametrize("form", ["NaN", "boolean", "finite"])
def test_tensorly_gets_no_call_that_it_cannot_serve(form):
    seen = torch.tensor(hide(SHAPE, 0.2))
    tensor = torch.tensor(VALUES).masked_fill(~seen, torch.nan)
    mask = {"NaN": seen.double(), "boolean": seen}.get(form, form)
    penalty = torch.tensor(0.1, requires_grad=True)
    with pytest.warns(UserWarning, match="No gradient flows to l2_reg"):
        model = decomposition.parafac(tensor, 2, mask=mask, l2_reg=penalty)
    assert model.to_tensor().isfinite().all()


@pytest.mark.parametrize("kind", ["positive", "complex"])
def test_a_vectorised_jacobian_is_the_plain_one(kind):
    values = torch.tensor(planted((4, 5, 3), 2, noise=0.05, kind=kind)[0])
    plain, vectorised = (
        torch.autograd.functional.jacobian(
            lambda x: abs(mrcpd(x, 2).factors[0]), values, vectorize=vectorize
        )
        for vectorize in (False, True)
    )
    assert_allclose(host(vectorised), host(plain), atol=1e-8)


def test_scores_and_function_transforms_drop_no_tangent_in_silence():
    tensor = torch.tensor(VALUES, requires_grad=True)
    with pytest.warns(UserWarning, match="No gradient flows to the new samples"):
        MRCPD(2).fit(tensor.detach()).transform(tensor)

    start = tl.cp_tensor.CPTensor((None, list(map(torch.tensor, FACTORS))))

    def slope(solver):
        options = {"init": start, "tol": 0}
        return torch.func.grad(lambda x: solver(x, 2, 2, **options).factors[0].sum())(tensor)

    assert_allclose(host(slope(decomposition.parafac)), host(slope(tl.decomposition.parafac)))
    with pytest.raises(ValueError, match=r"torch\.func"):
        slope(mrcpd)


def test_a_projection_says_that_it_drops_the_gradient(pytorch):
    matrix = tl.tensor(np.random.default_rng(0).random((12, 2)), requires_grad=True)
    with pytest.warns(UserWarning, match="the matrix"):
        khatri_rao_projection(matrix, (3, 4))
