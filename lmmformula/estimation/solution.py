"""What a fit at one K leaves behind."""

from dataclasses import dataclass, field

from lmmformula._arrays import Array
from lmmformula._random import stream
from lmmformula.likelihood.mixing import Mixing
from lmmformula.likelihood.parameters import Params
from lmmformula.likelihood.problem import Problem
from lmmformula.likelihood.random_effects.posteriors import EffectsPosterior
from lmmformula.records.evidence import Evidence


@dataclass(frozen=True, kw_only=True)
class Solution:
    """Standardised parameters, in their final order, and the E-step at them."""

    params: Params
    mixing: Mixing  # not the problem's own where the maximum lies at a limit of alpha
    llf: float
    llf_mcse: float
    resp: Array
    converged: bool
    effects: EffectsPosterior | None = None
    log_prior: float = 0.0
    trace: tuple[float, ...] = ()  # the `objective` after each step of the finish
    close_limits: tuple[Mixing, ...] = ()  # of alpha: near enough to have a higher maximum
    evidence: Evidence = field(default_factory=Evidence)

    @property
    def objective(self) -> float:
        """What was maximised."""
        return self.llf + self.log_prior


def solution_at(
    problem: Problem, params: Params, seed: int, *, converged: bool, roughly: bool = False
) -> Solution:
    """The likelihood measured afresh, free of a climb's optimism."""
    posterior, mcse = problem.evaluate(params, rng := stream(seed, "measure"), roughly)
    return Solution(
        params=params,
        mixing=problem.mixing,
        llf=problem.loglike(posterior),
        llf_mcse=mcse,
        resp=posterior.resp,
        effects=problem.effects_posterior(params, posterior, rng),
        converged=converged,
        log_prior=problem.log_prior(params)[0],
    )
