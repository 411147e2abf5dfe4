"""The maximum of one normal regression with a random intercept, by its profile likelihood.

statsmodels' MixedLM has the same maximum. But its warnings can be silenced only by changing the
filters of the whole process, which is not safe beside other threads.
"""

from dataclasses import replace

import numpy as np

from lmmformula.estimation.solution import Solution, solution_at
from lmmformula.likelihood.parameters import Params
from lmmformula.likelihood.problem import Problem
from lmmformula.likelihood.random_effects.effects import LOG_ZERO
from lmmformula.likelihood.random_effects.problem import EffectsProblem
from lmmformula.likelihood.random_effects.profile import Profile
from lmmformula.records.evidence import NO_SEARCH, Evidence

_ROUNDING = 1e-9  # of the response's spread; smaller residuals within clusters are an exact fit


def is_linear(problem: Problem) -> bool:
    """Whether the problem at K = 1 is an unweighted linear mixed model, with no prior."""
    is_plain = problem.weights is None and problem.prior is None
    is_plain = is_plain and not problem.extra_blocks
    return isinstance(problem, EffectsProblem) and is_plain and problem.is_exact(1)


def has_profile(problem: Problem, pooled: Params) -> bool:
    """Whether `by_profile` applies: the model is linear, with an intercept for its one effect.

    `pooled` is one regression fitted to all the rows.
    """
    if pooled.n_components > 1 or len(pooled.common) or not is_linear(problem):
        return False
    return isinstance(problem, EffectsProblem) and not problem.effects.has_factor


def by_profile(problem: Problem, pooled: Params) -> Solution | None:
    """The maximum at K = 1; None if the response is fitted exactly within clusters.

    Given the ratio of the two variances, the coefficients and sigma are those of generalised
    least squares. So only that ratio is searched for. `pooled` supplies the parameters' shapes.
    """
    regression = problem.components.repeated
    clusters = problem.clusters
    y = regression.less_offset(regression.working)
    ols = regression.x @ y / len(y)
    residual = y - ols @ regression.x
    within = residual - (clusters.sum(residual) / clusters.sizes)[clusters.of_row]
    if not within.std() > _ROUNDING * regression.spread:
        return None
    profile = Profile.of(regression.x, residual, clusters)
    ratio, converged = profile.best_ratio()
    change, sigma, llf = profile.at(ratio)
    params = replace(
        pooled,
        coef=(ols + change)[None],
        shape=np.log([[sigma]]),
        group=np.array([[np.log(sigma) + np.log(ratio) / 2 if ratio else LOG_ZERO]]),
    )
    # The profile keeps its digits where the clusters' spread is many times sigma.
    llf = float(llf + problem.constant + len(y) * np.log(2 * np.pi) / 2)
    found = solution_at(problem, params, 0, converged=converged)
    return replace(found, llf=llf, trace=(llf,), evidence=Evidence.of_climb(NO_SEARCH, llf, (llf,)))
