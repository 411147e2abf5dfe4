"""What the E-steps share: the clusters' shape, their output, and safe scaling."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from lmmformula._arrays import Array, inner_kernel, kernel
from lmmformula.likelihood.mixing.vectorised import exp, log

# The kernels multiply probabilities, so their inputs are held within these bounds.
# `extreme.needs_logs` finds the clusters in which a bound would change the answer.
LOG_TOTAL_BOUND = 40.0
LOG_SHARE_FLOOR = -120.0

_BLOCK = 256  # rows that stay in the nearest cache
_NO_SHIFT = np.empty((0, 0))


@dataclass(frozen=True)
class Clusters:
    """Cluster i holds the rows ``bounds[i]:bounds[i + 1]`` and has alpha ``pattern[i]``."""

    bounds: Array
    pattern: Array
    # Survey weights within clusters, to which each row's whole mixture density is raised.
    powers: Array | None = None

    @classmethod
    def of_sizes(cls, sizes: Array, pattern: Array, powers: Array | None = None) -> "Clusters":
        """Return consecutive clusters with these numbers of rows, and these columns of alpha."""
        return cls(bounds=np.append(0, np.cumsum(sizes)), pattern=pattern, powers=powers)

    @cached_property
    def sizes(self) -> Array:
        """Return the number of rows in each cluster."""
        return np.diff(self.bounds)

    @cached_property
    def of_row(self) -> Array:
        """Return the number of each row's cluster."""
        return np.repeat(np.arange(len(self.pattern)), self.sizes)

    @cached_property
    def place(self) -> Array:
        """Return each row's position within its cluster, from 0."""
        return np.arange(self.bounds[-1]) - self.bounds[self.of_row]

    @cached_property
    def memo(self) -> dict[Any, Any]:
        """Return a dict in which other modules cache what they derive from the sizes alone."""
        return {}

    def sum(self, values: Array) -> Array:
        """Return the sums of `values` within each cluster, whose rows are on the last axis."""
        return np.add.reduceat(values, self.bounds[:-1], axis=-1)

    def powered(self, values: Array) -> Array:
        """Return `values`, whose last axis runs over the rows, times any powers of those rows."""
        return values if self.powers is None else values * self.powers

    def count(self, values: Array) -> Array:
        """Return the sums of the last axis within clusters, each row counted by any power."""
        return self.sum(self.powered(values))

    def subset(self, which: Array) -> "Clusters":
        """Return the clusters numbered `which`, which may repeat, with the powers of their rows."""
        powers = None if self.powers is None else self.powers[self.rows(which)]
        return Clusters.of_sizes(self.sizes[which], self.pattern[which], powers)

    def rows(self, which: Array) -> Array:
        """Return the positions of the rows of the clusters `which`, cluster after cluster."""
        sizes = self.sizes[which]
        shifts = self.bounds[which] - np.cumsum(sizes) + sizes
        return np.repeat(shifts, sizes) + np.arange(sizes.sum())

    def one_row_each(self) -> "Clusters":
        """Return the same clusters with one row each, for values already summed within them."""
        return Clusters(bounds=np.arange(len(self.bounds)), pattern=self.pattern)


class ClusterData(NamedTuple):
    """What the Dirichlet's kernels read: the densities, alpha, and the clusters to work on."""

    h: Array  # components x rows: each density over the largest of its row
    alpha: Array  # components x patterns
    bounds: Array  # each cluster's first row, then the number of rows
    pattern: Array  # each cluster's column of alpha
    which: Array  # the clusters to work on

    @classmethod
    def of(cls, h: Array, alpha: Array, clusters: Clusters, which: Array) -> "ClusterData":
        """Gather a kernel's input for the clusters numbered `which`, among `clusters`."""
        return cls(h, alpha, clusters.bounds, clusters.pattern, which)


class Posterior(NamedTuple):
    """The output of one E-step, without random effects."""

    loglike: Array  # clusters
    resp: Array  # components x rows: P(z = k | y)
    score: Array  # components x clusters: d loglike / d log alpha

    @classmethod
    def empty(cls, n_components: int, clusters: Clusters) -> "Posterior":
        """Return arrays of the right shapes for an E-step to fill, with log-likelihoods of 0."""
        m = len(clusters.pattern)
        n = clusters.bounds[-1]
        return cls(
            loglike=np.zeros(m), resp=np.empty((n_components, n)), score=np.empty((n_components, m))
        )

    @classmethod
    def loglike_only(cls, n_clusters: int) -> "Posterior":
        """Return an output with empty `resp` and `score`, which asks a kernel to skip those.

        The log-likelihoods are infinite until they are written.
        """
        nothing = np.empty((0, 0))
        return cls(loglike=np.full(n_clusters, np.inf), resp=nothing, score=nothing)


@kernel
def _exponentiate(logh: Array, shift: Array, normalise: bool, out: Array, level: Array) -> None:
    """Write exp(logh + shift - level) to `out`, and each column's level to `level`.

    The level is the log-sum-exp over the components if `normalise`, and otherwise their maximum.
    `logh` and `out` are batch x components x columns, `shift` is batch x components or empty, and
    `level` is batch x columns.
    """
    batch, k_max, n = logh.shape
    total = np.empty(_BLOCK)
    values = np.empty((k_max, _BLOCK))
    for b in range(batch):
        for first in range(0, n, _BLOCK):
            top = level[b, first : first + _BLOCK]
            for j in range(len(top)):
                top[j] = -np.inf
                total[j] = 0.0
            for k in range(k_max):
                row = logh[b, k, first:]
                offset = shift[b, k] if shift.size else 0.0
                for j in range(len(top)):
                    values[k, j] = row[j] + offset
                    top[j] = values[k, j] if values[k, j] > top[j] else top[j]
            for k in range(k_max):
                row = out[b, k, first:]
                for j in range(len(top)):
                    row[j] = exp(values[k, j] - top[j])
                    total[j] += row[j]
            if normalise:
                for j in range(len(top)):
                    total[j] = 1.0 / total[j]
                for k in range(k_max):
                    row = out[b, k, first:]
                    for j in range(len(top)):
                        row[j] *= total[j]
                for j in range(len(top)):
                    top[j] -= log(total[j])


def _exponentiated(
    logh: Array, shift: Array, normalise: bool, overwrite: bool
) -> tuple[Array, Array]:
    """Return exp(logh + shift - level), and the level of each column of components x columns.

    The level is the log-sum-exp over the components if `normalise`, and otherwise their maximum.
    `shift` has a value for each component, or is empty. With `overwrite`, `logh` may be reused.
    """
    logh = np.ascontiguousarray(logh)
    shape = (-1, *logh.shape[-2:])
    out = logh if overwrite else np.empty(logh.shape)
    level = np.empty(logh.shape[:-2] + shape[-1:])
    _exponentiate(
        logh.reshape(shape), shift, normalise, out.reshape(shape), level.reshape(-1, shape[-1])
    )
    return out, level


def relative(logh: Array, overwrite: bool = False) -> tuple[Array, Array]:
    """Return exp(`logh`) over each column's largest value, and the log of that largest.

    The components are on the axis before last. With `overwrite`, `logh` may be reused.
    """
    return _exponentiated(logh, _NO_SHIFT, False, overwrite)


def softmax(
    logh: Array, overwrite: bool = False, shift: Array | None = None
) -> tuple[Array, Array]:
    """Return exp(`logh`) normalised over the components, and each column's log-sum-exp.

    The components are on the axis before last. `shift` is a value for each, to be added first. With
    `overwrite`, `logh` may be reused.
    """
    shift = _NO_SHIFT if shift is None else shift.reshape(-1, logh.shape[-2])
    return _exponentiated(logh, shift, True, overwrite)


def bounded_alpha(log_alpha: Array) -> Array:
    """Return exp(`log_alpha`), kept within the range in which the kernels' products stay finite.

    Each column's largest entry is bounded above and below, and the others' ratios to it are
    floored.
    """
    share, top = relative(log_alpha)
    np.maximum(share, np.exp(LOG_SHARE_FLOOR), out=share)
    top = np.minimum(np.maximum(top, -LOG_TOTAL_BOUND), LOG_TOTAL_BOUND)
    share *= np.exp(top)[..., None, :]
    return share


@inner_kernel
def finish_cluster(data: ClusterData, i: int, n: int, out: Posterior) -> None:
    """Divide cluster i's sum over labelings by the rising factorial A (A + 1) ... (A + n - 1).

    A is the total of its alpha. The log of the divisor is subtracted from ``out.loglike[i]``, and
    its derivative in each log alpha from ``out.score[:, i]``. The factors are multiplied out, since
    a difference of log gammas loses its digits where A is large.
    """
    alpha = data.alpha
    pattern = data.pattern[i]
    total = 0.0
    for k in range(len(alpha)):
        total += alpha[k, pattern]
    derivative = 0.0
    for t in range(n):
        derivative += 1.0 / (total + t)
    log_rising = 0.0
    product = 1.0
    for t in range(n):
        product *= total + t
        if product > 1e200:
            log_rising += np.log(product)
            product = 1.0
    out.loglike[i] -= log_rising + np.log(product)
    for k in range(len(alpha)):
        out.score[k, i] -= alpha[k, pattern] * derivative
