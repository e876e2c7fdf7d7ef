"""A start for a rough call: a loose ``tol``, with random starts asked for.

`parafac` then ends after a few sweeps, sooner than a small tensor could be compressed. So a few
random starts race on the tensor itself.
"""

from __future__ import annotations

import math
from dataclasses import replace

from .._base.linalg import Factors, unit_rows
from .._reduction.method import Method
from .._solvers.feasible import made_feasible
from .missing import ROUGH_MULTIPLE
from .pool import Pool
from .problem import Problem
from .revival import revived
from .route import STRIDE
from .starts import Start, plan_of_shape, small_length


def rough_start(problem: Problem, method: Method) -> Start:
    route, rules = problem.route, replace(problem.start_rules, stride=STRIDE)
    with problem.monitor.stage("search") as stage:
        starts = [_random(problem) for _ in range(route.search.pool_size)]
        pool = Pool(problem.data, starts, rules, route.work)
        if route.checks_cancellation or route.checks_gaps:
            # Without a ridge, a model that diverges or runs away in the gaps would win.
            noise = problem.noise_ridge(pool.descent.squared_errors.min())
            pool.descent.set_ridge(rules.under(ROUGH_MULTIPLE * noise).ridge)
        ends = pool.drained(route.search.n_sweeps, races=True)
        best = min(ends, key=lambda end: end.objective)
        stage.error = math.sqrt(best.squared_error)
        problem.monitor.note(stage.error)
    return Start(
        revived(problem.data, problem.rng, best.factors, rules), plan_of_shape(problem, method)
    )


def _random(problem: Problem) -> Factors:
    shape, rank = problem.data.shape, problem.rank
    draws = (problem.data.context.normal(problem.rng, (rank, size)) for size in shape)
    factors = [small_length(rank, len(shape)) * unit_rows(rows) for rows in draws]
    return made_feasible(factors, problem.start_rules.constraints)
