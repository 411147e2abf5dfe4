"""Monte Carlo EM on many starts, dropping the poor ones early."""

from math import ceil

import numpy as np

from lmmformula._arrays import Array
from lmmformula.estimation.layout import Params
from lmmformula.estimation.msteps import update_components, update_weights
from lmmformula.estimation.parallel import Check
from lmmformula.estimation.problem import Problem
from lmmformula.estimation.starts import Start
from lmmformula.posterior import gibbs
from lmmformula.posterior.common import bounded_alpha, relative
from lmmformula.posterior.plan import LIMITS, RANKING

_BATCH_CELLS = 50_000  # starts x components x rows that stay in a core's cache
_HEATS = ((12, 0.4), (24, 0.5))  # iterations, and the share of the starts that then go on


def _draw_labels(resp: Array, rng: np.random.Generator) -> Array:
    gap, labels = rng.random(resp[:, 0].shape), np.zeros(resp[:, 0].shape, np.uint8)
    for k in range(resp.shape[1] - 1):
        gap -= resp[:, k]
        labels += gap > 0
    return labels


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
    limit, clusters = LIMITS.get(problem.mixing), problem.clusters
    labels = _draw_labels(resp, rng) if limit is None else np.empty(0)
    eta, tail = problem.eta(params), []
    for iteration in range(iterations):
        check()
        params, eta = update_components(problem, params, resp, eta)
        logh, log_alpha = problem.logh(params, eta), problem.log_alpha(params)
        alpha = bounded_alpha(log_alpha)
        if limit is None:
            h = relative(logh, overwrite=True)[0]
            resp, tables = gibbs.e_step(h, alpha, clusters, labels, rng)
        else:
            _, resp, tables = limit(logh, log_alpha, clusters)
        params = update_weights(problem, params, tables, alpha)
        if iteration >= (iterations - 1 if limit else iterations * 2 // 3):
            tail.append(params)
    return Params(*(block.mean(axis=0) for block in Params.stack(tail).blocks()))


def advance(
    problem: Problem, starts: list[Start], iterations: int, rng: np.random.Generator, check: Check
) -> None:
    """Run each start further, then score it, or mark it as collapsed."""
    size = max(_BATCH_CELLS // (starts[0].params.n_components * problem.nobs), 1)
    for at in range(0, len(starts), size):
        batch = starts[at : at + size]
        resp = np.stack([start.resp for start in batch if start.resp is not None])
        params = Params.stack([start.params for start in batch])
        params = iterate(problem, params, resp, iterations, rng, check)
        for b, start in enumerate(batch):
            start.params, start.resp, start.status = params[b], None, "collapsed"
            if np.isfinite(problem.logh(start.params)).all() and np.isfinite(params.gamma[b]).all():
                posterior = problem.e_step(start.params, problem.plan(start.params, RANKING, rng))
                if not problem.collapsed(start.params, posterior.resp):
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
