"""Give each cluster the cheapest E-step that is accurate for its size and K."""

from collections.abc import Callable, Iterator
from functools import partial
from typing import Literal, NamedTuple

import numpy as np

from lmmformula._arrays import Array
from lmmformula.posterior import counts, extreme, lattice, limits, partitions
from lmmformula.posterior.common import Clusters, Posterior, bounded_alpha, relative, softmax
from lmmformula.posterior.importance import Draws

Mixing = Literal["dirichlet", "independent", "grouped"]
Step = Callable[[Array, Array, Posterior], None]
LIMITS = {"independent": limits.independent, "grouped": limits.grouped}

_LATTICE_ROWS = 80  # beyond this, sampling the weights is more accurate for the same work
_STORED_STATES = 12_000_000
_STORED_DRAWS = 12_000_000
_TARGET_MCSE = 0.05
_REPLICATES = 4


class Effort(NamedTuple):
    """How much work a cluster may take."""

    exact: float  # transitions a row, up to which the E-step is exact
    states: int
    draws: int
    keep: int


RANKING = Effort(60, 12, 128, 128)
CLIMBING = Effort(700, 64, 1024, 256)
CURVATURE = Effort(2500, 192, 4096, 768)
_MEASURING = Effort(40_000, 64, 512, 512)


def _exact_steps(clusters: Clusters, k: int, budget: float) -> tuple[list[Step], Array]:
    """The exact steps, and the clusters that are too large for one."""
    sizes = clusters.sizes
    steps: list[Step] = []
    counted, left = [], []
    for n in map(int, np.unique(sizes)):
        by_counts, by_partitions = counts.cost(n, k), partitions.cost(n, k)
        if min(by_counts, by_partitions) > min(budget * n, 2e7):
            left.append(n)
        elif by_counts <= by_partitions:
            counted.append(n)
        else:
            steps.append(partial(_exact, partitions.e_step, clusters, np.flatnonzero(sizes == n)))
    if counted:
        which = np.flatnonzero(np.isin(sizes, counted))
        steps.append(partial(_exact, counts.e_step, clusters, which))
    return steps, np.flatnonzero(np.isin(sizes, left))


def _exact(
    e_step: Callable[..., None], clusters: Clusters, which: Array, h: Array, alpha: Array,
    out: Posterior,
) -> None:  # fmt: skip
    e_step(h, alpha, clusters, which, out)


def is_large(alpha: Array, clusters: Clusters, which: Array) -> Array:
    """Which of these clusters have their weights sampled, not their counts thinned."""
    sizes = clusters.sizes[which]
    # A prior far tighter than the data would leave fixed draws of the weights no room to move.
    return (sizes > _LATTICE_ROWS) & (alpha.sum(axis=0)[clusters.pattern[which]] < 20 * sizes)


def _sampled_steps(
    h: Array, alpha: Array, clusters: Clusters, which: Array, effort: Effort,
    rng: np.random.Generator,
) -> Iterator[Step]:  # fmt: skip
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
        self._limit = LIMITS.get("independent" if len(logh) == 1 else mixing)
        self._steps: list[Step] = []
        self.sampled = np.empty(0, np.int64)
        if self._limit is None:
            self._steps, self.sampled = _exact_steps(clusters, len(logh), effort.exact)
        if len(self.sampled):
            h, alpha = relative(logh)[0], bounded_alpha(log_alpha)
            self._steps.extend(_sampled_steps(h, alpha, clusters, self.sampled, effort, rng))

    @property
    def exact(self) -> bool:
        return not len(self.sampled)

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
    h: Array, alpha: Array, clusters: Clusters, which: Array, effort: Effort,
    rng: np.random.Generator, out: Posterior,
) -> Array:  # fmt: skip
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
    if mixing != "dirichlet" or len(logh) == 1:
        return Plan(mixing, logh, log_alpha, clusters, _MEASURING, rng)(logh, log_alpha), 0.0
    (h, peak), alpha = relative(logh), bounded_alpha(log_alpha)
    out, variance = Posterior.empty(len(h), clusters), np.zeros(len(clusters.pattern))
    for budget in (_MEASURING.exact, CURVATURE.exact):
        # The larger budget is worth its time only where it leaves no Monte Carlo error at all.
        steps, which = _exact_steps(clusters, len(h), budget)
        if not len(which) and budget * h.shape[1] < 1e9:
            break
    for step in steps:
        step(h, alpha, out)
    effort = _MEASURING
    for _ in range(3):
        if not len(which):
            break
        variance[which] = _replicate(h, alpha, clusters, which, effort, rng, out)
        if not variance.sum() > _TARGET_MCSE**2:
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
