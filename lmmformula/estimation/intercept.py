"""The fit of one regression with random effects.

For the linear model, statsmodels' MixedLM has the same maximum. But its warnings can be silenced
only by changing the filters of the whole process, which is not safe beside other threads.
"""

from dataclasses import replace

import numpy as np

from lmmformula._runner import Runner
from lmmformula.estimation import candidates
from lmmformula.estimation.maximise import Maximiser
from lmmformula.estimation.solution import Solution, solution_at
from lmmformula.exceptions import EstimationError
from lmmformula.likelihood.parameters import Params
from lmmformula.likelihood.random_effects.effects import LOG_ZERO
from lmmformula.likelihood.random_effects.profile import Profile
from lmmformula.likelihood.standardise import Standardised
from lmmformula.records.error_clusters import Errors
from lmmformula.records.estimates import FitOptions, InterceptEstimates
from lmmformula.records.specification import Specification

_MAXITER = 1000  # as in a mixture's fit by default
_ROUNDING = 1e-9  # of the response's spread; smaller residuals within clusters are an exact fit


def options_of(errors: Errors) -> FitOptions:
    """Those of a mixture's fit that is made in the same way."""
    return FitOptions(
        method="em", criterion="bic", errors=errors, n_starts=1, maxiter=_MAXITER, seed=0
    )


def fit_intercept(spec: Specification, errors: Errors) -> InterceptEstimates:
    spec.require_data("fit")
    scaled, name = spec.standardised, spec.recipe.response_name
    is_linear = scaled.problem.is_exact(1) and scaled.problem.weights is None
    with Runner() as runner:
        if is_linear and not spec.effects.has_factor:
            solution = _by_profile(scaled)
        else:
            maximiser = Maximiser(problem=scaled.problem, maxiter=_MAXITER, seed=0)
            solution = maximiser.maximise(spec.pooled, brief=False)
        if solution is None:
            raise EstimationError(
                f"{name!r} is fitted exactly within clusters, so sigma would be 0. Check that it "
                "varies within clusters, and that no term is made from it."
            )
        found = candidates.from_solution(spec, solution)
        options = options_of(errors)
        expected = is_linear and errors.cov_type == "nonrobust"
        covariance = candidates.covariance(spec, options, found, runner, expected=expected)
    assert found.effects is not None
    return InterceptEstimates(
        vector=found.vector,
        covariance=covariance,
        errors=errors,
        llf=found.llf,
        llf_mcse=found.llf_mcse,
        converged=found.converged,
        effects=found.effects,
    )


def _by_profile(scaled: Standardised) -> Solution | None:
    regression, clusters = scaled.problem.components.repeated, scaled.problem.clusters
    x, y = regression.x, regression.less_offset(regression.working)
    ols = x @ y / len(y)
    residual = y - ols @ x
    within = residual - (clusters.sum(residual) / clusters.sizes)[clusters.of_row]
    if not within.std() > _ROUNDING * regression.spread:
        return None
    profile = Profile.of(x, residual, clusters)
    ratio, converged = profile.best_ratio()
    change, sigma, llf = profile.at(ratio)
    params = Params(
        coef=(ols + change)[None],
        shape=np.log([[sigma]]),
        common=np.zeros(0),
        gamma=np.zeros((1, 1)),
        group=np.array([[np.log(sigma) + np.log(ratio) / 2 if ratio else LOG_ZERO]]),
    )
    found = solution_at(scaled.problem, params, 0, converged=converged)
    # The profile keeps its digits where the clusters' spread is many times sigma.
    return replace(found, llf=float(llf + scaled.problem.constant + len(y) * np.log(2 * np.pi) / 2))
