"""Between a mixture's fit at one K as the user sees it, and as the estimation does."""

from dataclasses import replace

import numpy as np
from scipy.special import entr

from lmmformula._arrays import Array
from lmmformula._runner import Runner
from lmmformula.estimation import linear
from lmmformula.estimation.maxima import Estimator
from lmmformula.estimation.solution import Solution
from lmmformula.inference import covariance as covariances
from lmmformula.likelihood.limits import stand_in
from lmmformula.likelihood.mixing.base import log_alpha_of
from lmmformula.likelihood.parameters import Params
from lmmformula.likelihood.prior import WeakPrior
from lmmformula.likelihood.problem import Problem
from lmmformula.likelihood.random_effects.posteriors import EffectsPosterior
from lmmformula.records.covariance import Covariance
from lmmformula.records.estimates import Candidate, FitOptions
from lmmformula.records.specification import Specification


def problem_of(spec: Specification, options: FitOptions) -> Problem:
    """Return the model's standardised likelihood, with the weak prior if `options` ask for it."""
    problem = spec.standardised.problem
    if options.prior is None:
        return problem
    layout = problem.layout(spec.pooled.n_components)
    return replace(problem, prior=WeakPrior.of(layout, problem.components, spec.pooled))


def estimator_of(spec: Specification, options: FitOptions, seed: int, runner: Runner) -> Estimator:
    """Return the `Estimator` that maximises this model's likelihood with these options."""
    return Estimator(
        problem=problem_of(spec, options),
        pooled=spec.pooled,
        n_starts=options.n_starts,
        maxiter=options.maxiter,
        seed=seed,
        runner=runner,
    )


def as_vector(spec: Specification, solution: Solution) -> Array:
    """Return a solution's flat vector of parameters on the user's scale.

    If the maximum lies at a limit of alpha, finite gammas stand in for that limit.
    """
    params = solution.params
    scaled = spec.standardised
    if solution.mixing != spec.mixing:
        params = stand_in(scaled.problem, params, solution.mixing)
    return spec.layout(params.n_components).pack(scaled.to_user(params))


def posterior_effects(spec: Specification, solution: Solution) -> EffectsPosterior | None:
    """Return the posterior of the groups' random effects on the user's scale; None without any."""
    return solution.effects and spec.standardised.posterior_to_user(
        solution.effects, solution.params
    )


def from_solution(spec: Specification, solution: Solution) -> Candidate:
    """Return a standardised `solution` as the record that the results keep of one K.

    Its parameters and log-likelihood are put on the user's scale, and its rows and groups in the
    user's order. The components' shares, the labels' entropy and the groups' weights are added.
    """
    scaled = spec.standardised
    design = spec.require_data("fit")
    vector = as_vector(spec, solution)
    log_alpha = posterior_pi = None
    if design.codes is not None:
        log_alpha = log_alpha_of(spec.layout(len(solution.resp)).unpack(vector).gamma, design.w.T)
        counts = scaled.user_clusters(scaled.problem.clusters.count(solution.resp))
        posterior_pi = spec.mixing.posterior_pi(log_alpha, counts)
    # Where rows share a label, the entropy is that of the groups' labels.
    entropies = scaled.problem.weighted_rows(entr(solution.resp).sum(axis=0))
    group_shares = None
    if spec.mixing.shares_label:
        firsts = solution.resp[:, scaled.problem.clusters.bounds[:-1]]
        group_shares = np.average(firsts, axis=1, weights=scaled.problem.weights)
        entropies = scaled.problem.weighted(entr(firsts).sum(axis=0))
        entropies *= len(entropies) / scaled.problem.weighted(np.ones(len(entropies))).sum()
    effects = posterior_effects(spec, solution)
    unit = spec.mean_weight  # the problem's sampling weights have a mean of 1
    return Candidate(
        vector=vector,
        mixing=solution.mixing,
        llf=unit * solution.llf,
        llf_mcse=unit * solution.llf_mcse,
        converged=solution.converged,
        evidence=solution.evidence if unit == 1 else solution.evidence.scaled(unit),
        uncertainty=float(entropies.sum()),
        shares=(solution.resp * spec.population_weights).sum(axis=1) / spec.nobs,
        group_shares=group_shares,
        log_alpha=log_alpha,
        posterior_pi=posterior_pi,
        resp=scaled.user_rows(solution.resp),
        effects=effects and effects.take(np.argsort(scaled.clusters)),
        shared=solution.shared
        and solution.shared.placed(scaled.clusters, len(scaled.clusters), scaled.units.factor[-1]),
    )


def user_params(spec: Specification, candidate: Candidate) -> Params:
    """Return a candidate's flat vector unpacked into `Params`, still on the user's scale."""
    return spec.layout(len(candidate.shares)).unpack(candidate.vector)


def standardised(spec: Specification, candidate: Candidate) -> tuple[Problem, Params]:
    """Return the likelihood that `candidate` maximises, and its standardised parameters.

    The likelihood is that of a limit of alpha if the maximum lies there. It has no prior.
    """
    scaled = spec.standardised
    problem = scaled.problem.with_mixing(candidate.mixing)
    return problem, scaled.from_user(user_params(spec, candidate))


def covariance(
    spec: Specification,
    options: FitOptions,
    candidate: Candidate,
    runner: Runner,
) -> Covariance:
    """Return the covariance of a candidate's parameters, as the user sees them.

    It is the inverse of the observed information, or of the `expected` one, or else the sandwich
    that `options` ask for.
    """
    problem, params = standardised(spec, candidate)
    problem = replace(problem, prior=problem_of(spec, options).prior)
    sandwich = None
    if options.errors.cov_type != "nonrobust":
        problem, sandwich = options.errors.units(spec, problem)
    # A linear RandomIntercept has the errors of lme4 and nlme, from the expected information.
    expected = spec.kind == "RandomIntercept" and sandwich is None and linear.is_linear(problem)
    inner = covariances.covariance(
        problem, params, sandwich=sandwich, seed=options.seed, runner=runner, expected=expected
    )
    user = user_params(spec, candidate)
    found = covariances.on_user_scale(inner, spec.standardised, user, candidate.mixing)
    layout = spec.layout(user.n_components)
    return replace(found, root=layout.report(found.root), flat=layout.report(found.flat))
