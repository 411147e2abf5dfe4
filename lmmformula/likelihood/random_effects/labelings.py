"""The E-step for normal components: the effects in closed form, summed over labelings of the rows.

It is exact where a cluster has one label, or few enough rows to list every labeling. Otherwise a
filter chooses some at random. While those are held fixed, the likelihood is unbiased and smooth.
"""

from dataclasses import dataclass

import numpy as np

from lmmformula._arrays import Array
from lmmformula._runner import checkpoint
from lmmformula.likelihood.components.stack import Components
from lmmformula.likelihood.mixing import Mixing
from lmmformula.likelihood.mixing.base import prior_pi
from lmmformula.likelihood.mixing.common import Clusters, bounded_alpha
from lmmformula.likelihood.mixing.plan import CLIMBING, REPORTING, Effort
from lmmformula.likelihood.random_effects import atoms, averaging, kalman
from lmmformula.likelihood.random_effects.integrand import Integrand, Integrated
from lmmformula.likelihood.random_effects.kalman import LabelingSet

_ONE_LABEL = 1e-30  # a total of alpha at which no cluster mixes, to the last digit
_SMALL_DATA = 2000  # rows; fewer get as much work in all as these would
_MIDDLING = 10  # rows; a larger cluster gets more labelings, up to `_MOST_MORE` times
_MOST_MORE = 3
_STORED = 80_000_000  # labels in all, which bounds the memory
_AT_ONCE = 1_000_000  # labels from one look for Ctrl-C to the next
_RUNS = 4  # of the filter in `evaluate`, whose spread gives the error
_WANTED = 0.08  # that error, in the total log-likelihood
_MOST_WORK = 32  # times the first runs', that is spent to reach it


def applies(components: Components) -> bool:
    """Return whether every component is a normal regression or a point mass, as labelings need."""
    return all(kind.is_normal or kind.spec.is_mass for kind in components.kinds)


def _normals(integrand: Integrand) -> kalman.Normals:
    """Return the rows' residuals, precisions and loadings, and alpha, as the kernels take them.

    A limit of alpha is expressed as an urn that always repeats its first label, or that never
    learns.
    """
    components = integrand.components
    params = integrand.params
    eta = integrand.eta
    working = components.each(lambda kind, part: np.broadcast_to(kind.working, part.shape), eta)
    powered = integrand.clusters.powered  # rows have powers here only if they share a label
    precision = powered(np.exp(-2 * params.shape) * components.usable(len(eta)))
    precision[: components.n_masses] = 0.0
    alpha = bounded_alpha(integrand.log_alpha)
    stick = 1.0
    if boundary := integrand.mixing.boundary:
        pi = prior_pi(integrand.log_alpha)
        alpha, stick = (_ONE_LABEL * pi, 1.0) if boundary == "zero" else (pi, 0.0)
    return kalman.Normals(
        level=np.ascontiguousarray(powered(components.logh(params, working))),
        precision=precision,
        residual=working - eta,
        scale=integrand.scale,
        loading=integrand.loading,
        alpha=alpha,
        stick=stick,
        bounds=integrand.clusters.bounds,
        pattern=integrand.clusters.pattern,
    )


def _plan(k: int, mixing: Mixing, clusters: Clusters, effort: Effort) -> tuple[Array, Array]:
    """Return how many labelings each cluster gets with `k` components, and if those are all it has.

    A cluster lists every labeling where `effort` allows, and otherwise samples that many.
    """
    sizes = clusters.sizes
    n_rows = clusters.bounds[-1]
    if k == 1 or mixing.shares_label:
        return np.full(len(sizes), k), np.ones(len(sizes), bool)
    caps = (
        effort.states * max(_SMALL_DATA / n_rows, 1.0) * np.clip(sizes / _MIDDLING, 1, _MOST_MORE)
    )
    caps = np.maximum(caps * min(_STORED / (caps @ sizes), 1.0), 4 * k)
    every = np.exp(np.minimum(sizes * np.log(k), 50.0)).round()
    budget = min(effort.exact / 4 * max(n_rows, _SMALL_DATA), _STORED)
    is_listed = (every <= caps) | (every @ sizes <= max(caps @ sizes, budget))
    return np.where(is_listed, every, caps).astype(int), is_listed


def is_exact(k: int, mixing: Mixing, clusters: Clusters, effort: Effort) -> bool:
    """Return whether `effort` allows every labeling of every cluster to be listed, at K = `k`."""
    return bool(_plan(k, mixing, clusters, effort)[1].all())


def _chunks(clusters: Clusters, which: Array, caps: Array) -> list[Array]:
    """Return the clusters `which` in consecutive parts, each with a bounded number of labels.

    A cluster has its rows times its entry of `caps`, which is its number of labelings.
    """
    part = np.cumsum(clusters.sizes[which] * caps[which]) // _AT_ONCE
    return np.split(which, np.flatnonzero(np.diff(part)) + 1) if len(which) else []


def _listed(integrand: Integrand, which: Array, widths: Array) -> LabelingSet:
    """Return every possible labeling of the clusters `which`, which have `widths` of them each."""
    k = len(integrand.scale)
    sizes = integrand.clusters.sizes[which]
    if k == 1 or integrand.mixing.shares_label:
        labels = np.tile(np.arange(k, dtype=np.int8), sizes.sum())
    else:
        tables = {n: np.indices((k,) * n, np.int8).ravel() for n in np.unique(sizes)}
        labels = np.concatenate([tables[n] for n in sizes])
    return LabelingSet(which, widths, labels, np.zeros(widths.sum()))


def _filtered(
    rows: kalman.Normals, which: Array, caps: Array, rng: np.random.Generator, keep: bool = True
) -> tuple[LabelingSet, Array]:
    """Sample at most `caps` labelings of each of the clusters `which`, by the particle filter.

    Returns the labelings, which are empty unless `keep`, and each cluster's estimated
    log-likelihood.
    """
    checkpoint()
    sizes = np.diff(rows.bounds)[which]
    loglike = np.empty(len(which))
    widths = caps.copy()
    labels = np.empty(keep * (sizes @ caps), np.int8)
    log_weights = np.empty(keep * caps.sum())
    kalman.choose(rows, caps, rng, loglike, LabelingSet(which, widths, labels, log_weights))
    chosen = LabelingSet(
        which, widths, labels[: sizes @ widths].copy(), log_weights[: widths.sum()]
    )
    return chosen, loglike


def _pooled(runs: list[LabelingSet], sizes: Array) -> LabelingSet:
    """Return independent `runs` of the filter on the same clusters as one set of labelings.

    The weights are divided by the number of runs. `sizes` are those clusters' numbers of rows.
    """
    labels = [np.split(run.labels, np.cumsum(sizes * run.widths)[:-1]) for run in runs]
    weights = [np.split(run.log_weights, np.cumsum(run.widths)[:-1]) for run in runs]
    joined = [
        np.hstack([part.reshape(n, -1) for part in parts]).ravel()
        for n, *parts in zip(sizes, *labels, strict=True)
    ]
    by_cluster = [part for parts in zip(*weights, strict=True) for part in parts]
    widths = np.sum([run.widths for run in runs], axis=0)
    log_weights = np.concatenate(by_cluster) - np.log(len(runs))
    return LabelingSet(runs[0].which, widths, np.concatenate(joined), log_weights)


class _Sums:
    """Collects the E-step of all the clusters, from one set of their labelings after another."""

    def __init__(self, integrand: Integrand, by_row: bool = True) -> None:
        """Make room for the E-step at `integrand`, with the rows' moments only if `by_row`."""
        (k, n) = integrand.eta.shape
        m = len(integrand.clusters.sizes)
        q = len(integrand.z)
        self._integrand = integrand
        self.rows = _normals(integrand)
        self.loglike = np.empty(m)
        self._out = averaging.Averages(
            loglike=self.loglike,
            score=np.empty((k, m)),
            mean=np.empty((q, m)),
            moments=np.empty((3, k, n * by_row)),
            in_loading=np.empty((q, n)),
        )

    def add(self, chosen: LabelingSet, keep: bool = False) -> tuple[Array, Array, Array, Array]:
        """Fill in the E-step of the clusters in `chosen`, by averaging over their labelings.

        Returns each labeling's posterior probability, its label counts, and the mean and variance
        of u given it. Those arrays are empty unless `keep`.
        """
        checkpoint()
        k = len(self.rows.scale)
        q = len(self.rows.loading)
        each = np.empty((1 + k + q + q * q, keep * chosen.widths.sum()))
        averaging.average(self.rows, chosen, self._out, each)
        weight, counts, mean, variance = np.split(each, np.cumsum([1, k, q]))
        return weight[0], counts, mean, variance.reshape(q, q, -1)

    def result(self) -> Integrated:
        """Return the collected E-step, with its scores in eta, log sigma and `Params.group`."""
        loglike, score, mean, (resp, error, square), in_loading = self._out
        precision = self.rows.precision
        clusters = self._integrand.clusters
        in_scale = clusters.sum(precision * (self.rows.residual * error - square))
        in_factor = np.array([clusters.sum(column * in_loading) for column in self._integrand.z])
        in_log_sigma = precision * square - clusters.powered(resp) * (precision > 0)
        return Integrated(
            loglike=loglike,
            resp=resp,
            score=score,
            row_derivatives=[precision * error, in_log_sigma],
            group_score=self._integrand.group_score(in_scale, in_factor),
            mean=mean,
        )


@dataclass(frozen=True, kw_only=True)
class Labelings:
    """An E-step that sums over a fixed set of labelings, near where they were chosen."""

    chosen: list[LabelingSet]
    exact: bool

    @classmethod
    def of(cls, origin: Integrand, effort: Effort, rng: np.random.Generator) -> "Labelings":
        """Choose each cluster's labelings at the parameters of `origin`, and return their E-step.

        All are listed where `effort` allows, and otherwise a particle filter samples some.
        """
        clusters = origin.clusters
        rows = _normals(origin)
        caps, is_listed = _plan(len(origin.scale), origin.mixing, clusters, effort)
        listed, left = (
            _chunks(clusters, np.flatnonzero(at), caps) for at in (is_listed, ~is_listed)
        )
        chosen = [_listed(origin, which, caps[which]) for which in listed]
        chosen += [_filtered(rows, which, caps[which], rng)[0] for which in left]
        return cls(chosen=chosen, exact=not left)

    @property
    def random(self) -> bool:
        """Return whether any cluster's labelings were sampled, and not all listed."""
        return not self.exact

    def holds(self, integrand: Integrand) -> bool:
        """Return True, since fixed labelings give an unbiased likelihood at any parameters."""
        return True

    def __call__(self, integrand: Integrand) -> Integrated:
        """Return the E-step at the parameters of `integrand`, averaged over the fixed labelings."""
        sums = _Sums(integrand)
        for chosen in self.chosen:
            sums.add(chosen)
        return sums.result()

    def count_distribution(self, integrand: Integrand, rng: np.random.Generator) -> Array:
        """Return the posterior probability that a cluster has t rows of each label, for t = 0 to n.

        The clusters lie side by side, so the result is components x (rows + clusters).
        """
        sums = _Sums(integrand)
        clusters = integrand.clusters
        mass = np.zeros((len(integrand.scale), clusters.bounds[-1] + len(clusters.sizes)))
        for chosen in self.chosen:
            weight, counts, _, _ = sums.add(chosen, keep=True)
            first = np.repeat(clusters.bounds[chosen.which] + chosen.which, chosen.widths)
            mass += [np.bincount(first + own.astype(int), weight, mass.shape[1]) for own in counts]
        return mass


def _runs(rows: kalman.Normals, parts: list[Array], caps: Array, rng: np.random.Generator) -> Array:
    """Return the log-likelihood of each cluster in `parts`, from one run of the particle filter.

    `caps` bound the labelings of every cluster.
    """
    return np.concatenate([_filtered(rows, at, caps[at], rng, False)[1] for at in parts])


def estimate(integrand: Integrand, effort: Effort, rng: np.random.Generator) -> Array:
    """Return a quick estimate of each cluster's log-likelihood, without the rest of the E-step.

    It is exact where a cluster has one label, and otherwise comes from one run of the filter.
    """
    clusters = integrand.clusters
    caps = _plan(len(integrand.scale), integrand.mixing, clusters, effort._replace(exact=0))[0]
    parts = _chunks(clusters, np.arange(len(caps)), caps)
    if not integrand.mixing.shares_label:
        return _runs(_normals(integrand), parts, caps, rng)
    sums = _Sums(integrand, by_row=False)
    for which in parts:
        sums.add(_listed(integrand, which, caps[which]))
    return sums.loglike


def _caps_by_need(
    rows: kalman.Normals, clusters: Clusters, left: Array, caps: Array, rng: np.random.Generator
) -> Array:
    """Return how many labelings each of the clusters `left` needs, for the total error wanted.

    Trial runs with `caps` labelings estimate each one's variance, and the work is shared out by
    that, within a bound. None gets fewer than its cap.
    """
    sizes = clusters.sizes[left]
    parts = _chunks(clusters, left, caps)
    variance = np.var([_runs(rows, parts, caps, rng) for _ in range(_RUNS)], axis=0, ddof=1)
    variance = np.nan_to_num(variance)
    variance += sizes * variance.sum() / (4 * sizes.sum())  # so few runs may agree by chance
    need = np.sqrt(variance * caps[left] / sizes)
    most = min(_MOST_WORK * (caps[left] @ sizes), _STORED / 2)
    wanted = need * min(need @ sizes / (_RUNS * _WANTED**2), most / (need @ sizes + 1e-300))
    return np.maximum(np.minimum(wanted, 4 * _AT_ONCE / sizes), caps[left]).astype(int)


def evaluate(
    integrand: Integrand, rng: np.random.Generator, roughly: bool = False
) -> tuple[Integrated, float]:
    """Return the accurate E-step of normal components, and the error of its log-likelihood.

    Each cluster's labelings are listed, or pooled from several runs of the filter, whose spread
    gives the error. The effects' posterior is attached. `roughly` asks for less effort.
    """
    sums = _Sums(integrand)
    clusters = integrand.clusters
    k = len(integrand.scale)
    effort = CLIMBING._replace(states=CLIMBING.states // 2) if roughly else REPORTING
    caps, is_listed = _plan(k, integrand.mixing, clusters, effort)
    if len(left := np.flatnonzero(~is_listed)):
        caps[left] = np.maximum(caps[left] // 2, 2 * k)
        if not roughly:
            caps[left] = _caps_by_need(sums.rows, clusters, left, caps, rng)
    variance = 0.0
    order = []
    merged = []
    for which in (
        *_chunks(clusters, np.flatnonzero(is_listed), caps),
        *_chunks(clusters, left, caps),
    ):
        if is_listed[which[0]]:
            chosen = _listed(integrand, which, caps[which])
        else:
            runs = [_filtered(sums.rows, which, caps[which], rng) for _ in range(_RUNS)]
            variance += np.var([values for _, values in runs], axis=0, ddof=1).sum() / _RUNS
            chosen = _pooled([run for run, _ in runs], clusters.sizes[which])
        each = sums.add(chosen, keep=True)
        if not integrand.mixing.shares_label:
            each = atoms.merge(integrand, np.append(0, np.cumsum(chosen.widths)), *each)
        order.append(which)
        merged.append(each)
    if integrand.mixing.shares_label:
        weight, _, mean, spread = (np.concatenate(part, -1) for part in zip(*merged, strict=True))
        ones = np.ones(len(caps))
        bounds = np.arange(len(caps) + 1)
        given = [
            atoms.merge(integrand, bounds, ones, mean[:0, ::k], mean[:, c::k], spread[..., c::k])
            for c in range(k)
        ]
        posterior = atoms.by_component(integrand, given, weight.reshape(-1, k).T)
    else:
        which = np.concatenate(order)
        posterior = atoms.shared(integrand, which, [atoms.Merged(*each) for each in merged])
    return sums.result()._replace(effects=posterior), float(np.sqrt(variance))
