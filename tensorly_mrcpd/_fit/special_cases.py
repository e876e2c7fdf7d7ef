"""Problems that need no search of their own: the paper's algorithm alone, a rank so high that the
model can be written down, and tensors for which a simpler one can stand in."""

import math
from collections.abc import Callable
from dataclasses import replace

import numpy as np

from .._base import HOST, Factors, Modes, Tensor, against_rest, is_matrix, padded, to_host, warn
from .._base.linalg import khatri_rao, least_squares
from .._base.modes import flattened
from .._data import Source, is_small, sketch_width, streamed_for
from .._reduction.method import Method
from .._reduction.plan import as_run, plan_for
from .estimate import Estimate
from .problem import Problem
from .starts import Start, compress_and_plan, without_reduction

# Below this, the groups' merged factors are far from Khatri-Rao products.
_POOR_PROJECTION_FIT = 0.9
# Up to this many entries in a slice for each row of a sketch, the sketch is a burden.
_NARROW = 4
# Each pair of a slice's entries must be seen together in this share of the slices.
_SEEN_TOGETHER = 0.1


def published(problem: Problem, method: Method) -> Start:
    """Zhou, Cichocki and Xie (2013). With a mask, each run imputes the gaps for the next."""
    data = problem.data.completed()
    compressed, plan = compress_and_plan(problem, data, method.groups)
    if len(data.shape) == 2 or not data.energy:
        return Start(Estimate(without_reduction(problem, compressed)), plan)
    for _ in range(1 + problem.schedule.n_imputations * problem.data.masked):
        reduction = problem.reducer(method)(data, plan.groups, problem.constraints)
        factors = problem.tidied(reduction.factors)
        data = problem.data.imputed(factors)
    if reduction.projection_fit < _POOR_PROJECTION_FIT:
        warn(
            f"The Khatri-Rao projection fits only {reduction.projection_fit:.2f} with groups "
            f"{reduction.groups}, so the model may be far from the best; use refine=True, "
            "or try other groups."
        )
    return Start(Estimate(factors), as_run(plan, method), reduction)


def exact_model(problem: Problem) -> Factors | None:
    """A component for each fibre of the longest mode, which unit vectors pick in the others."""
    data, rules, long = problem.data, problem.given_rules, int(np.argmax(problem.data.shape))
    # For a matrix of full rank, the SVD is exact too, and says more.
    n_fibres = data.n_entries // data.shape[long] + is_matrix(data.shape)
    is_plain = rules.is_smooth and not (rules.fixed or rules.ridge)
    if problem.rank < n_fibres or not is_plain or data.is_weighted:
        return None
    sides = against_rest((long,), len(data.shape))
    fibres = to_host(data.completed().refolded(sides).to_matrix()).T
    sizes = [data.shape[mode] for mode in sides[1]]
    indices = np.unravel_index(np.arange(len(fibres)), sizes)
    factors = [1.0 * (at[:, None] == np.arange(n)) for n, at in zip(sizes, indices, strict=True)]
    factors.insert(long, fibres)
    if rules.constraints[long] and fibres.min() < 0:
        return None
    return [padded(data.context.cast(factor), problem.rank) for factor in factors]


def tall_start(problem: Problem, method: Method, solve: Callable[[Problem], Start]) -> Start | None:
    """For one very long mode, whose sketch would be nearly as large as the tensor.

    The other modes' factors depend only on the Gram matrix of its slices, and a root of that is a
    small tensor with the same one. Gaps make that matrix an estimate.
    """
    data, short, rules = problem.data, problem.data.short_side, problem.given_rules
    (long, *others), slice_size = data.sides[1 - short], data.size(short)
    is_narrow = slice_size <= min(_NARROW * sketch_width(problem.rank), data.shape[long] ** 0.5)
    is_barred = others or rules.fixed or rules.constraints[long] or data.source.is_dask
    is_suited = is_narrow and rules.is_smooth and not (is_barred or is_small(data.shape))
    if not is_suited or problem.rules.imputes:
        return None
    with problem.monitor.stage("compress"):
        products, shares = data.short_gram()
    if not data.energy or shares.min() < _SEEN_TOGETHER * shares.max():
        return None
    values, vectors = np.linalg.eigh(products / shares)
    root = np.sqrt(np.maximum(values, 0))[:, None] * vectors.conj().T
    small = _stand_in(problem, (long, *data.sides[short]), root)
    found = solve(replace(small, stands_for=problem))
    factors = [data.context.cast(factor * small.data.unit) for factor in found.model.factors]
    merged = khatri_rao([factors[mode] for mode in data.sides[short]])
    factors[long] = data.contract(short, least_squares(merged, merged.conj()) / data.mean_weight)
    model = Estimate(factors, found.model.ridge._replace(weight=0.0), is_white=True)
    plan = plan_for(data, problem.rank, found.plan.groups)
    distance = math.inf if data.masked else found.model.distance
    return Start(model._replace(distance=distance), plan, None if data.masked else found.reduction)


def unweighted_start(problem: Problem, solve: Callable[[Problem], Start]) -> Start | None:
    """Weights of whole slices can go into the tensor, and a search then sees the faint ones too.

    If the weights are products w₁(i) w₂(j) ..., none remain. A ridge weighs all rows alike,
    though, so under one the two minima differ a little.
    """
    data, rules = problem.data, problem.given_rules
    is_at_hand = data.source.in_memory and data.source.context.backend == HOST
    if not (is_at_hand and data.is_weighted and data.energy and rules.is_smooth) or rules.ridge:
        return None
    values, weights, scales = data.without_slice_weights()
    plain = _stand_in(problem, flattened(data.sides), values, weights)
    found, scales = solve(plain), [one / plain.data.unit for one in scales]
    model = found.model._replace(factors=list(map(np.divide, found.model.factors, scales)))
    if model.ridge.multiple:
        model = model.under(model.ridge._replace(weight=0.0))._replace(has_own_flaws=True)
    return found._replace(model=model, compressed=None, scales=scales)


def _stand_in(problem: Problem, modes: Modes, matrix: Tensor, mask: Tensor = None) -> Problem:
    """The problem for another tensor, in the units of the scaled one."""
    source, order = problem.data.source, np.argsort(modes)
    shape, host = (-1, *(source.shape[mode] for mode in modes[1:])), source.context.host.double
    tensor, mask = (x if x is None else x.reshape(shape).transpose(order) for x in (matrix, mask))
    source = Source(tensor, mask, host, source.home, True, source.mode_names)
    return replace(problem, data=streamed_for(source, problem.rank), given_rules=problem.rules)
