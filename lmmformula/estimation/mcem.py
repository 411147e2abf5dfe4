"""Monte Carlo EM on many starts, dropping the poor ones early."""

from dataclasses import replace
from math import ceil

import numpy as np

from lmmformula._arrays import Array
from lmmformula._random import draw_category
from lmmformula.components.msteps import update_components
from lmmformula.estimation.problem import Problem
from lmmformula.estimation.starts import Start
from lmmformula.parallel.runner import Check
from lmmformula.parameters import Params
from lmmformula.posterior.common import bounded_alpha
from lmmformula.posterior.plan import RANKING

_BATCH_CELLS = 50_000  # starts x components x rows that stay in a core's cache
_HEATS = ((12, 0.4), (24, 0.5))  # iterations, and the share of the starts that then go on


def iterate(
    problem: Problem,
    params: Params,
    resp: Array,
    iterations: int,
    rng: np.random.Generator,
    check: Check,
) -> Params:
    """Alternate M-steps and E-steps on a batch of starts, beginning from `resp`.

    The result averages the last iterations, to take out most of the Monte Carlo noise.
    """
    mixing, clusters = problem.mixing, problem.clusters
    labels = np.empty(0) if mixing.logit else draw_category(resp, rng).astype(np.uint8)
    eta, tail = problem.components.eta(params), []
    for iteration in range(iterations):
        check()
        params, eta = update_components(problem.components, params, resp, eta)
        log_alpha = problem.log_alpha(params)
        resp, tables = mixing.sweep(problem.logh(params, eta), log_alpha, clusters, labels, rng)
        gamma = mixing.m_step(params.gamma, tables, bounded_alpha(log_alpha), clusters, problem.w)
        params = replace(params, gamma=gamma)
        if iteration >= (iterations - 1 if mixing.logit else iterations * 2 // 3):
            tail.append(params)
    return Params.from_blocks([block.mean(axis=0) for block in Params.stack(tail).blocks()])


def advance(
    problem: Problem, starts: list[Start], iterations: int, rng: np.random.Generator, check: Check
) -> None:
    """Run each start further, then score it, or mark it as collapsed."""
    size = max(_BATCH_CELLS // (starts[0].params.n_components * problem.n_rows), 1)
    for at in range(0, len(starts), size):
        batch = starts[at : at + size]
        resp = np.stack([start.resp for start in batch if start.resp is not None])
        params = Params.stack([start.params for start in batch])
        params = iterate(problem, params, resp, iterations, rng, check)
        for b, start in enumerate(batch):
            start.params, start.resp, start.status = params[b], None, "collapsed"
            if np.isfinite(problem.logh(start.params)).all() and np.isfinite(params.gamma[b]).all():
                posterior = problem.posterior(
                    start.params, problem.e_step(start.params, RANKING, rng)
                )
                if not problem.components.collapsed(start.params, posterior.resp):
                    llf = problem.loglike(posterior)
                    start.trace.append((start.iterations + iterations, "mcem", llf))
                    start.resp, start.status = posterior.resp, "running"


def ranked(starts: list[Start]) -> list[Start]:
    """The starts that have not collapsed, best first, and finished ones before the rest."""
    alive = (start for start in starts if start.status != "collapsed")
    return sorted(alive, key=lambda s: (not s.finished, -s.llf))


def best(starts: list[Start]) -> Start | None:
    return next(iter(ranked(starts)), None)


def race(
    problem: Problem, starts: list[Start], stretch: int, rng: np.random.Generator, check: Check
) -> None:
    """Run the starts in heats, `stretch` times their usual length, each among the last's best."""
    running = starts
    for iterations, share in _HEATS:
        if running:
            advance(problem, running, stretch * iterations, rng, check)
        order, keep = ranked(running), ceil(share * len(running))
        for start in order[keep:]:
            start.status = "dropped"
        running = order[:keep]
