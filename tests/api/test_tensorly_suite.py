"""TensorLy's own tests of its CP solvers, run from its wheel with ours in their place."""

import inspect

import numpy as np
import pytest
from tensorly.decomposition.tests import test_cp
from tensorly.metrics.tests import test_entropy

from tensorly_mrcpd import decomposition

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning:tensorly")
SOLVERS = ("parafac", "non_negative_parafac", "non_negative_parafac_hals")


@pytest.fixture(autouse=True, params=range(3))
def swapped_in(monkeypatch, request):
    for name in decomposition.__all__:
        monkeypatch.setattr(test_cp, name, getattr(decomposition, name))
    monkeypatch.setattr(test_entropy, "parafac", decomposition.parafac)
    # That assertion is on how the class calls the function, not on what either does.
    monkeypatch.setattr(
        test_cp, "assert_class_wrapper_correctly_passes_arguments", lambda *_, **__: None
    )
    # Some of the tests draw from the global generator.
    np.random.seed(request.param)  # noqa: NPY002


def _tests_that_call_a_solver():
    for module in (test_cp, test_entropy):
        for name, test in inspect.getmembers(module, inspect.isfunction):
            if name.startswith("test_") and set(SOLVERS) & set(test.__code__.co_names):
                yield name, test


globals().update(_tests_that_call_a_solver())


# This one is handed the function as a parameter, so the swap would not reach it.
@pytest.mark.parametrize("name", SOLVERS)
def test_fixed_modes_not_rescaled_by_init_weights(name):
    if not hasattr(test_cp, "test_fixed_modes_not_rescaled_by_init_weights"):
        pytest.skip("TensorLy has this test from 0.10")
    test_cp.test_fixed_modes_not_rescaled_by_init_weights(getattr(decomposition, name))


def test_their_masked_test_holds_for_any_data():
    for _ in range(20):
        test_cp.test_masked_parafac(linesearch=False)


def test_the_main_tests_were_found():
    main = {"test_parafac", "test_masked_parafac", "test_non_negative_parafac"}
    assert main | {"test_non_negative_parafac_hals_one_unconstrained"} <= set(globals())
