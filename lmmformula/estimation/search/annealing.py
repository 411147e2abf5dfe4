"""Starts from annealing whole clusters' labels, where each cluster keeps to one normal component.

A large cluster pulls its component towards itself, so EM never lets it go. Here each move is judged
with the coefficients and variances profiled out, which takes only the clusters' cross-products.
"""

from dataclasses import replace
from math import exp, inf, log
from typing import NamedTuple

import numpy as np

from lmmformula._arrays import Array, kernel
from lmmformula._runner import checkpoint
from lmmformula.likelihood.components.msteps import maximise_components
from lmmformula.likelihood.components.regression import BY_CHANCE
from lmmformula.likelihood.mixing.common import softmax
from lmmformula.likelihood.parameters import Params
from lmmformula.likelihood.problem import Problem

_RUNS, _SWEEPS = 6, 250  # for each search
_WORK = 3e7  # sweeps x clusters x components x columns cubed, at most: about 0.02 s a run
# The first and last temperature, in log-likelihood. At the first, clusters of tens of rows still
# move freely. At 1, the labels are a draw from their posterior.
_HEATS = (8.0, 1.0)
_MIXED = 0.5  # further components that a cluster is expected to use, beyond which it is not tried
_RIDGE = 1e-9  # for each row; it lets a component lack a direction


@kernel
def _profile(total: Array, cross: Array, sign: float, least: float, room: Array) -> float:
    """Return a normal component's profile log-likelihood, with one cluster added or taken away.

    That is m log m - n log(variance) / 2, for its m clusters and n rows, with the least-squares
    variance kept above `least`. Its data are `total` + `sign` * `cross`, where both hold the
    cross-products of [x, y], and in their last row the counts of rows and clusters. `room` is
    overwritten.
    """
    size = len(room)
    rows = total[size, 0] + sign * cross[size, 0]
    clusters = total[size, 1] + sign * cross[size, 1]
    if rows < size + 0.5:
        return -1e9 * (size + 1 - rows)
    for a in range(size):
        for b in range(a + 1):
            rest = total[a, b] + sign * cross[a, b]
            for t in range(b):
                rest -= room[a, t] * room[t, b]
            if b < a:
                room[b, a] = rest
                room[a, b] = rest * room[b, b]
            else:
                room[a, a] = 1.0 / ((0.0 if rest < 0.0 else rest) + _RIDGE * rows)
    variance = 1.0 / (room[-1, -1] * rows)
    return clusters * log(clusters) - 0.5 * rows * log(least if variance < least else variance)


@kernel
def _move(cross: Array, sign: float, total: Array) -> None:
    """Add `sign` times one cluster's products, `cross`, to a component's `total`, in place."""
    for a in range(total.shape[0]):
        for b in range(total.shape[1]):
            total[a, b] += sign * cross[a, b]


class _Room(NamedTuple):
    """The arrays that one run of annealing works in."""

    totals: Array  # by component, the sum of its clusters' cross-products; 0 at first
    factor: Array  # columns of [x, y] x the same: for a Cholesky factor
    now: Array  # components: each one's profile log-likelihood
    other: Array  # components: the same, if the cluster at hand joined it or left it
    odds: Array  # components: the cumulative odds of that cluster's label


@kernel
def _anneal(
    crosses: Array, labels: Array, heats: Array, least: float, noise: Array, room: _Room
) -> None:
    """Anneal the clusters' `labels` in place, by one Gibbs sweep at each temperature in `heats`.

    A label is drawn by the components' profile log-likelihoods, from the clusters' cross-products
    in `crosses`. `least` is the smallest variance, and `noise` holds uniform draws, sweeps x
    clusters.
    """
    totals, factor, now, other, odds = room
    k = len(totals)
    for i in range(len(labels)):
        _move(crosses[i], 1.0, totals[labels[i]])
    for c in range(k):
        now[c] = _profile(totals[c], crosses[0], 0.0, least, factor)
    for sweep in range(len(heats)):
        for i in range(len(labels)):
            own = labels[i]
            top = -inf
            for c in range(k):
                other[c] = _profile(totals[c], crosses[i], -1.0 if c == own else 1.0, least, factor)
                odds[c] = now[c] - other[c] if c == own else other[c] - now[c]
                top = odds[c] if odds[c] > top else top
            total = 0.0
            for c in range(k):
                total += exp((odds[c] - top) / heats[sweep])
                odds[c] = total
            drawn = 0
            while drawn < k - 1 and odds[drawn] < noise[sweep, i] * total:
                drawn += 1
            if drawn != own:
                _move(crosses[i], -1.0, totals[own])
                _move(crosses[i], 1.0, totals[drawn])
                now[own] = other[own]
                now[drawn] = other[drawn]
                labels[i] = drawn


def can_anneal(problem: Problem) -> bool:
    """Return whether annealing applies: normal components of one kind, in clusters, with no
    effects.
    """
    is_plain = len(problem.components.kinds) == 1 and problem.components.repeated.is_normal
    return is_plain and not (problem.effects or problem.mixing.rows_independent)


def annealed(
    problem: Problem, best: Params, width: float, rng: np.random.Generator
) -> list[Params]:
    """Return new starts from annealing the labels of whole clusters; none where that would not pay.

    They keep the shared coefficients and the total of alpha of the `best` fit, whose typical
    component has the spread `width`.
    """
    components = problem.components
    clusters = problem.clusters
    k = best.n_components
    m = len(clusters.sizes)
    size = components.n_own + 1
    sweeps = min(int(_WORK / (m * k * size**3)), _SWEEPS)
    if not can_anneal(problem) or sweeps < _SWEEPS // 4 or k >= m:
        return []
    log_total = softmax(problem.log_alpha(best))[1][clusters.pattern]
    is_mixed = np.mean(np.exp(log_total) * np.log(clusters.sizes)) > _MIXED
    if is_mixed and not problem.mixing.shares_label:
        return []
    kind = components.repeated
    heats = np.geomspace(*_HEATS, sweeps)
    starts = []
    own, shared = np.split(kind.x, [size - 1])
    columns = np.vstack([own, kind.less_offset(kind.working) - best.common @ shared])
    crosses = np.zeros((m, size + 1, max(size, 2)))
    crosses[:, :size, :size] = np.array([clusters.sum(columns * column) for column in columns]).T
    crosses[:, -1, 0] = clusters.sizes
    crosses[:, -1, 1] = 1.0
    crosses *= problem.weighted(np.ones(m))[:, None, None]
    for _ in range(_RUNS):
        checkpoint()
        labels = rng.permutation(m) % k
        least = (BY_CHANCE.width * width) ** 2
        room = _Room(np.zeros((k, *crosses.shape[1:])), np.empty((size, size)), *np.empty((3, k)))
        _anneal(crosses, labels, heats, least, rng.random((sweeps, m)), room)
        held = (labels == np.arange(k)[:, None]) + 1e-3 / problem.n_rows
        params = maximise_components(
            components, best, problem.weighted_rows(held[:, clusters.of_row])
        )
        log_alpha = np.log(held.mean(axis=1)) + log_total.mean()
        starts.append(replace(params, gamma=np.outer(log_alpha, problem.level_or_zero)))
    return starts
