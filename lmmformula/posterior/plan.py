"""Give each cluster the cheapest E-step that is accurate for its size and K."""

from collections.abc import Callable, Iterator
from functools import partial
from typing import Any, Literal, NamedTuple

import numpy as np

from lmmformula._arrays import Array
from lmmformula.posterior import counts, extreme, lattice, limits, partitions
from lmmformula.posterior.common import Clusters, Posterior, bounded_alpha, relative, softmax
from lmmformula.posterior.importance import Draws

Mixing = Literal["dirichlet", "independent", "grouped"]
Step = Callable[[Array, Array, Posterior], None]
LIMITS = {"independent": limits.independent, "grouped": limits.grouped}

_LATTICE_ROWS = 64  # beyond this, sampling the weights is more accurate for the same work
_LARGEST_EXACT = 2e7  # transitions in one cluster
_STORED_STATES = 12_000_000
_STORED_DRAWS = 12_000_000
_ENOUGH = (0.08, 0.25, 0.0)  # standard errors that suffice after each round of measuring
_REPLICATES = 4


class Effort(NamedTuple):
    """How much work a cluster may take."""

    exact: float  # transitions a row, up to which the E-step is exact
    states: int
    draws: int
    keep: int


RANKING = Effort(60, 12, 64, 64)
TRYING = Effort(150, 28, 384, 96)
CLIMBING = Effort(700, 96, 1024, 256)
CURVATURE = Effort(2500, 384, 3072, 768)
MEASURING = Effort(10_000, 96, 512, 512)


def _exact_steps(clusters: Clusters, k: int, budget: float) -> tuple[list[Step], Array]:
    """The exact steps, and the clusters that are too large for one."""
    if (k, budget) not in clusters.memo:
        clusters.memo[k, budget] = _divide(clusters.sizes, k, budget)
    exact, left = clusters.memo[k, budget]
    return [partial(e_step, clusters, which) for e_step, which in exact], left


def _divide(sizes: Array, k: int, budget: float) -> tuple[list[Any], Array]:
    """`budget` holds for each cluster, unless it covers all of them on average."""
    distinct, repeats = (part.tolist() for part in np.unique(sizes, return_counts=True))
    by_counts = np.array([float(min(counts.cost(n, k), 1e30)) for n in distinct])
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
    """Which of these clusters have their weights sampled, not their counts thinned."""
    sizes = clusters.sizes[which]
    # A prior far tighter than the data would leave fixed draws of the weights no room to move.
    return (sizes > _LATTICE_ROWS) & (alpha.sum(axis=0)[clusters.pattern[which]] < 20 * sizes)


def _sampled_steps(
    h: Array,
    alpha: Array,
    clusters: Clusters,
    which: Array,
    effort: Effort,
    rng: np.random.Generator,
) -> Iterator[Step]:
    is_drawn = is_large(alpha, clusters, which)
    middling, large = which[~is_drawn], which[is_drawn]
    rows = max(clusters.sizes[middling].sum(), 1)
    cap = int(np.clip(_STORED_STATES // rows, 8, effort.states))
    for part in lattice.chunks(clusters, middling, cap, len(h)):
        yield lattice.Lattice(h, alpha, clusters, part, cap, rng)
    keep = int(np.clip(_STORED_DRAWS // max(len(large) * len(h), 1), 64, effort.keep))
    batch = max((1 << 18) // (effort.draws * len(h)), 1)
    for at in range(0, len(large), batch):
        yield Draws(h, alpha, clusters, large[at : at + batch], effort.draws, keep, rng)


def _closed_form(mixing: Mixing, n_components: int) -> Callable[..., Any] | None:
    """The E-step at a limit of alpha, or for a single component; otherwise None."""
    return LIMITS.get("independent" if n_components == 1 else mixing)


def is_exact(mixing: Mixing, n_components: int, clusters: Clusters, effort: Effort) -> bool:
    in_closed_form = _closed_form(mixing, n_components) is not None
    return in_closed_form or not len(_exact_steps(clusters, n_components, effort.exact)[1])


class Plan:
    """An E-step with all its random choices made, at (logh, log_alpha), and then held fixed."""

    def __init__(
        self,
        mixing: Mixing,
        logh: Array,
        log_alpha: Array,
        clusters: Clusters,
        effort: Effort,
        rng: np.random.Generator,
    ) -> None:
        self._clusters = clusters
        self._limit = _closed_form(mixing, len(logh))
        self._steps: list[Step] = []
        self._sampled = np.empty(0, np.int64)
        if self._limit is None:
            self._steps, self._sampled = _exact_steps(clusters, len(logh), effort.exact)
        if len(self._sampled):
            h, alpha = relative(logh)[0], bounded_alpha(log_alpha)
            self._steps.extend(_sampled_steps(h, alpha, clusters, self._sampled, effort, rng))

    @property
    def exact(self) -> bool:
        return not len(self._sampled)

    def __call__(self, logh: Array, log_alpha: Array) -> Posterior:
        clusters = self._clusters
        if self._limit is not None:
            loglike, resp, tables = self._limit(logh, log_alpha, clusters)
            expected = softmax(log_alpha)[0][:, clusters.pattern] * tables.sum(axis=0)
            return Posterior(loglike, resp, tables - expected)
        (h, peak), alpha = relative(logh), bounded_alpha(log_alpha)
        out = Posterior.empty(len(h), clusters)
        for step in self._steps:
            step(h, alpha, out)
        return out._replace(loglike=out.loglike + clusters.sum(peak))


def _replicate(
    h: Array,
    alpha: Array,
    clusters: Clusters,
    which: Array,
    effort: Effort,
    rng: np.random.Generator,
    out: Posterior,
) -> Array:
    """Pool independent estimates for the clusters `which` into `out`; return their variances."""
    rows, sizes = clusters.rows(which), clusters.sizes[which]
    loglikes = np.empty((_REPLICATES, len(which)))
    resp, score, pooled = np.zeros(1), np.zeros(1), np.full(len(which), -np.inf)
    for loglike in loglikes:
        for step in _sampled_steps(h, alpha, clusters, which, effort, rng):
            step(h, alpha, out)
        loglike[:] = out.loglike[which]
        pooled = np.logaddexp(pooled, loglike)
        share = np.exp(loglike - pooled)
        resp = resp + np.repeat(share, sizes) * (out.resp[:, rows] - resp)
        score = score + share * (out.score[:, which] - score)
    out.loglike[which] = pooled - np.log(_REPLICATES)
    out.resp[:, rows], out.score[:, which] = resp, score
    return loglikes.var(axis=0, ddof=1) / _REPLICATES


def measure(
    mixing: Mixing, logh: Array, log_alpha: Array, clusters: Clusters, rng: np.random.Generator
) -> tuple[Posterior, float]:
    """The E-step to report, and the Monte Carlo standard error of its total log-likelihood."""
    if _closed_form(mixing, len(logh)) is not None:
        return Plan(mixing, logh, log_alpha, clusters, MEASURING, rng)(logh, log_alpha), 0.0
    (h, peak), alpha = relative(logh), bounded_alpha(log_alpha)
    out, variance = Posterior.empty(len(h), clusters), np.zeros(len(clusters.pattern))
    for budget in (MEASURING.exact, CURVATURE.exact):
        # The larger budget is worth its time only where it leaves no Monte Carlo error at all.
        steps, which = _exact_steps(clusters, len(h), budget)
        if not len(which) and budget * h.shape[1] < 1e9:
            break
    for step in steps:
        step(h, alpha, out)
    effort = MEASURING
    for enough in _ENOUGH:
        if not len(which):
            break
        variance[which] = _replicate(h, alpha, clusters, which, effort, rng, out)
        if not variance.sum() > enough**2:
            break
        which = np.flatnonzero(variance > 2 * variance[variance > 0].mean())
        effort = Effort(0, 4 * effort.states, 4 * effort.draws, 4 * effort.keep)
    out = out._replace(loglike=out.loglike + clusters.sum(peak))
    if np.isfinite(peak).all():
        for i in extreme.needs_logs(log_alpha, clusters, out):
            rows = slice(clusters.bounds[i], clusters.bounds[i + 1])
            redone = extreme.e_step(logh[:, rows], log_alpha[:, clusters.pattern[i]])
            out.loglike[i], out.resp[:, rows], out.score[:, i], cut = redone
            variance[i] = cut**2
    return out, float(np.sqrt(variance.sum()))
