"""What a fit at one K leaves behind."""

from dataclasses import dataclass, field

from lmmformula._arrays import Array
from lmmformula._random import stream
from lmmformula.likelihood.mixing import Mixing
from lmmformula.likelihood.parameters import Params
from lmmformula.likelihood.problem import Problem
from lmmformula.likelihood.random_effects.posteriors import EffectsPosterior
from lmmformula.likelihood.related.fitted import SharedFit
from lmmformula.records.evidence import Evidence


@dataclass(frozen=True, kw_only=True)
class Solution:
    """A maximum at one K: standardised parameters in their final order, and the E-step there."""

    params: Params
    mixing: Mixing  # not the problem's own where the maximum lies at a limit of alpha
    llf: float
    llf_mcse: float
    resp: Array
    converged: bool
    effects: EffectsPosterior | None = None
    shared: SharedFit | None = None
    log_prior: float = 0.0
    trace: tuple[float, ...] = ()  # the `objective` after each step of the finish
    close_limits: tuple[Mixing, ...] = ()  # of alpha: near enough to have a higher maximum
    evidence: Evidence = field(default_factory=Evidence)

    @property
    def objective(self) -> float:
        """Return what was maximised: the log-likelihood, plus the log of any prior."""
        return self.llf + self.log_prior


def solution_at(
    problem: Problem, params: Params, seed: int, *, converged: bool, roughly: bool = False
) -> Solution:
    """Return the solution at `params`, with its likelihood and posterior evaluated afresh.

    New random draws keep the value free of a climb's optimism. `roughly` asks for less effort.
    """
    posterior, mcse = problem.evaluate(params, rng := stream(seed, "measure"), roughly)
    return Solution(
        params=params,
        mixing=problem.mixing,
        llf=problem.loglike(posterior),
        llf_mcse=mcse,
        resp=posterior.resp,
        effects=problem.effects_posterior(params, posterior, rng),
        shared=problem.shared_fit(posterior),
        converged=converged,
        log_prior=problem.log_prior(params)[0],
    )
