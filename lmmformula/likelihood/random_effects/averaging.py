"""The E-step of normal components with random effects, as an average over given labelings.

Given its labels, a cluster is a linear mixed model, so the posterior of its standard normal
effects u is normal. Labelings are the last axis of every working array, so that loops vectorise.
"""

from typing import NamedTuple

import numpy as np

from lmmformula._arrays import Array, inner_kernel, kernel
from lmmformula.likelihood.mixing.vectorised import exp, log
from lmmformula.likelihood.random_effects.kalman import LabelingSet, Normals

# The rows of `_Workspace.row`, which describes one row of the data under each labeling. The error
# is the row's residual at the posterior mean of u. `_COVARIANCE` is that of loading' u with one
# entry of u, and `_VARIANCE` is that of loading' u.
_LEVEL, _PRECISION, _SCALE, _ERROR, _COVARIANCE, _VARIANCE = range(6)


class Averages(NamedTuple):
    """The posterior means that `average` writes, for all the clusters and rows of the data."""

    loglike: Array  # clusters
    score: Array  # components x clusters: the derivative in log alpha
    mean: Array  # of u: columns x clusters
    moments: Array  # 3 x components x rows: E[label x (1, error, error squared)]; empty if unwanted
    in_loading: Array  # columns x rows: the derivative of the log-likelihood in each loading


class _Workspace(NamedTuple):
    """Working arrays for one cluster at a time. All but the last two end in its labelings."""

    weight: Array  # the log of each labeling's term, and later its posterior probability
    counts: Array  # components: the rows with each label
    mean: Array  # columns: the posterior mean of u
    target: Array  # columns: the posterior precision of u times that mean
    variance: Array  # columns x columns: the posterior precision of u, and later its inverse
    row: Array
    # (components, then their total) x counts: the log of the rising factorial of alpha in the
    # labels' prior, and its derivative in alpha.
    log_rising: Array
    in_alpha: Array


def average(rows: Normals, labelings: LabelingSet, out: Averages, each: Array) -> None:
    """Write to `out` the E-step of the clusters in `labelings`, averaged over their labelings.

    Unless it is empty, `each` receives a column for every labeling: its posterior probability, its
    label counts, and the mean and the flattened variance of u given it.
    """
    k = len(rows.scale)
    q = len(rows.loading)
    most = labelings.widths.max() | 1  # an odd stride keeps rows apart in the processor's cache
    longest = (rows.bounds[labelings.which + 1] - rows.bounds[labelings.which]).max()
    workspace = _Workspace(
        weight=np.empty(most),
        counts=np.empty((k, most), np.int32),
        mean=np.empty((q, most)),
        target=np.empty((q, most)),
        variance=np.empty((q, q, most)),
        row=np.empty((6, most)),
        log_rising=np.zeros((k + 1, longest + 1)),
        in_alpha=np.zeros((k + 1, longest + 1)),
    )
    _average(rows, labelings, workspace, out, each)


@inner_kernel
def _invert(matrix: Array, width: int, log_determinant: Array) -> None:
    """Invert matrix[:, :, s] in place for s < `width`, by Gauss-Jordan elimination.

    Each is the identity plus a positive semi-definite matrix, so no pivot is truly below 1. The log
    determinant of each original matrix is written to `log_determinant`.
    """
    q = len(matrix)
    for p in range(q):
        for s in range(width):
            pivot = 1.0 if matrix[p, p, s] < 1.0 else matrix[p, p, s]
            log_determinant[s] = log_determinant[s] * pivot if p else pivot
            matrix[p, p, s] = 1.0 / pivot
        for b in range(q):
            for s in range(width if b != p else 0):
                matrix[p, b, s] *= matrix[p, p, s]
        for a in range(q):
            if a != p:
                for b in range(q):
                    for s in range(width if b != p else 0):
                        matrix[a, b, s] -= matrix[a, p, s] * matrix[p, b, s]
                for s in range(width):
                    matrix[a, p, s] *= -matrix[p, p, s]
    for s in range(width):
        log_determinant[s] = log(log_determinant[s])


@inner_kernel
def _describe_row(
    rows: Normals, j: int, labels: Array, mean: Array, width: int, out: Array
) -> None:
    """Write row j's level, precision, multiplier and error to `out`, for `width` labelings.

    `labels` is the row's label in each. The error is its residual under that component, less the
    shift that the random effects give it at their posterior `mean`.
    """
    for s in range(width):
        k = np.uint64(labels[s])
        out[_LEVEL, s] = rows.level[k, j]
        out[_PRECISION, s] = rows.precision[k, j]
        out[_SCALE, s] = rows.scale[k]
        out[_ERROR, s] = rows.residual[k, j]
    for a in range(len(mean)):
        loading = rows.loading[a, j]
        for s in range(width):
            out[_ERROR, s] -= out[_SCALE, s] * loading * mean[a, s]


@kernel
def _average(
    rows: Normals, labelings: LabelingSet, workspace: _Workspace, out: Averages, each: Array
) -> None:
    """Do the work of `average`, one cluster at a time, in the arrays of `workspace`.

    It finds the normal posterior of u given each labeling and the labeling's probability, and
    writes the averages under those probabilities to `out`.
    """
    which, widths, labels, log_weights = labelings
    weight, counts, mean, target, variance, row, log_rising, in_alpha = workspace
    k_max = len(rows.scale)
    q = len(rows.loading)
    place = 0  # of the cluster's first label
    count = 0  # of the labelings before it
    for at in range(len(which)):
        i = which[at]
        width = widths[at]
        first = rows.bounds[i]
        n = rows.bounds[i + 1] - first

        # The posterior of u given each labeling.
        for k in range(k_max):
            for s in range(width):
                counts[k, s] = 0
        for a in range(q):
            for s in range(width):
                target[a, s] = 0.0
                mean[a, s] = 0.0
            for b in range(q):
                for s in range(width):
                    variance[a, b, s] = 1.0 if a == b else 0.0
        for j in range(first, first + n):
            own = labels[place + (j - first) * width :]
            for s in range(width):
                label = np.uint64(own[s])
                counts[label, s] += 1
                scaled = rows.precision[label, j] * rows.scale[label]
                row[_PRECISION, s] = scaled * rows.scale[label]
                row[_ERROR, s] = scaled * rows.residual[label, j]
            for a in range(q):
                loading = rows.loading[a, j]
                for s in range(width):
                    target[a, s] += loading * row[_ERROR, s]
                for b in range(a + 1):
                    both = loading * rows.loading[b, j]
                    for s in range(width):
                        variance[a, b, s] += both * row[_PRECISION, s]
        for a in range(q):
            for b in range(a):
                for s in range(width):
                    variance[b, a, s] = variance[a, b, s]
        _invert(variance, width, weight)
        for a in range(q):
            for b in range(q):
                for s in range(width):
                    mean[a, s] += variance[a, b, s] * target[b, s]
            for s in range(width):
                weight[s] += mean[a, s] * mean[a, s]

        # The likelihood of each. The errors keep digits that expanded squares would lose.
        for s in range(width):
            weight[s] = log_weights[count + s] - 0.5 * weight[s]
        for j in range(first, first + n):
            _describe_row(rows, j, labels[place + (j - first) * width :], mean, width, row)
            for s in range(width):
                squared = row[_ERROR, s] * row[_ERROR, s]
                weight[s] += row[_LEVEL, s] - 0.5 * row[_PRECISION, s] * squared

        # Its prior, which depends only on its counts, and then its posterior probability.
        total_alpha = 0.0
        for k in range(k_max + 1):
            alpha = rows.alpha[k, rows.pattern[i]] if k < k_max else total_alpha
            total_alpha += alpha
            for t in range(n):
                log_rising[k, t + 1] = log_rising[k, t] + log(alpha + rows.stick * t)
                in_alpha[k, t + 1] = in_alpha[k, t] + 1.0 / (alpha + rows.stick * t)
        top = -np.inf
        for s in range(width):
            for k in range(k_max):
                weight[s] += log_rising[k, counts[k, s]]
            top = weight[s] if weight[s] > top else top
        total = 0.0
        for s in range(width):
            weight[s] = exp(weight[s] - top)
            total += weight[s]
        out.loglike[i] = top + np.log(total) - log_rising[k_max, n]
        for s in range(width):
            weight[s] *= 1.0 / total

        # The averages for the cluster.
        for k in range(k_max):
            expected = -in_alpha[k_max, n]
            for s in range(width):
                expected += weight[s] * in_alpha[k, counts[k, s]]
            out.score[k, i] = rows.alpha[k, rows.pattern[i]] * expected
        for a in range(q):
            expected = 0.0
            for s in range(width):
                expected += weight[s] * mean[a, s]
            out.mean[a, i] = expected

        # The averages for each row.
        for j in range(first, first + n * (out.moments.size > 0)):
            own = labels[place + (j - first) * width :]
            _describe_row(rows, j, own, mean, width, row)
            for s in range(width):
                row[_VARIANCE, s] = 0.0
            for a in range(q):
                for b in range(q):
                    loading = rows.loading[b, j]
                    for s in range(width):
                        so_far = row[_COVARIANCE, s] if b else 0.0
                        row[_COVARIANCE, s] = so_far + loading * variance[a, b, s]
                loading = rows.loading[a, j]
                expected = 0.0
                for s in range(width):
                    row[_VARIANCE, s] += loading * row[_COVARIANCE, s]
                    inner = row[_ERROR, s] * mean[a, s] - row[_SCALE, s] * row[_COVARIANCE, s]
                    expected += weight[s] * row[_PRECISION, s] * row[_SCALE, s] * inner
                out.in_loading[a, j] = expected
            for k in range(k_max):
                held = 0.0
                error = 0.0
                square = 0.0
                for s in range(width):
                    share = weight[s] * (own[s] == k)
                    doubt = row[_SCALE, s] * row[_SCALE, s] * row[_VARIANCE, s]
                    held += share
                    error += share * row[_ERROR, s]
                    square += share * (row[_ERROR, s] * row[_ERROR, s] + doubt)
                out.moments[0, k, j] = held
                out.moments[1, k, j] = error
                out.moments[2, k, j] = square

        for s in range(width if each.size else 0):
            each[0, count + s] = weight[s]
            for k in range(k_max):
                each[1 + k, count + s] = counts[k, s]
            for a in range(q):
                each[1 + k_max + a, count + s] = mean[a, s]
                for b in range(q):
                    each[1 + k_max + q * (a + 1) + b, count + s] = variance[a, b, s]
        place += n * width
        count += width
