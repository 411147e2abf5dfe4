"""The driver: the fit of a latent or a global mixture, from top to bottom."""

from dataclasses import replace
from functools import partial

import numpy as np

from lmmformula._arrays import Array
from lmmformula.estimation.classic import Classic, MCEMOptions
from lmmformula.estimation.search import Search
from lmmformula.estimation.solution import Solution
from lmmformula.estimation.standardise import Standardised
from lmmformula.exceptions import EstimationError
from lmmformula.fitting import candidates
from lmmformula.fitting.estimates import COLLAPSED, FitOptions, MixtureEstimates
from lmmformula.fitting.remarks import on_response
from lmmformula.fitting.specification import Specification
from lmmformula.inference.resampling import cross_validate
from lmmformula.parallel.runner import Runner
from lmmformula.parameters import Params


def fit_mixture(
    spec: Specification,
    options: FitOptions,
    *,
    start: Params | None,
    classic: MCEMOptions,
    runner: Runner,
) -> MixtureEstimates:
    """Maximise the likelihood at each K, choose one, and give it standard errors."""
    scaled = spec.standardised
    too_large = {k: why for k in spec.candidates if (why := spec.why_unfit(k))}
    search = candidates.search_of(spec, options, options.seed, runner)
    engine: Search | Classic = replace(search, thorough=len(spec.candidates) == 1)
    if options.method == "mcem-classic":
        engine = Classic(search=search, options=classic, as_theta=partial(_paper_theta, scaled))

    solutions: dict[int, Solution | None]
    if start is None:
        solutions = engine.run([k for k in spec.candidates if k not in too_large])
    else:
        solutions = {start.n_components: engine.run_from(scaled.from_user(start))}
    found = {k: solution for k, solution in sorted(solutions.items()) if solution}
    if not found:
        raise _all_collapsed(spec)

    estimates = MixtureEstimates(
        options=options,
        candidates={k: candidates.from_solution(spec, found[k]) for k in found},
        skipped=too_large | {k: COLLAPSED for k in sorted(solutions) if k not in found},
        cv=cross_validate(search, list(found)) if options.criterion == "cv" else {},
        remarks=on_response(spec),
    )
    k = estimates.chosen(spec.nobs)
    chosen = estimates.candidates[k]
    chosen = replace(chosen, covariance=candidates.covariance(spec, options, chosen, runner))
    return replace(estimates, candidates={**estimates.candidates, k: chosen})


def _all_collapsed(spec: Specification) -> EstimationError:
    asked = list(spec.candidates) if len(spec.candidates) > 1 else spec.candidates[0]
    return EstimationError(
        f"At n_components={asked}, {COLLAPSED}. Look for outliers, heaping or an exact fit in "
        f"{spec.recipe.response_name!r}, or try fewer components."
        + "".join(f" {remark}" for remark in on_response(spec))
    )


def _paper_theta(scaled: Standardised, params: Params) -> Array:
    """The paper's theta: coefficients, variances, and alpha itself where it has no covariates."""
    layout = scaled.problem.layout(params.n_components)
    theta = layout.pack(scaled.to_user(params))
    theta[[p.role == "shape" and p.label == "sigma" for p in layout.parameters]] **= 2
    if len(scaled.problem.w.T) == 1:
        theta[layout.n_regression :] = np.exp(theta[layout.n_regression :])
    return theta
