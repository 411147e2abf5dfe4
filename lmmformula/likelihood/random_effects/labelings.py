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
_RUNS = 4  # of the filter when measuring, whose spread gives the error
_WANTED = 0.08  # that error, in the total log-likelihood
_MOST_WORK = 32  # times the first runs', that is spent to reach it


def applies(components: Components) -> bool:
    return all(kind.is_normal or kind.spec.is_mass for kind in components.kinds)


def _normals(integrand: Integrand) -> kalman.Normals:
    components = integrand.components
    params = integrand.params
    eta = integrand.eta
    working = components.each(lambda kind, part: np.broadcast_to(kind.working, part.shape), eta)
    precision = np.exp(-2 * params.shape) * components.usable(len(eta))
    precision[: components.n_masses] = 0.0
    alpha = bounded_alpha(integrand.log_alpha)
    stick = 1.0
    if boundary := integrand.mixing.boundary:
        pi = prior_pi(integrand.log_alpha)
        alpha, stick = (_ONE_LABEL * pi, 1.0) if boundary == "zero" else (pi, 0.0)
    return kalman.Normals(
        level=np.ascontiguousarray(components.logh(params, working)),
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
    """How many labelings each cluster gets, and whether those are all that it has."""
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
    return bool(_plan(k, mixing, clusters, effort)[1].all())


def _chunks(clusters: Clusters, which: Array, caps: Array) -> list[Array]:
    part = np.cumsum(clusters.sizes[which] * caps[which]) // _AT_ONCE
    return np.split(which, np.flatnonzero(np.diff(part)) + 1) if len(which) else []


def _listed(integrand: Integrand, which: Array, widths: Array) -> LabelingSet:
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
    """The labelings, if they are to be kept, and the clusters' log-likelihoods."""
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
    """Independent runs on the same clusters, as one set of labelings."""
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
    """The output of `kalman.average`, as it is filled in."""

    def __init__(self, integrand: Integrand, by_row: bool = True) -> None:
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
        """With `keep`, each labeling's probability and counts, and u's mean and variance."""
        checkpoint()
        k = len(self.rows.scale)
        q = len(self.rows.loading)
        each = np.empty((1 + k + q + q * q, keep * chosen.widths.sum()))
        averaging.average(self.rows, chosen, self._out, each)
        weight, counts, mean, variance = np.split(each, np.cumsum([1, k, q]))
        return weight[0], counts, mean, variance.reshape(q, q, -1)

    def result(self) -> Integrated:
        loglike, score, mean, (resp, error, square), in_loading = self._out
        precision = self.rows.precision
        clusters = self._integrand.clusters
        in_scale = clusters.sum(precision * (self.rows.residual * error - square))
        in_factor = np.array([clusters.sum(column * in_loading) for column in self._integrand.z])
        return Integrated(
            loglike=loglike,
            resp=resp,
            score=score,
            row_derivatives=[precision * error, precision * square - resp * (precision > 0)],
            group_score=self._integrand.group_score(in_scale, in_factor),
            mean=mean,
        )


@dataclass(frozen=True, kw_only=True)
class Labelings:
    """The E-step for parameters near those at which its labelings were chosen."""

    chosen: list[LabelingSet]
    exact: bool

    @classmethod
    def of(cls, origin: Integrand, effort: Effort, rng: np.random.Generator) -> "Labelings":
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
        return not self.exact

    def holds(self, integrand: Integrand) -> bool:
        return True

    def __call__(self, integrand: Integrand) -> Integrated:
        sums = _Sums(integrand)
        for chosen in self.chosen:
            sums.add(chosen)
        return sums.result()

    def count_distribution(self, integrand: Integrand, rng: np.random.Generator) -> Array:
        """As `mixing.intervals.count_distribution`."""
        sums = _Sums(integrand)
        clusters = integrand.clusters
        mass = np.zeros((len(integrand.scale), clusters.bounds[-1] + len(clusters.sizes)))
        for chosen in self.chosen:
            weight, counts, _, _ = sums.add(chosen, keep=True)
            first = np.repeat(clusters.bounds[chosen.which] + chosen.which, chosen.widths)
            mass += [np.bincount(first + own.astype(int), weight, mass.shape[1]) for own in counts]
        return mass


def _runs(rows: kalman.Normals, parts: list[Array], caps: Array, rng: np.random.Generator) -> Array:
    """The log-likelihoods of these clusters, by one run of the filter."""
    return np.concatenate([_filtered(rows, at, caps[at], rng, False)[1] for at in parts])


def estimate(integrand: Integrand, effort: Effort, rng: np.random.Generator) -> Array:
    """Each cluster's log-likelihood alone."""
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
    """For the clusters `left`: how many labelings give the error wanted, going by trial runs."""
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
    """The E-step to report, and the error of its total log-likelihood."""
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
