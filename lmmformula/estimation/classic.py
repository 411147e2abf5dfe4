"""The paper's Algorithm 1 and its stopping rule."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
from scipy.special import digamma, gammaln, polygamma

from lmmformula._arrays import Array
from lmmformula._messages import check_count
from lmmformula._random import stream
from lmmformula._runner import checkpoint
from lmmformula.design.limits import MAX_DRAWS
from lmmformula.estimation.maxima import Estimator
from lmmformula.estimation.solution import Solution, solution_at
from lmmformula.likelihood.components.msteps import maximise_components
from lmmformula.likelihood.mixing.common import Posterior, bounded_alpha, relative
from lmmformula.likelihood.mixing.gibbs import paper_e_step
from lmmformula.likelihood.mixing.plan import TRACING
from lmmformula.likelihood.parameters import Params
from lmmformula.likelihood.problem import Problem
from lmmformula.records.evidence import NO_SEARCH, Evidence, Trace


@dataclass(frozen=True)
class MCEMOptions:
    """The settings of ``method="mcem-classic"``, with the paper's defaults.

    Parameters
    ----------
    draws : int
        Gibbs draws in each E-step (L in the paper).
    batch : int
        Iterations averaged in a batch mean (H).
    lag : int
        Iterations between the two batch means that are compared (d).
    tol : float
        The relative change in the batch mean at which to stop (epsilon).
    delta : float
        Added to the denominator of that change.

    Examples
    --------
    >>> from lmmformula import MCEMOptions
    >>> MCEMOptions(draws=1000)
    MCEMOptions(draws=1000, batch=30, lag=5, tol=0.001, delta=0.001)
    """

    draws: int = 500
    batch: int = 30
    lag: int = 5
    tol: float = 1e-3
    delta: float = 1e-3

    def __post_init__(self) -> None:
        """Raise an error if a count is no positive integer, or a tolerance is out of range."""
        for name in ("draws", "batch", "lag"):
            check_count(name, getattr(self, name), 1, MAX_DRAWS)
        if not (self.tol > 0 and self.delta >= 0):
            raise ValueError(
                f"MCEMOptions needs tol > 0 and delta >= 0, not tol={self.tol!r} and "
                f"delta={self.delta!r}."
            )


def has_converged(path: list[Array], options: MCEMOptions) -> bool:
    """Return whether the `path` of parameter vectors meets the paper's stopping rule.

    That is Shi and Copas's: the mean of the latest batch differs by a relative `tol` at most from
    the mean of the batch that ended `lag` iterations before.
    """
    if len(path) < options.batch + options.lag:
        return False
    now = np.mean(path[-options.batch :], axis=0)
    before = np.mean(path[-options.batch - options.lag : -options.lag], axis=0)
    return bool(
        np.linalg.norm(now - before) / (np.linalg.norm(before) + options.delta) < options.tol
    )


def expected_log_dirichlet(gamma: Array, w: Array, mean_log_pi: Array) -> float:
    """Return the paper's Q(gamma): the expected log Dirichlet density of all clusters' weights.

    Alpha is exp(gamma @ w), with `w` terms x clusters, and `mean_log_pi` is E[log pi], components x
    clusters. A term that is free of gamma is left out.
    """
    alpha = np.exp(gamma @ w)
    return gammaln(alpha.sum(axis=0)).sum() - gammaln(alpha).sum() + (alpha * mean_log_pi).sum()


def maximise_dirichlet(gamma: Array, w: Array, mean_log_pi: Array) -> Array:
    """Return the gamma that maximises `expected_log_dirichlet`, by Fisher scoring from `gamma`.

    This is the M-step for alpha in the paper's equation (7). `w` is terms x clusters, and
    `mean_log_pi` is E[log pi], components x clusters.
    """
    objective = partial(expected_log_dirichlet, w=w, mean_log_pi=mean_log_pi)
    value = objective(gamma)
    q = len(w)
    for _ in range(50):
        alpha = np.exp(gamma @ w)
        total = alpha.sum(axis=0)
        score = ((alpha * (digamma(total) - digamma(alpha) + mean_log_pi)) @ w.T).ravel()
        alpha_gradient = (alpha[:, None, :] * w).reshape(gamma.size, -1)
        information = -(alpha_gradient * polygamma(1, total)) @ alpha_gradient.T
        information += 1e-9 * np.eye(gamma.size)
        for k, own in enumerate(alpha**2 * polygamma(1, alpha)):
            information[k * q : (k + 1) * q, k * q : (k + 1) * q] += (w * own) @ w.T
        step = np.linalg.solve(information, score).reshape(gamma.shape)
        if not score @ step.ravel() > 1e-8:
            break
        while not (higher := objective(gamma + step)) >= value and np.abs(step).max() > 1e-12:
            step /= 2
        gamma = gamma + step
        value = higher
    return gamma


@dataclass(frozen=True, kw_only=True)
class Classic:
    """The paper's Monte Carlo EM, with the interface of an `Estimator`.

    `as_theta` gives the vector that the stopping rule watches, on the user's scale.
    """

    estimator: Estimator
    options: MCEMOptions
    as_theta: Callable[[Params], Array]

    def run(self, candidates: list[int], *ignored: object) -> dict[int, Solution | None]:
        """Return the paper's fit at each K in `candidates`, or None where every start collapses.

        Every K gets the same effort, so the further arguments of `Estimator.run` are ignored.
        """
        order = sorted(candidates, reverse=True)
        self.estimator.search.mcem.compile()
        return dict(zip(order, self.estimator.runner.map(self._solve, zip(order)), strict=True))

    def run_from(self, params: Params) -> Solution | None:
        """Return the fit by the paper's algorithm from the start `params`; None if it collapses."""
        return self._from(params, "given")

    def _solve(self, k: int) -> Solution | None:
        """Return the paper's fit with `k` components, or None if every start collapses.

        The paper leaves the initial values open. These are the ends of a few short runs from random
        starts, tried from the best down. One component needs only a climb from the pooled fit.
        """
        estimator = self.estimator
        if k == 1:
            found = estimator.run_from(estimator.pooled, NO_SEARCH)
            return found and replace(found, evidence=replace(found.evidence, n_reached=None))
        rng = stream(estimator.seed, "classic starts", k)
        count = estimator.n_starts or 5
        tried = estimator.random_starts(k, count, rng)
        return next(filter(None, (self._from(params, "random") for params in tried)), None)

    def _from(self, params: Params, kind: str) -> Solution | None:
        """Run Algorithm 1 from `params`, and return its end as a solution; None if it collapses.

        `kind` names the sort of start in the record of the fit.
        """
        if params.n_components == 1:
            return self.estimator.run_from(params)
        rng = stream(self.estimator.seed, "classic", params.n_components)
        ended = self._algorithm_1(self.estimator.problem, params, rng)
        if ended is None:
            return None
        params, trace, converged = ended
        params = self.estimator.problem.ordered(params)
        found = solution_at(
            self.estimator.problem, params, self.estimator.seed, converged=converged
        )
        return replace(found, evidence=Evidence.of_one(kind, found.llf, trace))

    def _algorithm_1(
        self, problem: Problem, params: Params, rng: np.random.Generator
    ) -> tuple[Params, Trace, bool] | None:
        """Alternate the paper's Gibbs E-step and its M-step from `params`, until its rule stops.

        Returns the last parameters, the log-likelihood at each iteration, and whether the stopping
        rule was met; or None if a component collapses.
        """
        clusters = problem.clusters
        path = list[Array]()
        trace = Trace()
        pi = np.full((params.n_components, len(clusters.pattern)), 1 / params.n_components)
        while len(path) < self.estimator.maxiter and not has_converged(path, self.options):
            checkpoint()
            h = relative(problem.logh(params))[0]
            alpha = bounded_alpha(problem.log_alpha(params))
            resp, mean_log_pi = paper_e_step(h, alpha, clusters, pi, self.options.draws, rng)
            gamma = maximise_dirichlet(params.gamma, problem.w_of_cluster.T, mean_log_pi)
            params = replace(maximise_components(problem.components, params, resp), gamma=gamma)
            if problem.collapsed(params, Posterior.empty(len(resp), clusters)._replace(resp=resp)):
                return None
            path.append(self.as_theta(params))
            rough = problem.e_step(params, TRACING, rng)(params)
            trace.append((len(path), "mcem", problem.loglike(rough)))
        return params, trace, has_converged(path, self.options)
