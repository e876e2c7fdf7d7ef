import numpy as np
import pytest
import tensorly as tl
from helpers import add_noise, compose, draw_factors, planted

from tensorly_mrcpd import MRCPD, plan_reduction
from tensorly_mrcpd.diagnostics import ksb_condition, merged_kruskal_bound


def keeps_uniqueness(groups, kruskal_ranks, rank):
    merged = [merged_kruskal_bound([kruskal_ranks[m] for m in group], rank) for group in groups]
    return ksb_condition(merged, rank)


def share_a_group(plan, *modes):
    return any(set(modes) <= set(group) for group in plan.groups)


@pytest.mark.parametrize("order", [3, 4, 5, 8, 9, 32])
def test_the_groups_are_three_and_name_each_mode_once(order):
    groups = plan_reduction((2,) * order, 5).groups
    assert len(groups) == 3
    assert sorted(mode for group in groups for mode in group) == list(range(order))


@pytest.mark.parametrize("ranks", [(10, 9, 8, 7, 6), (6, 10, 7, 9, 8), (7, 6, 8, 9, 10)])
def test_the_papers_example_keeps_uniqueness(ranks):
    assert keeps_uniqueness(plan_reduction(ranks, 18).groups, ranks, 18)
    rng = np.random.default_rng(0)
    factors = [rng.standard_normal((11, k)) @ rng.standard_normal((k, 18)) for k in ranks]
    plan = plan_reduction(compose(factors), 18)
    assert plan.mode_ranks == ranks
    assert keeps_uniqueness(plan.groups, ranks, 18)


@pytest.mark.parametrize("pair", [(0, 1), (2, 3), (1, 4)])
def test_modes_of_low_rank_are_kept_apart(backend, pair):
    factors = draw_factors((12,) * 5, 5)
    for mode in pair:
        factors[mode] = np.sin(np.arange(12)[:, None] + np.arange(5) / 2)
    plan = plan_reduction(tl.tensor(add_noise(compose(factors), 0.05)), 5)
    assert plan.mode_ranks == tuple(2 if mode in pair else 5 for mode in range(5))
    assert not share_a_group(plan, *pair)


@pytest.mark.parametrize("pair", [(0, 1), (0, 3), (2, 4)])
def test_collinear_modes_are_merged_with_well_conditioned_ones(pair):
    factors = draw_factors((10,) * 5, 4)
    for mode in pair:
        factors[mode] = 0.2 * factors[mode] + factors[mode][:, :1]
    plan = plan_reduction(compose(factors), 4)
    assert min(plan.collinearity[mode] for mode in pair) > 0.9
    assert not share_a_group(plan, *pair)
    assert all((mode,) not in plan.groups for mode in pair)


def test_two_groups_reach_a_rank_above_the_mode_sizes():
    assert sorted(plan_reduction((20,) * 5, 48).core_shape) == [20, 48, 48]


def test_long_modes_are_compressed():
    assert plan_reduction((50_000, 12, 10, 8), 3).compressed_shape == (10, 10, 10, 8)


def test_the_plan_is_the_one_that_the_fit_follows():
    tensor = planted(noise=0.05)[0]
    assert plan_reduction(tensor, 3) == MRCPD(3).fit(tensor).report_.plan


@pytest.mark.parametrize("shape", [(5,), (3, 0, 2), (2,) * 33])
def test_a_bad_shape_is_refused(shape):
    with pytest.raises(ValueError, match="shape"):
        plan_reduction(shape, 2)
