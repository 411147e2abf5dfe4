"""Give each cluster the cheapest E-step that is accurate for its size and K."""

from collections.abc import Callable, Iterator
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from lmmformula._arrays import Array
from lmmformula._runner import checkpoint
from lmmformula.likelihood.mixing import counts, extreme, partitions, quadrature, thinning
from lmmformula.likelihood.mixing.common import Clusters, Posterior, bounded_alpha, relative
from lmmformula.likelihood.mixing.importance import ImportanceSample

PartialEStep = Callable[[Array, Array, Posterior], None]

_THINNED_ROWS = 64  # beyond this, sampling the weights is more accurate for the same work
_LARGEST_EXACT = 2e7  # transitions in one cluster
_STORED_STATES = 12_000_000
_STORED_DRAWS = 12_000_000
_ENOUGH = (0.08, 0.25, 0.0)  # standard errors that suffice after each round of `evaluate`
_REPLICATES = 4


class Effort(NamedTuple):
    """The limits on the work and the error of an E-step, for each of its methods."""

    exact: float  # transitions a row, up to which the E-step is exact
    nodes: int  # of a quadrature rule
    tolerance: float  # between two orders of it, in the log-likelihood of one of 100 clusters
    states: int  # of the thinned count recursion, or labelings under random effects
    draws: int  # of the weights
    keep: int  # of those draws
    integral: float = 1e-5  # the relative error of a cluster's integral over a random intercept
    points: int = 128  # of a cluster's integral over random slopes
    rounds: int = 5  # of a climb whose gains are only noise, over which it averages


TRACING = Effort(exact=60, nodes=0, tolerance=0.0, states=12, draws=64, keep=64)
TRYING = Effort(
    exact=150,
    nodes=700,
    tolerance=0.1,
    states=28,
    draws=384,
    keep=96,
    integral=1e-2,
    points=32,
    rounds=2,
)
CLIMBING = Effort(
    exact=700, nodes=17_000, tolerance=0.02, states=96, draws=1024, keep=256, integral=4e-4
)
CURVATURE = Effort(
    exact=2500,
    nodes=40_000,
    tolerance=0.01,
    states=384,
    draws=3072,
    keep=768,
    integral=1e-6,
    points=256,
)
REPORTING = Effort(
    exact=10_000, nodes=100_000, tolerance=0.003, states=96, draws=512, keep=512, points=512
)


def _by_quadrature(
    h: Array, alpha: Array, clusters: Clusters, which: Array, effort: Effort
) -> tuple[list[quadrature.Quadrature], Array, Array]:
    """Choose Gauss quadrature rules for those of the clusters `which` that one can serve.

    The tolerance of `effort` is tightened if they are many. Returns the rules, each cluster's
    estimated error in log-likelihood, and the clusters left over.
    """
    tolerance = effort.tolerance * min(np.sqrt(100 / max(len(which), 1)), 1.0)
    return quadrature.choose(h, alpha, clusters, which, effort.nodes, tolerance)


def _exact_steps(clusters: Clusters, k: int, budget: float) -> tuple[list[PartialEStep], Array]:
    """Return the exact E-steps for the clusters within `budget`, and the other clusters' numbers.

    The budget is the work allowed for each row, with `k` components. The division is cached.
    """
    if (k, budget) not in clusters.memo:
        clusters.memo[k, budget] = _divide(clusters.sizes, k, budget)
    exact, left = clusters.memo[k, budget]
    return [partial(e_step, clusters, which) for e_step, which in exact], left


def _divide(sizes: Array, k: int, budget: float) -> tuple[list[Any], Array]:
    """Assign clusters of these `sizes` to the cheaper exact E-step, as far as `budget` allows.

    The budget is the work for a row with `k` components. It holds for each cluster, unless it
    covers all of them on average. Returns pairs of an E-step and its clusters, and the clusters
    left over.
    """
    distinct, repeats = (part.tolist() for part in np.unique(sizes, return_counts=True))
    by_counts = np.array([counts.cost(n, k) for n in distinct])
    by_partitions = np.array(
        [partitions.cost(n, k, m) for n, m in zip(distinct, repeats, strict=True)]
    )
    cost = np.minimum(by_counts, by_partitions)
    covered = cost @ repeats <= min(budget * sizes.sum(), 5e8)
    is_exact = (cost <= _LARGEST_EXACT) & (covered | (cost <= budget * np.array(distinct)))
    order = np.argsort(sizes, kind="stable")
    exact, counted = (np.repeat(mask, repeats) for mask in (is_exact, by_counts <= by_partitions))
    steps = [(counts.e_step, order[exact & counted]), (partitions.e_step, order[exact & ~counted])]
    return [step for step in steps if len(step[1])], order[~exact]


def is_large(alpha: Array, clusters: Clusters, which: Array) -> Array:
    """Return a mask of the clusters `which` whose weights are to be sampled by importance.

    They have many rows, and a prior that is not far tighter than their data. The others get the
    thinned count recursion.
    """
    sizes = clusters.sizes[which]
    # A prior far tighter than the data would leave fixed draws of the weights no room to move.
    return (sizes > _THINNED_ROWS) & (alpha.sum(axis=0)[clusters.pattern[which]] < 20 * sizes)


def _sampled_steps(
    h: Array,
    alpha: Array,
    clusters: Clusters,
    which: Array,
    effort: Effort,
    rng: np.random.Generator,
) -> Iterator[PartialEStep]:
    """Yield Monte Carlo E-steps that between them cover the clusters `which`, within `effort`.

    Middling clusters get the thinned count recursion, and large ones importance sampling. The
    random choices are made at the densities `h` and `alpha`.
    """
    is_drawn = is_large(alpha, clusters, which)
    middling = which[~is_drawn]
    large = which[is_drawn]
    rows = max(clusters.sizes[middling].sum(), 1)
    cap = int(np.clip(_STORED_STATES // rows, 8, effort.states))
    for part in thinning.chunks(clusters, middling, cap, len(h)):
        checkpoint()
        yield thinning.ThinnedCounts(h, alpha, clusters, part, cap, rng)
    keep = int(np.clip(_STORED_DRAWS // max(len(large) * len(h), 1), 64, effort.keep))
    batch = max((1 << 18) // (effort.draws * len(h)), 1)
    for at in range(0, len(large), batch):
        checkpoint()
        yield ImportanceSample(h, alpha, clusters, large[at : at + batch], effort.draws, keep, rng)


def is_exact(n_components: int, clusters: Clusters, effort: Effort) -> bool:
    """Return whether every cluster is small enough for an exact E-step within `effort`."""
    return not len(_exact_steps(clusters, n_components, effort.exact)[1])


class Plan:
    """The Dirichlet's E-step, with its random choices made at (logh, log_alpha) and held fixed."""

    def __init__(
        self,
        logh: Array,
        log_alpha: Array,
        clusters: Clusters,
        effort: Effort,
        rng: np.random.Generator,
    ) -> None:
        """Give each cluster an exact E-step, a quadrature rule or a sample, as `effort` allows.

        The rules and samples are chosen at `logh` and `log_alpha`.
        """
        self._clusters = clusters
        self._steps, left = _exact_steps(clusters, len(logh), effort.exact)
        self.exact = not len(left)
        if len(left):
            h = relative(logh)[0]
            alpha = bounded_alpha(log_alpha)
            rules, _, left = _by_quadrature(h, alpha, clusters, left, effort)
            self._steps += [*rules, *_sampled_steps(h, alpha, clusters, left, effort, rng)]
        self.random = len(left) > 0

    def __call__(self, logh: Array, log_alpha: Array) -> Posterior:
        """Return all the clusters' E-step at `logh` and `log_alpha`, each by its chosen method."""
        (h, peak) = relative(logh)
        alpha = bounded_alpha(log_alpha)
        out = Posterior.empty(len(h), self._clusters)
        for step in self._steps:
            checkpoint()
            step(h, alpha, out)
        return out._replace(loglike=out.loglike + self._clusters.sum(peak))


def _replicate(
    h: Array,
    alpha: Array,
    clusters: Clusters,
    which: Array,
    effort: Effort,
    rng: np.random.Generator,
    out: Posterior,
) -> Array:
    """Write to `out` the pool of several independent Monte Carlo E-steps of the clusters `which`.

    Returns the variance of each of those clusters' pooled log-likelihoods.
    """
    rows = clusters.rows(which)
    sizes = clusters.sizes[which]
    loglikes = np.empty((_REPLICATES, len(which)))
    resp = np.zeros(1)
    score = np.zeros(1)
    pooled = np.full(len(which), -np.inf)
    for loglike in loglikes:
        for step in _sampled_steps(h, alpha, clusters, which, effort, rng):
            step(h, alpha, out)
        loglike[:] = out.loglike[which]
        pooled = np.logaddexp(pooled, loglike)
        share = np.exp(loglike - pooled)
        resp = resp + np.repeat(share, sizes) * (out.resp[:, rows] - resp)
        score = score + share * (out.score[:, which] - score)
    out.loglike[which] = pooled - np.log(_REPLICATES)
    out.resp[:, rows] = resp
    out.score[:, which] = score
    return loglikes.var(axis=0, ddof=1) / _REPLICATES


def evaluate(
    logh: Array,
    log_alpha: Array,
    clusters: Clusters,
    rng: np.random.Generator,
    roughly: bool = False,
) -> tuple[Posterior, float]:
    """Return the Dirichlet's accurate E-step, and the standard error of its total log-likelihood.

    Clusters are done exactly, by quadrature, or by Monte Carlo with more effort where the error is
    largest, unless `roughly`. The error of a quadrature rule is taken to be its difference from the
    order below.
    """
    (h, peak) = relative(logh)
    alpha = bounded_alpha(log_alpha)
    out = Posterior.empty(len(h), clusters)
    variance = np.zeros(len(clusters.pattern))
    for budget in (REPORTING.exact, CURVATURE.exact):
        # The larger budget is worth its time only where it leaves no Monte Carlo error at all.
        steps, which = _exact_steps(clusters, len(h), budget)
        if not len(which) and budget * h.shape[1] < 1e9:
            break
    rules, change, which = _by_quadrature(
        h, alpha, clusters, which, CLIMBING if roughly else REPORTING
    )
    steps += rules
    for step in steps:
        checkpoint()
        step(h, alpha, out)
    effort = REPORTING._replace(states=TRYING.states) if roughly else REPORTING
    for enough in _ENOUGH[-1:] if roughly else _ENOUGH:
        if not len(which):
            break
        variance[which] = _replicate(h, alpha, clusters, which, effort, rng, out)
        if not variance.sum() > enough**2:
            break
        which = np.flatnonzero(variance > 2 * variance[variance > 0].mean())
        effort = effort._replace(
            states=4 * effort.states, draws=4 * effort.draws, keep=4 * effort.keep
        )
    out = out._replace(loglike=out.loglike + clusters.sum(peak))
    if np.isfinite(peak).all():
        for i in extreme.needs_logs(log_alpha, clusters, out):
            rows = slice(clusters.bounds[i], clusters.bounds[i + 1])
            redone = extreme.e_step(logh[:, rows], log_alpha[:, clusters.pattern[i]])
            out.loglike[i], out.resp[:, rows], out.score[:, i], cut = redone
            variance[i] = cut**2
    return out, float(np.sqrt(variance.sum() + (change**2).sum()))
