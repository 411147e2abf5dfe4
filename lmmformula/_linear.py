"""Small positive semi-definite systems, many at a time."""

import numpy as np

from lmmformula._arrays import Array, kernel


@kernel
def _cholesky_solve(matrix: Array, vector: Array, ridge: float, out: Array) -> None:
    """`matrix` is systems x n x n; `vector` and `out` are systems x n."""
    n = vector.shape[1]
    root = np.empty((n, n))
    for b in range(len(vector)):
        x, scale = out[b], 0.0
        for i in range(n):
            scale += matrix[b, i, i] / n
        for i in range(n):
            for j in range(i + 1):
                rest = matrix[b, i, j]
                for t in range(j):
                    rest -= root[i, t] * root[j, t]
                if j < i:
                    root[i, j] = rest / root[j, j]
                else:
                    root[i, i] = np.sqrt(max(rest, 0.0) + ridge * scale + 1e-300)
            rest = vector[b, i]
            for t in range(i):
                rest -= root[i, t] * x[t]
            x[i] = rest / root[i, i]
        for i in range(n - 1, -1, -1):
            rest = x[i]
            for t in range(i + 1, n):
                rest -= root[t, i] * x[t]
            x[i] = rest / root[i, i]


def solve(matrix: Array, vector: Array) -> Array:
    """Solve positive semi-definite systems. A bad one spoils only its own start."""
    n, out = vector.shape[-1], np.empty(vector.shape)
    if n:
        matrix, vector = np.ascontiguousarray(matrix), np.ascontiguousarray(vector)
        _cholesky_solve(matrix.reshape(-1, n, n), vector.reshape(-1, n), 1e-11, out.reshape(-1, n))
    return out
