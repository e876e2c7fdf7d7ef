import pytest
import tensorly as tl
from helpers import RANK, draw_factors, host
from numpy.testing import assert_allclose

from tensorly_mrcpd._base.linalg import khatri_rao
from tensorly_mrcpd._reduction.projection import FINE, ROUGH, project_rows


@pytest.mark.parametrize("kind", ["normal", "complex"])
@pytest.mark.parametrize("sizes", [(4, 9), (9, 4), (3, 4, 5)])
def test_a_rough_projection_is_near_the_fine_one(eager_backend, sizes, kind):
    exact = khatri_rao([factor.T for factor in draw_factors(sizes, kind=kind)])
    rows = tl.tensor(exact + 0.05 * draw_factors((RANK,), exact.shape[1], seed=1, kind=kind)[0])
    rough, fine = (
        host(khatri_rao(project_rows(rows, sizes, "power", (None,) * len(sizes), precision)))
        for precision in (ROUGH, FINE)
    )
    assert_allclose(rough, fine, atol=1e-3)
