"""The driver: the fit of a latent or a global mixture, from top to bottom."""

from dataclasses import replace
from functools import partial

import numpy as np

from lmmformula._arrays import Array
from lmmformula._runner import Runner
from lmmformula.estimation import candidates
from lmmformula.estimation.classic import Classic, MCEMOptions
from lmmformula.estimation.maxima import Estimator, Solutions
from lmmformula.estimation.resampling import cross_validate
from lmmformula.exceptions import EstimationError
from lmmformula.likelihood.parameters import Params
from lmmformula.likelihood.standardise import Standardised
from lmmformula.records.estimates import COLLAPSED, FitOptions, MixtureEstimates
from lmmformula.records.specification import Specification

_AUTO_STEP = 4  # K that n_components="auto" fits at a time, so that they can share their effort
_AUTO_PATIENCE = 2  # it stops so many K past the best, since one K may be a poor local maximum


def fit_mixture(
    spec: Specification,
    options: FitOptions,
    *,
    start: Params | None,
    classic: MCEMOptions,
    runner: Runner,
) -> MixtureEstimates:
    """Maximise the likelihood at each K, choose one, and return the estimates with its errors.

    `start`, if there is one, is in standardised coordinates, and replaces the search. `classic`
    holds the settings of the paper's algorithm, if that is the method.
    """
    estimator = candidates.estimator_of(spec, options, options.seed, runner)
    engine: Estimator | Classic = estimator
    if options.method == "mcem-classic":
        engine = Classic(
            estimator=estimator, options=classic, as_theta=partial(_paper_theta, spec.standardised)
        )
    cost = spec.cost_of_parameter(options.criterion)

    solutions: Solutions = {}
    cv: dict[int, float] = {}
    wanted = _first_candidates(spec) if start is None else [start.n_components]
    while wanted:
        if start is None:
            solutions |= engine.run(wanted, cost, solutions)
        else:
            solutions[start.n_components] = engine.run_from(start)
        if options.criterion == "cv":
            cv |= cross_validate(spec, estimator, [k for k in wanted if solutions[k]])
        estimates = _estimates(spec, options, solutions, cv)
        estimates, wanted = _go_on(spec, estimates) if spec.auto and not start else (estimates, [])

    k = estimates.chosen(spec)
    chosen = estimates.candidates[k]
    found = solutions[k]
    assert found is not None
    covariance = candidates.covariance(spec, options, chosen, runner)
    in_doubt = engine is estimator and chosen.converged and not covariance.concave
    in_doubt = in_doubt and bool(
        chosen.llf_mcse or not estimator.problem.with_mixing(chosen.mixing).is_exact(k)
    )
    if in_doubt and (further := estimator.maximiser.refined(found)):
        found = further
        chosen = candidates.from_solution(spec, found)
        covariance = candidates.covariance(spec, options, chosen, runner)
    chosen = replace(chosen, covariance=covariance)
    fits = {**estimates.candidates, k: chosen}
    return replace(estimates, candidates=fits)


def _first_candidates(spec: Specification) -> list[int]:
    """Return the K to fit first: all that the data allow, or only the first few under "auto"."""
    possible = [k for k in spec.candidates if not spec.why_unfit(k)]
    return possible[:_AUTO_STEP] if spec.auto else possible


def _estimates(
    spec: Specification, options: FitOptions, solutions: Solutions, cv: dict[int, float]
) -> MixtureEstimates:
    """Return the record of all the fits so far, with the reason why any other K was skipped.

    `cv` holds any cross-validated scores by K. It raises an error if every fit collapsed.
    """
    if not any(solutions.values()):
        raise _all_collapsed(spec)
    asked = spec.candidates[: spec.counted(max(solutions)) + 1] if spec.auto else spec.candidates
    too_large = {k: why for k in asked if (why := spec.why_unfit(k))}
    return MixtureEstimates(
        options=options,
        candidates={
            k: candidates.from_solution(spec, s) for k, s in sorted(solutions.items()) if s
        },
        skipped=too_large | {k: COLLAPSED for k, s in sorted(solutions.items()) if not s},
        cv=dict(cv),
    )


def _go_on(spec: Specification, estimates: MixtureEstimates) -> tuple[MixtureEstimates, list[int]]:
    """For n_components="auto", return the estimates to keep, and the K to fit next.

    Once two K in a row have failed to improve on the best criterion, the estimates are cut off
    there and the list is empty.
    """
    badness = estimates.badness(spec)
    tried = sorted({*badness.index, *(k for k in estimates.skipped if not spec.why_unfit(k))})
    for k in tried:
        so_far = badness.loc[:k]
        if len(so_far) and k - so_far.idxmin() >= _AUTO_PATIENCE:
            return estimates.up_to(k), []
    last = spec.counted(tried[-1])
    following = spec.candidates[last : last + max(_AUTO_STEP, last // 2)]
    return estimates, [k for k in following if not spec.why_unfit(k)]


def _all_collapsed(spec: Specification) -> EstimationError:
    """Return the error to raise when every start collapsed at every K, with what to try."""
    asked = spec.n_components
    return EstimationError(
        f"At n_components={asked!r}, {COLLAPSED}. Look for outliers, heaping or an exact fit in "
        f"{spec.recipe.response_name!r}, or try fewer components or prior='weak'."
    )


def _paper_theta(scaled: Standardised, params: Params) -> Array:
    """Return the paper's vector theta on the user's scale, from standardised `params`.

    It holds the coefficients, the variances in place of sigma, and alpha itself in place of its log
    where alpha has no covariates.
    """
    layout = scaled.problem.layout(params.n_components)
    theta = layout.pack(scaled.to_user(params))
    theta[[p.role == "shape" and p.label == "sigma" for p in layout.parameters]] **= 2
    if len(scaled.problem.w.T) == 1:
        theta[layout.n_regression :] = np.exp(theta[layout.n_regression :])
    return theta
