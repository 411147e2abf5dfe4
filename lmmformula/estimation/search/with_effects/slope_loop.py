"""The compiled loop of MCEM with random slopes. It reuses the kernels of `search.loop`.

Given the labels of `slope_sweeps`, the effects u integrate out of the `joint` M-step.
"""

from dataclasses import dataclass

from lmmformula.estimation.search.lanes import Lanes, Record, call, helper
from lmmformula.estimation.search.loop import HELD, Kernels, accumulate, clear, kind_of
from lmmformula.estimation.search.sweeps import count_moments
from lmmformula.estimation.search.with_effects.slope_sweeps import (
    SlopesWork,
    condition,
    count_labels,
    dot,
    select,
)
from lmmformula.estimation.search.workspace import CURVATURE, SCORE, Chunk, Data, Schedule, Work

_FIRST_ROUNDS = 3  # before the first M-step, in which u finds its place


@helper
def _sum_rows(data: Data, work: Work, effects: SlopesWork, chunk: Chunk, i: int, k: int) -> None:
    """Fill `effects.sums` with the cross-products of the rows of cluster i that have label k.

    With W the rows' curvatures, s their scores, F the factor and V the posterior variance of u, its
    columns are Z'WX, Z'WZ, Z's, Z'WZF and Z'WZFV. The coefficients' cross-information with u is
    added to `effects.cross`.
    """
    terms = work.terms
    sums = effects.sums
    factor = effects.factor
    z = effects.z
    x = data.x[kind_of(data, k)]
    places = effects.joint.places[k]
    scale = effects.joint.scale[k]
    q = len(z)
    p = len(work.system[0]) - 1
    row = chunk.row
    times_factor = p + q + 1
    times_variance = p + 2 * q + 1
    clear(sums)
    for a in range(q):
        for j in range(chunk.bounds[i], chunk.bounds[i + 1]):
            own = work.resp[k, j] * z[a, row + j]
            for c in range(p + q):
                column = x[c, row + j] if c < p else z[c - p, row + j]
                sums[a, c] += own * terms[CURVATURE, k, j] * column
            sums[a, p + q] += own * terms[SCORE, k, j]
        for b in range(q):
            for c in range(q):
                sums[a, times_factor + b] += sums[a, p + c] * factor[c, b]
            for c in range(q):
                sums[a, times_variance + c] += sums[a, times_factor + b] * effects.posterior[b, c]
            for c in range(p):
                effects.cross[places[c], b] += scale * factor[a, b] * sums[a, c]


@helper
def _add_covariance_terms(effects: SlopesWork, k: int, mean: Lanes, weight: float) -> Lanes:
    """Add to the joint system the factor's and multiplier's terms for one cluster's component k.

    They come from `effects.sums`, the posterior `mean` of the effects u, and the cluster's sampling
    `weight`. Their cross-information with u is added to `effects.cross`. Returns the degrees of
    freedom, in rows of this component, that u uses up.
    """
    sums = effects.sums
    factor = effects.factor
    variance = effects.posterior
    entries = effects.entries
    cross = effects.cross
    system = effects.joint.system
    places = effects.joint.places[k]
    scale = effects.joint.scale[k]
    # A row for each entry and then the multiplier: its information against the coefficients and
    # against those same parameters, its score, and its cross-information with u.
    local = effects.local
    q = len(factor)
    n_entries = len(entries[0])
    p = len(places) - n_entries - 1
    score = p + n_entries + 1
    times_factor = p + q + 1
    times_variance = p + 2 * q + 1
    used = 0.0
    clear(local)
    for e in range(n_entries):
        a, b = entries[0, e], entries[1, e]
        own = local[e]
        for c in range(p):
            own[c] = scale * mean[b] * sums[a, c]
        for f in range(n_entries):
            square = mean[b] * mean[entries[1, f]] + variance[b, entries[1, f]]
            own[p + f] = scale * scale * sums[a, p + entries[0, f]] * square
        own[score] = scale * (mean[b] * sums[a, p + q] - scale * sums[a, times_variance + b])
        for c in range(q):
            own[score + 1 + c] = scale * scale * mean[b] * sums[a, times_factor + c]
        used += scale * scale * factor[a, b] * sums[a, times_variance + b]
        for c in range(len(own)):  # a multiplier moves all the entries in proportion
            local[n_entries, c] += factor[a, b] * own[c]
    multiplier = local[n_entries]
    for e in range(n_entries):
        multiplier[p + n_entries] += factor[entries[0, e], entries[1, e]] * multiplier[p + e]
    if not effects.is_free[k]:
        multiplier[p + n_entries] = HELD
    for e in range(n_entries + 1):
        at = places[p + e]
        for c in range(p + e + 1):
            system[at, places[c]] += weight * local[e, c]
        system[len(cross), at] += weight * local[e, score]
        for c in range(q):
            cross[at, c] += local[e, score + 1 + c]
    return used


def absorb(data: Data, work: Work, effects: SlopesWork, chunk: Chunk) -> None:
    """Turn a chunk's drawn labels into an E-step, and integrate the effects out of the M-step.

    `work.resp` gets the labels' indicators, and `work.moments` their counts' terms. The rows'
    scores are moved to the effects' posterior mean, which is kept in `effects.u`. The joint system
    gains the covariance's terms, and loses the information that the effects account for (a Schur
    complement).
    """
    terms = work.terms
    labels = work.labels
    moments = work.moments
    alpha = work.scratch[0]
    counts = work.scratch[1]
    scale = effects.joint.scale
    system = effects.joint.system
    rows = effects.parabolas[0]
    posterior = effects.posterior
    cross = effects.cross
    q = len(effects.factor)
    used_up = len(work.totals[0]) - 1
    row = chunk.row
    for i in range(chunk.n_clusters):
        first, last = chunk.bounds[i], chunk.bounds[i + 1]
        weight = data.weights[chunk.cluster + i]
        mean = effects.u[chunk.cluster + i]
        for j in range(first, last):
            select(work, effects, labels[row + j], j, rows)
        condition(effects, rows, first, last, effects.at[0, i])
        for a in range(q):
            mean[a] = effects.at[0, i, a] + posterior[q, a]
        for j in range(first, last):
            shift = dot(effects.loading, j, posterior[q])
            for k in range(len(scale)):
                work.resp[k, j] = labels[row + j] == k
                terms[SCORE, k, j] -= terms[CURVATURE, k, j] * scale[k] * shift
        clear(cross)
        count_labels(work, effects, labels, row + first, row + last, i)
        total = 0.0 * alpha[0]
        for k in range(len(scale)):
            _sum_rows(data, work, effects, chunk, i, k)
            used = _add_covariance_terms(effects, k, mean, weight)
            if not effects.is_discrete:
                work.totals[k, used_up] += weight * used
            moments[1, k, i] = alpha[k] * (1 if effects.shares_label else last - first)
            moments[0, k, i] = counts[k] - moments[1, k, i]
            total += alpha[k]
        if effects.is_dirichlet:
            count_moments(alpha, total, counts, last - first, i, moments)
        for r in range(len(cross)):
            for a in range(q):
                share = weight * dot(posterior, a, cross[r])
                for c in range(r + 1):
                    system[r, c] -= share * cross[c, a]


@dataclass(frozen=True, kw_only=True, eq=False)
class SlopesKernels(Record):
    """The addresses of the further kernels that a model with random slopes needs."""

    begin: int
    sweep: int
    propose: int
    judge: int
    draw: int
    absorb: int
    solve: int


def run(
    data: Data,
    work: Work,
    kernels: Kernels,
    effects: SlopesWork,
    more: SlopesKernels,
    schedule: Schedule,
    begin: int,
    stop: int,
) -> None:
    """Run MCEM with random slopes on `work.theta`. It computes no log-likelihood.

    Each E-step sweeps the labels, tries K - 1 swaps of components, and draws the effects. A turn is
    one chunk of one iteration, and this makes only the turns from `begin` up to `stop`, so that
    Python can look for Ctrl-C in between.
    """
    n_chunks = len(data.chunks)
    swaps = len(work.theta) - 1
    for turn in range(begin, stop):
        iteration = turn // n_chunks
        if iteration == schedule.iterations:
            break
        chunk = data.chunks[turn % n_chunks]
        call(kernels.predict, (data, work, chunk))
        call(more.begin, (data, work, effects, chunk, iteration == 0))
        call(kernels.density, (work, chunk))
        for left in range(_FIRST_ROUNDS if iteration == 0 else 1, 0, -1):
            call(more.sweep, (work, effects, chunk, left == _FIRST_ROUNDS))
            for swap in range(swaps):
                call(more.propose, (work, effects, chunk, iteration * swaps + swap))
                call(kernels.density, (work, chunk))
                call(more.judge, (work, effects, chunk))
            call(more.draw, (data, work, effects, chunk, 1.0 if left == 1 else 0.0))
            call(kernels.density, (work, chunk))
        call(more.absorb, (data, work, effects, chunk))
        accumulate(data, work, chunk, kernels, iteration == schedule.iterations - 1)
        if turn % n_chunks == n_chunks - 1:
            call(more.solve, (data, work, effects.joint, schedule, iteration))
            call(kernels.m_step, (data, work, schedule, iteration))
