"""Between a mixture's fit at one K as the user sees it, and as the estimation does."""

from dataclasses import replace

from scipy.special import entr

from lmmformula._arrays import Array
from lmmformula.estimation import starts
from lmmformula.estimation.limits import stand_in
from lmmformula.estimation.prior import WeakPrior
from lmmformula.estimation.problem import Problem
from lmmformula.estimation.search import Search
from lmmformula.estimation.solution import Solution
from lmmformula.fitting.estimates import Candidate, FitOptions
from lmmformula.fitting.specification import Specification
from lmmformula.inference import covariance as covariances
from lmmformula.mixing.base import log_alpha_of
from lmmformula.parallel.runner import Runner
from lmmformula.parameters import Params


def problem_of(spec: Specification, options: FitOptions) -> Problem:
    """The standardised problem, with the prior if one was asked for."""
    problem = spec.standardised.problem
    if options.prior is None:
        return problem
    return replace(problem, prior=WeakPrior.of(problem.components, starts.pooled(problem)))


def search_of(spec: Specification, options: FitOptions, seed: int, runner: Runner) -> Search:
    problem, n_starts = problem_of(spec, options), options.n_starts
    return Search.of(problem, n_starts=n_starts, maxiter=options.maxiter, seed=seed, runner=runner)


def as_vector(spec: Specification, solution: Solution) -> Array:
    """The parameters on the user's scale, with a finite stand-in for a limit of alpha."""
    params, scaled = solution.params, spec.standardised
    if solution.mixing != spec.mixing:
        params = stand_in(scaled.problem, params, solution.mixing)
    return spec.layout(params.n_components).pack(scaled.to_user(params))


def from_solution(spec: Specification, solution: Solution) -> Candidate:
    scaled, design, vector = spec.standardised, spec.require_data("fit"), as_vector(spec, solution)
    log_alpha = posterior_pi = None
    if design.codes is not None:
        log_alpha = log_alpha_of(spec.layout(len(solution.resp)).unpack(vector).gamma, design.w.T)
        counts = scaled.user_clusters(scaled.problem.clusters.sum(solution.resp))
        posterior_pi = spec.mixing.posterior_pi(log_alpha, counts)
    return Candidate(
        vector=vector,
        mixing=solution.mixing,
        llf=solution.llf,
        llf_mcse=solution.llf_mcse,
        converged=solution.converged,
        evidence=solution.evidence,
        uncertainty=label_entropy(spec, solution.resp, posterior_pi),
        shares=solution.resp.mean(axis=1),
        log_alpha=log_alpha,
        posterior_pi=posterior_pi,
        resp=scaled.user_rows(solution.resp),
    )


def label_entropy(spec: Specification, resp: Array, posterior_pi: Array | None) -> float:
    """The entropy of each row's label, or each cluster's if its rows share one, summed."""
    return float(entr(posterior_pi if spec.mixing.shares_label else resp).sum())


def user_params(spec: Specification, candidate: Candidate) -> Params:
    return spec.layout(len(candidate.shares)).unpack(candidate.vector)


def standardised(spec: Specification, candidate: Candidate) -> tuple[Problem, Params]:
    """The problem that `candidate` maximises, perhaps a limit of the model's, and where."""
    scaled = spec.standardised
    problem = scaled.problem.with_mixing(candidate.mixing)
    return problem, scaled.from_user(user_params(spec, candidate))


def covariance(
    spec: Specification, options: FitOptions, candidate: Candidate, runner: Runner
) -> covariances.Covariance:
    problem, params = standardised(spec, candidate)
    problem = replace(problem, prior=problem_of(spec, options).prior)
    sandwich = options.cov_type == "cluster"
    if sandwich and spec.labels is None:
        problem = problem.by_row()
    inner = covariances.covariance(
        problem, params, sandwich=sandwich, seed=options.seed, runner=runner
    )
    user = user_params(spec, candidate)
    return covariances.on_user_scale(inner, spec.standardised, user, candidate.mixing)
