"""The log-likelihood as a smooth function of the flat vector, to climb or to differentiate."""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from lmmformula._arrays import Array
from lmmformula.likelihood.layout import Layout
from lmmformula.likelihood.mixing.plan import Effort
from lmmformula.likelihood.parameters import Params
from lmmformula.likelihood.problem import Expected, Problem, ProblemEStep


class Point(NamedTuple):
    """A flat vector of parameters, with the objective, its gradient and the E-step there."""

    theta: Array
    params: Params
    llf: float  # with the log prior, if there is one; and so is the score
    score: Array
    posterior: Expected


@dataclass(frozen=True, kw_only=True)
class Surface:
    """The log-likelihood and its score under one E-step, as functions of the flat vector."""

    problem: Problem
    layout: Layout
    e_step: ProblemEStep

    def __call__(self, theta: Array) -> Point:
        """Return the point at the flat vector `theta`, with its log-likelihood, score and E-step.

        Any log prior is added to both. The value is -inf where the score is not finite.
        """
        params = self.layout.unpack(theta)
        eta = self.problem.components.eta(params)
        posterior = self.e_step(params, eta)
        log_prior, prior_gradient = self.problem.log_prior(params)
        score = self.problem.score(params, posterior, eta) + prior_gradient
        llf = self.problem.loglike(posterior) + log_prior if np.isfinite(score).all() else -np.inf
        return Point(theta=theta, params=params, llf=llf, score=score, posterior=posterior)


def surface_at(
    problem: Problem, params: Params, effort: Effort, rng: np.random.Generator
) -> tuple[Surface, Point]:
    """Return the log-likelihood surface whose E-step is set up at `params`, and that point on it.

    The E-step's nodes and random draws are chosen with this `effort`, and then held fixed.
    """
    layout = problem.layout(params.n_components)
    params = replace(params, group=problem.effects.normalised(params.group))
    surface = Surface(problem=problem, layout=layout, e_step=problem.e_step(params, effort, rng))
    return surface, surface(layout.pack(params))
