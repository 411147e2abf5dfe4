"""Cholesky factors of a precision matrix, dense or sparse, with selected entries of its inverse.

SciPy orders the sparse matrix. It has no sparse Cholesky factor, and none of its factors gives
entries of the inverse, so those two are kernels here.
"""

from dataclasses import dataclass
from functools import cached_property
from itertools import pairwise
from typing import NamedTuple

import numpy as np
from scipy import linalg, sparse
from scipy.sparse.linalg import spilu

from lmmformula._arrays import Array, kernel
from lmmformula._runner import checkpoint

MOST_WORK = 3e10  # multiplications in one sparse factorisation, of which a fit needs hundreds
_WORK_AT_ONCE = 1e8  # from one look for Ctrl-C to the next


class DenseFactor:
    """The factor L of a positive definite matrix P = L L'."""

    def __init__(self, matrix: Array) -> None:
        """Factor `matrix` in place, from its lower triangle. Raise LinAlgError if that fails."""
        self._lower = linalg.cholesky(matrix, lower=True, overwrite_a=True, check_finite=False)
        self.log_pivots = 2 * np.log(np.diagonal(self._lower))  # they sum to log det P

    @cached_property
    def _whitener(self) -> Array:
        """Return the inverse of L."""
        return linalg.lapack.dtrtri(self._lower, lower=1)[0]

    def inverse(self) -> Array:
        """Return the whole inverse of P."""
        lower = linalg.lapack.dlauum(self._whitener, lower=1)[0]
        whole = lower + lower.T
        np.fill_diagonal(whole, np.diagonal(lower))
        return whole

    def solve(self, columns: Array) -> Array:
        """Return the inverse of P times `columns`."""
        return linalg.cho_solve((self._lower, True), columns, check_finite=False)

    def colour(self, noise: Array) -> Array:
        """Turn columns of standard normal `noise` into normal draws with the precision P."""
        return linalg.solve_triangular(self._lower, noise, 1, lower=True, check_finite=False)

    def inverse_at(self, rows: Array, columns: Array) -> Array:
        """Return the entries of the inverse of P at these pairs of `rows` and `columns`."""
        if (rows == columns).all():
            return np.einsum("ij,ij->j", self._whitener, self._whitener)[rows]
        return self.inverse()[rows, columns]

    def variance_of(self, index: Array, weights: Array) -> Array:
        """Return a' P^-1 a for each vector a that has a row of `weights` at that row of `index`."""
        vectors = np.zeros((len(index), len(self._lower)))
        np.put_along_axis(vectors, index, weights, axis=1)
        return ((vectors @ self._whitener.T) ** 2).sum(axis=1)


class _Columns(NamedTuple):
    """Where a sparse lower triangle has entries. Each column begins with its diagonal one."""

    starts: Array  # each column's first entry, then the number of entries
    rows: Array  # of the entries, rising within a column


@kernel
def _trace_fill(starts: Array, columns: Array, work: Array, cursor: Array, out: Array) -> None:
    """Find the entries of a Cholesky factor, row by row, by climbing its elimination tree.

    Row i of the matrix has entries below the diagonal in ``columns[starts[i]:starts[i + 1]]``.
    Each entry of the factor advances its column's `cursor`, and its row is written there in `out`
    unless that is empty. `work` is two rows of -1.
    """
    parent = work[0]
    seen = work[1]
    for i in range(len(cursor)):
        seen[i] = i
        for at in range(starts[i], starts[i + 1]):
            j = columns[at]
            while seen[j] != i:
                seen[j] = i
                if parent[j] < 0:
                    parent[j] = i
                if len(out):
                    out[cursor[j]] = i
                cursor[j] += 1
                j = parent[j]


@kernel
def _eliminate(pattern: _Columns, first: int, last: int, values: Array) -> bool:
    """Turn the columns from `first` up to `last` into the Cholesky factor's, and update the rest.

    Return False if a pivot is not positive.
    """
    starts, rows = pattern
    for j in range(first, last):
        end = starts[j + 1]
        if not values[starts[j]] > 0.0:
            return False
        scale = 1.0 / np.sqrt(values[starts[j]])
        for a in range(starts[j], end):
            values[a] *= scale
        for a in range(starts[j] + 1, end):
            at = starts[rows[a]]
            source = values[a:end]
            multiplier = source[0]
            if starts[rows[a] + 1] - at == end - a:  # the same rows, so the loop vectorises
                target = values[at:]
                for b in range(len(source)):
                    target[b] -= multiplier * source[b]
                continue
            for b in range(len(source)):
                while rows[at] != rows[a + b]:
                    at += 1
                values[at] -= multiplier * source[b]
                at += 1
    return True


@kernel
def _invert(pattern: _Columns, first: int, last: int, factor: Array, out: Array) -> None:
    """Write the inverse's entries in the columns from `last` - 1 down to `first` to `out`.

    This is Takahashi's recursion, which needs only the later columns' entries in the pattern of
    the Cholesky `factor`. `out` must begin at 0.
    """
    starts, rows = pattern
    for j in range(last - 1, first - 1, -1):
        end = starts[j + 1]
        for a in range(starts[j] + 1, end):
            at = starts[rows[a]]
            source = factor[a + 1 : end]
            target = out[a + 1 : end]
            multiplier = factor[a]
            total = out[at] * multiplier
            if starts[rows[a] + 1] - at == end - a:
                known = out[at + 1 :]
                for b in range(len(source)):
                    total += known[b] * source[b]
                    target[b] += known[b] * multiplier
            else:
                for b in range(len(source)):
                    at += 1
                    while rows[at] != rows[a + 1 + b]:
                        at += 1
                    total += out[at] * source[b]
                    target[b] += out[at] * multiplier
            out[a] += total
        scale = 1.0 / factor[starts[j]]
        total = scale
        for a in range(starts[j] + 1, end):
            out[a] *= -scale
            total -= out[a] * factor[a]
        out[starts[j]] = total * scale


@kernel
def _substitute(pattern: _Columns, factor: Array, forward: bool, x: Array) -> None:
    """Overwrite the columns of `x` by L'^-1 x or, if `forward` is True, by (L L')^-1 x."""
    starts, rows = pattern
    for j in range(len(x) if forward else 0):
        for c in range(x.shape[1]):
            x[j, c] /= factor[starts[j]]
        for a in range(starts[j] + 1, starts[j + 1]):
            for c in range(x.shape[1]):
                x[rows[a], c] -= factor[a] * x[j, c]
    for j in range(len(x) - 1, -1, -1):
        for a in range(starts[j] + 1, starts[j + 1]):
            for c in range(x.shape[1]):
                x[j, c] -= factor[a] * x[rows[a], c]
        for c in range(x.shape[1]):
            x[j, c] /= factor[starts[j]]


@kernel
def _squared_norms(
    pattern: _Columns, factor: Array, heads: Array, weights: Array, x: Array, out: Array
) -> None:
    """Add |L^-1 a|^2 to `out` for each vector a that has a row of `weights` at its `heads`.

    Only the columns on the paths from those to the root of the elimination tree are visited. The
    `heads` move along the paths, and `x` is scratch that begins and ends at 0.
    """
    starts, rows = pattern
    for i in range(len(out)):
        for p in range(heads.shape[1]):
            x[heads[i, p]] += weights[i, p]
        while True:
            j = len(x)
            for p in range(heads.shape[1]):
                j = min(j, heads[i, p])
            if j == len(x):
                break
            value = x[j] / factor[starts[j]]
            x[j] = 0.0
            out[i] += value * value
            for a in range(starts[j] + 1, starts[j + 1]):
                x[rows[a]] -= factor[a] * value
            parent = rows[starts[j] + 1] if starts[j + 1] > starts[j] + 1 else len(x)
            for p in range(heads.shape[1]):
                if heads[i, p] == j:
                    heads[i, p] = parent


def minimum_degree_ranks(rows: Array, columns: Array, size: int) -> Array:
    """Return each variable's place in an order that keeps the factor of this pattern sparse."""
    links = sparse.csc_matrix((np.ones(len(rows)), (rows, columns)), (size, size))
    dominant = links + links.T + 4.0 * len(rows) * sparse.identity(size, format="csc")
    # Only the order is wanted, so the factorisation that comes with it drops all that it can.
    return spilu(
        dominant.tocsc(),
        drop_tol=1.0,
        permc_spec="MMD_AT_PLUS_A",
        diag_pivot_thresh=0.0,
        options={"SymmetricMode": True},
    ).perm_c.astype(np.int64)


@dataclass(frozen=True, kw_only=True, eq=False)
class Pattern:
    """Where the Cholesky factor of a sparse symmetric matrix has entries."""

    rank: Array  # each variable's place in the order of elimination
    columns: _Columns  # in that order

    @classmethod
    def of(cls, rows: Array, columns: Array, rank: Array) -> "Pattern":
        """Analyse a matrix with a diagonal, and entries at these pairs of `rows` and `columns`.

        Raise a MemoryError if its factorisation would take more than `MOST_WORK`.
        """
        size = len(rank)
        ends = np.maximum(rank[rows], rank[columns]), np.minimum(rank[rows], rank[columns])
        lower = sparse.csr_matrix((np.ones(len(rows)), ends), (size, size))
        matrix = lower.indptr.astype(np.int64), lower.indices.astype(np.int64)
        counts = np.ones(size, np.int64)
        _trace_fill(*matrix, np.full((2, size), -1), counts, np.empty(0, np.int64))
        if (counts**2).sum() / 2 > MOST_WORK:
            raise MemoryError("The factor is too dense.")
        starts = np.append(0, np.cumsum(counts))
        filled = np.repeat(np.arange(size), counts)
        _trace_fill(*matrix, np.full((2, size), -1), starts[:-1] + 1, filled)
        return cls(rank=rank, columns=_Columns(starts, filled))

    @cached_property
    def spans(self) -> list[tuple[int, int]]:
        """Return ranges of the columns, each with about `_WORK_AT_ONCE` multiplications."""
        batch = np.cumsum(np.diff(self.columns.starts) ** 2) // _WORK_AT_ONCE
        return list(pairwise([*np.flatnonzero(np.diff(batch, prepend=-1)).tolist(), len(batch)]))

    def places(self, rows: Array, columns: Array) -> Array:
        """Return where the entries at these pairs of `rows` and `columns` are stored."""
        size = len(self.rank)
        starts, filled = self.columns
        keys = np.repeat(size * np.arange(size), np.diff(starts)) + filled
        first = self.rank[rows]
        second = self.rank[columns]
        return np.searchsorted(keys, size * np.minimum(first, second) + np.maximum(first, second))


class SparseFactor:
    """The factor L of a sparse positive definite matrix P, whose rows are reordered to be L L'."""

    def __init__(self, pattern: Pattern, values: Array) -> None:
        """Factor in place the `values` at the pattern's places. Raise LinAlgError if that fails."""
        for first, last in pattern.spans:
            checkpoint()
            if not _eliminate(pattern.columns, first, last, values):
                raise np.linalg.LinAlgError("The matrix is not positive definite.")
        self._pattern = pattern
        self._values = values
        # By variable. They sum to log det P, also within any independent block of P.
        self.log_pivots = 2 * np.log(values[pattern.columns.starts[pattern.rank]])

    @cached_property
    def selected_inverse(self) -> Array:
        """Return the entries of the inverse of P at the pattern's places."""
        out = np.zeros(len(self._values))
        for first, last in reversed(self._pattern.spans):
            checkpoint()
            _invert(self._pattern.columns, first, last, self._values, out)
        return out

    def _substituted(self, columns: Array, forward: bool) -> Array:
        """Return L'^-1 `columns`, or P^-1 `columns` if `forward`, in the variables' order."""
        x = np.empty((len(columns), columns.size // len(columns)))
        x[self._pattern.rank] = columns.reshape(x.shape)
        _substitute(self._pattern.columns, self._values, forward, x)
        return x[self._pattern.rank].reshape(columns.shape)

    def solve(self, columns: Array) -> Array:
        """Return the inverse of P times `columns`."""
        return self._substituted(columns, True)

    def colour(self, noise: Array) -> Array:
        """Turn columns of standard normal `noise` into normal draws with the precision P."""
        return self._substituted(noise, False)

    def variance_of(self, index: Array, weights: Array) -> Array:
        """Return a' P^-1 a for each vector a that has a row of `weights` at that row of `index`."""
        out = np.zeros(len(index))
        heads = np.ascontiguousarray(self._pattern.rank[index])
        weights = np.ascontiguousarray(weights)
        scratch = np.zeros(len(self._pattern.rank))
        _squared_norms(self._pattern.columns, self._values, heads, weights, scratch, out)
        return out
