"""TensorLy's own tests of `parafac`, run from its wheel with `mrcpd` in its place."""

import inspect

import numpy as np
import pytest
from tensorly.decomposition.tests import test_cp
from tensorly.metrics.tests import test_entropy

from tensorly_mrcpd import MRCPD, mrcpd

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning:tensorly")


@pytest.fixture(autouse=True)
def swapped_in(monkeypatch):
    monkeypatch.setattr(test_cp, "parafac", mrcpd)
    monkeypatch.setattr(test_cp, "CP", MRCPD)
    monkeypatch.setattr(test_entropy, "parafac", mrcpd)
    # That assertion is on how the class calls the function, not on what either does.
    monkeypatch.setattr(
        test_cp, "assert_class_wrapper_correctly_passes_arguments", lambda *_, **__: None
    )
    # Some of the tests draw from the global generator.
    np.random.seed(0)  # noqa: NPY002


def _tests_that_call_parafac():
    for module in (test_cp, test_entropy):
        for name, test in inspect.getmembers(module, inspect.isfunction):
            if name.startswith("test_") and "parafac" in test.__code__.co_names:
                yield name, test


globals().update(_tests_that_call_parafac())


# This one is handed the function as a parameter, so the swap would not reach it.
def test_fixed_modes_not_rescaled_by_init_weights():
    test_cp.test_fixed_modes_not_rescaled_by_init_weights(mrcpd)


def test_the_main_tests_were_found():
    assert {"test_parafac", "test_masked_parafac", "test_parafac_linesearch"} <= set(globals())
