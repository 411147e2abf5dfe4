"""Orthogonalise a design, and name the columns that make it singular."""

from typing import NamedTuple

import numpy as np
from scipy.linalg import solve_triangular

from lmmformula._arrays import Array
from lmmformula._messages import some

_COLLINEAR = 1e-11  # the share of a centred column that the earlier ones must leave unexplained
_MANY_DUMMIES = 5
_CHUNK = 20_000  # rows decomposed at a time, so that no copy of a large design is made


class Basis(NamedTuple):
    """(x - centre) @ inv(triangle) has orthogonal columns with a mean square of 1."""

    centre: Array
    triangle: Array
    constant: Array | None  # x @ constant is 1 in every row

    def whiten(self, x: Array) -> Array:
        """The standardised design, transposed."""
        inverse = solve_triangular(self.triangle, np.eye(len(self.centre)))
        return inverse.T @ (x - self.centre).T

    def to_user(self) -> Array:
        """The matrix that takes coefficients on the standardised design to those on x."""
        inverse = solve_triangular(self.triangle, np.eye(len(self.centre)))
        if self.constant is None:
            return inverse
        return inverse - np.outer(self.constant, self.centre @ inverse)

    def from_user(self) -> Array:
        if self.constant is None:
            return self.triangle
        return self.triangle + np.outer(self.triangle @ self.constant, self.centre)


def _constant(x: Array, among: int) -> Array | None:
    """An intercept among the first columns, or a full set of dummies that stands in for one."""
    out, low, high = np.zeros(x.shape[1]), x[:, :among].min(axis=0), x[:, :among].max(axis=0)
    for j in np.flatnonzero((low == high) & (low != 0)):
        out[j] = 1 / low[j]
        return out
    dummies = [
        j for j in np.flatnonzero((low == 0) & (high == 1)) if np.isin(x[:, j], (0, 1)).all()
    ]
    if dummies:
        out[dummies] = np.linalg.lstsq(x[:, dummies], np.ones(len(x)), rcond=None)[0].round()
    return out if (x @ out == 1).all() else None


def largest_factor(x: Array, has_constant: bool) -> Array | None:
    """Each row's level, if many columns are dummies that exclude each other.

    The columns then span every level's indicator, that of the reference level too.
    """
    few, best = x[:: len(x) // _CHUNK + 1], list[int]()
    dummies = np.flatnonzero(((few == 0) | (few == 1)).all(axis=0) & ~few.all(axis=0))
    run, taken = list[int](), np.zeros(len(few))
    for j in dummies:  # a factor's columns stand side by side
        if (taken * few[:, j]).any():
            run, taken = [], 0 * taken
        run, taken = [*run, int(j)], taken + few[:, j]
        best = max(best, run, key=len)
    if len(best) < _MANY_DUMMIES:
        return None
    part = x[:, best]
    taken = part.sum(axis=1)
    if not (np.isin(part, (0, 1)).all() and taken.max() == 1 and (has_constant or taken.all())):
        return None
    return np.where(taken, part.argmax(axis=1) + 1, 0)


def qr_triangle(x: Array) -> Array:
    """R of the QR decomposition, so that R'R = x'x."""
    return np.asarray(np.linalg.qr(x, mode="r"))


def basis(x: Array, among: int | None = None, counts: Array | None = None) -> Basis:
    """Centring comes first, so that a column far from zero loses no precision."""
    constant, centre = _constant(x, x.shape[1] if among is None else among), np.zeros(x.shape[1])
    if constant is not None:
        centre = np.where(constant == 0, np.average(x, axis=0, weights=counts), 0.0)
    triangle: Array = np.zeros((x.shape[1], x.shape[1]))
    for first in range(0, len(x) if x.size else 0, _CHUNK):
        rows = x[first : first + _CHUNK] - centre
        if counts is not None:
            rows *= np.sqrt(counts[first : first + _CHUNK, None] / counts.mean())
        triangle = qr_triangle(np.vstack([triangle, rows]))
    signs = np.where(np.diag(triangle) < 0, -1.0, 1.0)
    triangle = triangle * signs[:, None] / np.sqrt(len(x))
    return Basis(centre=centre, triangle=triangle, constant=constant)


def first_dependent(found: Basis) -> int | None:
    """The first column that the earlier ones explain, to within the rounding of its values."""
    norms = np.linalg.norm(found.triangle, axis=0)
    rounding = 1e-15 * np.abs(found.centre)
    for j, left in enumerate(np.diag(found.triangle)):
        coef = solve_triangular(found.triangle[:j, :j], found.triangle[:j, j]) if j else np.zeros(0)
        if left <= _COLLINEAR * norms[j] + rounding[j] + np.abs(coef) @ rounding[:j]:
            return j
    return None


def check_rank(x: Array, names: list[str], argument: str, unit: str = "rows") -> None:
    if len(x) < len(names):
        raise ValueError(
            f"{argument} has {len(names)} columns, but there are only {len(x)} {unit}."
        )
    found = basis(x)
    if (j := first_dependent(found)) is None:
        return
    if np.ptp(x[:, j]) <= 1e-14 * np.abs(x[:, j]).max():
        raise ValueError(
            f"{argument}: {names[j]!r} is constant ({x[0, j]:g}) in the rows used, so its "
            "coefficient cannot be estimated. Leave it out."
        )
    coef = solve_triangular(found.triangle[:j, :j], found.triangle[:j, j])
    parts = np.abs(coef) * np.linalg.norm(found.triangle[:, :j], axis=0)
    others = [names[i] for i in np.flatnonzero(parts > 1e-6 * parts.max(initial=0.0))]
    raise ValueError(
        f"{argument}: {names[j]!r} is collinear with {some(others, 8)} in the rows used, so their "
        "coefficients cannot be told apart. Leave one of them out."
    )
