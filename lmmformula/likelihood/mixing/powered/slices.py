"""A Markov chain for each cluster's weights pi, by slice sampling (Neal, 2003).

Each move shares out afresh what two components hold between them. Its logit x has the density
t^a (1 - t)^b prod_j (pi . h_j)^w_j, with a and b the two alphas. It is sampled as asinh(x), whose
range is short however far the tails of a small alpha reach, so the slice needs no stepping out.
"""

from typing import NamedTuple

import numpy as np

from lmmformula._arrays import Array, inner_kernel, kernel
from lmmformula._runner import checkpoint
from lmmformula.likelihood.mixing.common import Clusters
from lmmformula.likelihood.mixing.powered.rules import LEAST_PI, PoweredRows
from lmmformula.likelihood.mixing.vectorised import log

_TAIL = 60.0  # the log density has fallen by this much at the ends of the range
_MOST_SHRINKS = 100
_SMALL_ALPHA = 0.1  # below it, a long flat tail may outweigh the peak, and jumps link the two
_JUMPS = 4
_WORK = 2_000_000  # rows x moves from one look for Ctrl-C to the next


class _Pair(NamedTuple):
    """Two components of one cluster. Its row j has the density others + t one + (1 - t) other."""

    a: float
    b: float
    one: Array
    other: Array
    others: Array
    powers: Array


@inner_kernel
def _log_expit(x: float) -> float:
    """Return log(1 / (1 + exp(-x))), without overflow."""
    return float(min(x, 0.0) - np.log1p(np.exp(-abs(x))))


@inner_kernel
def _log_density(pair: _Pair, x: float) -> float:
    """Return the log posterior density, up to a constant, of the logit x of a pair's split."""
    a, b, one, other, others, powers = pair
    log_t = _log_expit(x)
    log_not_t = _log_expit(-x)
    t = np.exp(log_t)
    not_t = np.exp(log_not_t)
    total = a * log_t + b * log_not_t
    for j in range(len(powers)):
        total += powers[j] * log(others[j] + t * one[j] + not_t * other[j])
    return float(total)


@inner_kernel
def _log_jump_density(pair: _Pair, x: float) -> float:
    """Return the log density of a jump to x, up to a constant.

    On each side of 0, a jump is exponential: with a rate of 1, or with the prior's rate if less.
    """
    rate = min(pair.a if x < 0 else pair.b, 1.0)
    return float(np.log(rate + np.exp((rate - 1) * abs(x))) - rate * abs(x))


@inner_kernel
def _moved(pair: _Pair, x: float, rng: np.random.Generator) -> float:
    """Return the next logit after x: any Metropolis jumps, and then one draw from a slice."""
    here = _log_density(pair, x)
    for _ in range(_JUMPS if min(pair.a, pair.b) < _SMALL_ALPHA else 0):
        kind = int(4 * rng.random())
        rate = 1.0 if kind < 2 else min(pair.a if kind == 2 else pair.b, 1.0)
        tried = np.log(1 - rng.random()) / rate * (-1 if kind % 2 else 1)
        there = _log_density(pair, tried)
        odds = there - here + _log_jump_density(pair, x) - _log_jump_density(pair, tried)
        if np.log(1 - rng.random()) < odds:
            x = tried
            here = there
    v = np.arcsinh(x)
    level = here + np.log(np.cosh(v) * (1 - rng.random()))
    low = min(-np.arcsinh(_TAIL / min(pair.a, 1.0)), v)
    high = max(np.arcsinh(_TAIL / min(pair.b, 1.0)), v)
    for _ in range(_MOST_SHRINKS):
        tried = low + (high - low) * rng.random()
        if _log_density(pair, np.sinh(tried)) + np.log(np.cosh(tried)) > level:
            return float(np.sinh(tried))
        if tried < v:
            low = tried
        else:
            high = tried
    return x


@kernel
def _run(
    rows: PoweredRows, alpha: Array, start: Array, rng: np.random.Generator, out: Array
) -> None:
    """Write log pi after each sweep to `out`, which is sweeps x components x clusters.

    `alpha` and the log weights at the `start` are components x clusters. A sweep pairs each
    component with another at random.
    """
    h, powers, bounds, which = rows
    k_max = len(h)
    log_pi = np.empty(k_max)
    for i in which:
        first = bounds[i]
        n = bounds[i + 1] - first
        one = np.empty(n)
        other = np.empty(n)
        others = np.empty(n)
        for k in range(k_max):
            log_pi[k] = start[k, i]
        for sweep in range(len(out)):
            for k in range(k_max if k_max > 2 else 1):
                mate = (k + 1 + int((k_max - 1) * rng.random())) % k_max
                x = log_pi[k] - log_pi[mate]
                log_both = max(log_pi[k], log_pi[mate]) - _log_expit(abs(x))
                both = np.exp(log_both)
                for j in range(n):
                    one[j] = both * h[k, first + j]
                    other[j] = both * h[mate, first + j]
                    others[j] = LEAST_PI
                for third in range(k_max):
                    if third not in (k, mate):
                        weight = np.exp(log_pi[third])
                        for j in range(n):
                            others[j] += weight * h[third, first + j]
                own = powers[first : first + n]
                x = _moved(_Pair(alpha[k, i], alpha[mate, i], one, other, others, own), x, rng)
                log_pi[k] = log_both + _log_expit(x)
                log_pi[mate] = log_both + _log_expit(-x)
            for k in range(k_max):
                out[sweep, k, i] = log_pi[k]


def sweeps(
    h: Array, alpha: Array, clusters: Clusters, start: Array, count: int, rng: np.random.Generator
) -> Array:
    """Return log pi after each of `count` sweeps, as sweeps x components x clusters.

    `h` holds the densities over their row's largest. `alpha`, and the log weights from which the
    chains `start`, are components x clusters.
    """
    out = np.empty((count, *start.shape))
    alpha = np.ascontiguousarray(alpha)
    start = np.ascontiguousarray(start)
    batch = np.cumsum(clusters.sizes + 10) * (count * len(h)) // _WORK
    for which in np.split(np.arange(len(batch)), np.flatnonzero(np.diff(batch)) + 1):
        checkpoint()
        _run(PoweredRows.of(h, clusters, which), alpha, start, rng, out)
    return out
