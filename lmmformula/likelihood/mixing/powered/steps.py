"""The E-steps with powers: a grid for each cluster that can have one, and a sample for the rest."""

from collections.abc import Iterator

import numpy as np

from lmmformula._arrays import Array
from lmmformula._runner import checkpoint
from lmmformula.likelihood.mixing.common import Clusters, Posterior, bounded_alpha, relative
from lmmformula.likelihood.mixing.plan import CLIMBING, REPORTING, Effort
from lmmformula.likelihood.mixing.powered import grids, samples
from lmmformula.likelihood.mixing.powered.rules import Rule
from lmmformula.likelihood.mixing.urn import moderate

STORED = 20_000_000  # numbers in all the nodes of one E-step, which bounds the memory
GRID_BONUS = 8  # a grid may keep so many times the nodes of a sample, since it has no noise
QUANTILE_DRAWS = 4096  # of pi for each cluster, which place a quantile to 0.05 of a deviation
_FEWEST_KEPT = 16
_LEAST_GRID = 1000  # nodes that any effort may try, which is enough for three components
_AT_ONCE = 1 << 18  # nodes that are drawn together
_RUNS = 4  # of the sampler when measuring, whose spread gives the error
_ENOUGH = (0.08, 0.25, np.inf)  # errors of the log-likelihood that suffice after each round
_MOST_WORK = 4e8  # rows x draws in one run of a further round


def kernel_inputs(logh: Array, log_alpha: Array) -> tuple[Array, Array, Array]:
    """Return the densities over each row's largest, the log of that largest, and a bounded alpha.

    Where the parameters have overflowed, the first and last are still finite, and the log is not.
    """
    h, peak = relative(logh)
    alpha = moderate(bounded_alpha(log_alpha))
    if not np.isfinite(h.sum() + alpha.sum()):
        peak = np.where(np.isfinite(h.sum(axis=0) + alpha.sum()), peak, -np.inf)
        h = np.nan_to_num(h, nan=1.0)
        alpha = np.nan_to_num(alpha, nan=1.0)
    return h, peak, alpha


def _accuracy(effort: Effort, clusters: Clusters) -> grids.Accuracy:
    """Return what `effort` asks of a grid. It asks more of each where the clusters are many."""
    tolerance = effort.tolerance / 2 * min(np.sqrt(100 / len(clusters.sizes)), 1.0)
    return grids.Accuracy(tolerance=tolerance, nodes=max(effort.nodes // 4, _LEAST_GRID))


def _sampled(
    h: Array, alpha: Array, clusters: Clusters, which: Array, draws: int, rng: np.random.Generator
) -> Iterator[Rule]:
    """Yield rules of `draws` random nodes each for the clusters `which`, a few at a time."""
    span = max(_AT_ONCE // (draws * len(h)), 1)
    for first in range(0, len(which), span):
        checkpoint()
        yield samples.sample(h, alpha, clusters, which[first : first + span], draws, rng)


class PoweredStep:
    """The Dirichlet's E-step with powers, on nodes that were placed at (logh, log_alpha)."""

    exact = False

    def __init__(
        self,
        logh: Array,
        log_alpha: Array,
        clusters: Clusters,
        effort: Effort,
        rng: np.random.Generator,
    ) -> None:
        """Place each cluster's nodes with this `effort`, drawing any random ones with `rng`."""
        h, _, alpha = kernel_inputs(logh, log_alpha)
        everyone = np.arange(len(clusters.sizes))
        room = min(GRID_BONUS * effort.keep, STORED // (len(h) * len(everyone)))
        room = max(room, _FEWEST_KEPT)
        self._clusters = clusters
        self._rules = list[Rule]()
        self.random = False
        is_left = np.ones(len(everyone), bool)
        accuracy = _accuracy(effort, clusters)
        for rule, shares, _ in grids.settle(h, alpha, clusters, everyone, accuracy):
            is_left[rule.which] = False
            is_too_large = bool(rule.sizes.max() > room)
            self._rules.append(rule.thinned(shares, room, rng) if is_too_large else rule)
            self.random |= is_too_large
        keep = int(np.clip(effort.keep, min(room, 2 * _FEWEST_KEPT), room))
        for rule in _sampled(h, alpha, clusters, everyone[is_left], effort.draws, rng):
            self._rules.append(rule.thinned(rule.weigh(h)[1], keep, rng))
            self.random = True

    def __call__(self, logh: Array, log_alpha: Array) -> Posterior:
        """Return the E-step at these log densities and log alpha, on the same nodes."""
        h, peak, alpha = kernel_inputs(logh, log_alpha)
        out = Posterior.empty(len(h), self._clusters)
        for rule in self._rules:
            checkpoint()
            rule(h, alpha, out)
        return out._replace(loglike=out.loglike + self._clusters.count(peak))


def _pool_runs(runs: list[Iterator[Rule]], h: Array, alpha: Array, out: Posterior) -> Array:
    """Write to `out` the pooled E-step of independent `runs` of the sampler on the same clusters.

    Returns the variance of each of those clusters' pooled log-likelihoods.
    """
    variances = []
    for rules in zip(*runs, strict=True):
        which = rules[0].which
        rows = rules[0].clusters.rows(which)
        found = []
        for rule in rules:
            rule(h, alpha, out)
            found.append((out.loglike[which], out.resp[:, rows], out.score[:, which]))
        loglikes, resps, scores = map(np.array, zip(*found, strict=True))
        pooled = np.logaddexp.reduce(loglikes, axis=0)
        shares = np.exp(loglikes - pooled)[:, None]
        out.loglike[which] = pooled - np.log(len(rules))
        out.resp[:, rows] = (np.repeat(shares, rules[0].clusters.sizes[which], 2) * resps).sum(0)
        out.score[:, which] = (shares * scores).sum(axis=0)
        variances.append(loglikes.var(axis=0, ddof=1) / len(rules))
    return np.concatenate(variances)


def evaluate(
    logh: Array, log_alpha: Array, clusters: Clusters, rng: np.random.Generator, roughly: bool
) -> tuple[Posterior, float]:
    """Return the E-step to report, and the numerical error of its total log-likelihood.

    A grid's error is taken as its change from the coarser grid before it. A sample's is the spread
    of independent runs, together with the bias of a log, which is half that variance.
    """
    h, peak, alpha = kernel_inputs(logh, log_alpha)
    out = Posterior.empty(len(h), clusters)
    everyone = np.arange(len(clusters.sizes))
    accuracy = _accuracy(CLIMBING if roughly else REPORTING, clusters)
    if not roughly:
        accuracy = accuracy._replace(tolerance=accuracy.tolerance / 4, grids=3)
    change = np.full(len(everyone), np.nan)
    for settled in grids.settle(h, alpha, clusters, everyone, accuracy):
        settled.rule(h, alpha, out)
        change[settled.rule.which] = settled.change
    which = everyone[np.isnan(change)]
    variance = np.zeros(len(everyone))
    draws = REPORTING.draws // 4 if roughly else REPORTING.draws
    for enough in (np.inf,) if roughly else _ENOUGH:
        if not len(which):
            break
        runs = [_sampled(h, alpha, clusters, which, draws, rng) for _ in range(_RUNS)]
        variance[which] = _pool_runs(runs, h, alpha, out)
        which = np.flatnonzero(variance > variance.sum() / np.count_nonzero(variance) / 2)
        draws *= 4
        if not variance.sum() > enough**2 or clusters.sizes[which].sum() * draws > _MOST_WORK:
            break
    of_grids = np.nansum(change) ** 2 + np.nansum(change**2)
    error = np.sqrt(of_grids + variance.sum() + (variance.sum() / 2) ** 2)
    return out._replace(loglike=out.loglike + clusters.count(peak)), float(error)


def draw_pi(
    logh: Array, log_alpha: Array, clusters: Clusters, count: int, rng: np.random.Generator
) -> Array:
    """Return `count` successive posterior draws of pi, as draws x components x clusters."""
    h, _, alpha = kernel_inputs(logh, log_alpha)
    return np.exp(samples.posterior_draws(h, alpha[:, clusters.pattern], clusters, count, rng))


def pi_quantiles(
    logh: Array, log_alpha: Array, clusters: Clusters, levels: list[float], rng: np.random.Generator
) -> Array:
    """Return posterior quantiles of pi from a Markov chain, as levels x components x clusters."""
    everyone = np.arange(len(clusters.sizes))
    found = []
    for which in np.array_split(everyone, -(-len(everyone) * QUANTILE_DRAWS // _AT_ONCE)):
        own = logh[:, clusters.rows(which)]
        drawn = draw_pi(own, log_alpha, clusters.subset(which), QUANTILE_DRAWS, rng)
        found.append(np.quantile(drawn, levels, axis=0))
    return np.concatenate(found, axis=-1)
