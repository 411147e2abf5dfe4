"""From a design to a Problem, and parameters from its coordinates to the user's and back."""

from dataclasses import dataclass, replace

import numpy as np

from lmmformula._arrays import Array
from lmmformula.design.build import Design
from lmmformula.design.rank import Basis, basis, first_dependent
from lmmformula.estimation.information import Covariance
from lmmformula.estimation.layout import Layout, Params
from lmmformula.estimation.problem import Problem
from lmmformula.families import Family
from lmmformula.posterior.common import Clusters
from lmmformula.posterior.plan import Mixing


def _canonical_order(design: Design, codes: Array, w: Array) -> tuple[Array, Array]:
    """Rows and clusters in an order that their values decide, not their labels or positions.

    So the random starts, and hence the fit, are the same for the same data however it is sorted.
    Within a cluster that order is then scrambled, which the Monte Carlo E-steps prefer.
    """
    keys = [*design.x.T[:6][::-1], design.response.trials, design.response.y]
    keys = [
        key for key in (*([] if design.offset is None else [design.offset]), *keys) if np.ptp(key)
    ]
    by_value = np.lexsort(keys) if keys else np.arange(len(codes))
    differs = np.any([np.zeros(len(codes) - 1), *(np.diff(key[by_value]) for key in keys)], axis=0)
    rank = np.empty(len(codes))
    rank[by_value] = np.append(0, np.cumsum(differs))
    sums = [np.bincount(codes, rank % 4093 * (rank % 4091)), np.bincount(codes, rank)]
    clusters = np.lexsort([*w.T[::-1], *sums, np.bincount(codes)])
    place = np.argsort(clusters)[codes]
    rows = by_value[np.argsort(place[by_value], kind="stable")]
    return rows[
        np.argsort(place[rows] + 0.9 * np.random.default_rng(0).random(len(rows)))
    ], clusters


def _coefficients(matrix: Array, params: Params, shift: Array | float = 0.0) -> Params:
    """Apply an upper block-triangular map to each component's own and shared coefficients."""
    p = params.coef.shape[-1]
    both = params.all_coef @ matrix.T + shift
    return replace(params, coef=both[..., :p], common=both[..., 0, p:])


def _basis(x: Array, among: int) -> Basis:
    """A design that parameters are only applied to may be singular, and is then left as it is."""
    found = basis(x, among)
    if first_dependent(found) is None:
        return found
    return Basis(np.zeros(x.shape[1]), np.eye(x.shape[1]), None)


@dataclass(frozen=True)
class Standardised:
    problem: Problem
    rows: Array  # the design's row at each of the problem's
    clusters: Array  # the design's cluster at each of the problem's
    x_basis: Basis
    w_basis: Basis
    centre: float  # taken off the response

    @classmethod
    def of(cls, design: Design, family: Family, mixing: Mixing, names: Layout) -> "Standardised":
        w, codes = design.w, design.codes
        if codes is None:
            w, codes = np.unique(w, axis=0, return_inverse=True)
        rows, order = _canonical_order(design, codes.ravel(), w)
        patterns, pattern = np.unique(w[order], axis=0, return_inverse=True)
        bounds = np.append(0, np.cumsum(np.bincount(codes.ravel())[order]))
        x, y = design.x[rows], design.response.y[rows]
        x_basis, w_basis = _basis(x, len(names.terms)), _basis(w[order], w.shape[1])
        centre = float(np.median(y)) if family.location and x_basis.constant is not None else 0.0
        level = None
        if w_basis.constant is not None:
            level = w_basis.from_user() @ w_basis.constant
        problem = Problem(
            family=family,
            mixing=mixing,
            names=names,
            y=y - centre,
            trials=(design.response.trials[rows],) if family._takes_trials else (),
            x=x_basis.whiten(x),
            offset=None if design.offset is None else design.offset[rows],
            clusters=Clusters(bounds, pattern.ravel()),
            w=w_basis.whiten(patterns),
            level=level,
        )
        return cls(problem, rows, order, x_basis, w_basis, centre)

    @property
    def shift(self) -> Array:
        """What the response's centre adds to the coefficients."""
        constant = self.x_basis.constant
        return np.zeros(len(self.problem.x)) if constant is None else self.centre * constant

    def to_user(self, params: Params) -> Params:
        params = _coefficients(self.x_basis.to_user(), params, self.shift)
        gamma = params.gamma @ self.w_basis.to_user().T
        return replace(params, shape=np.exp(params.shape), gamma=gamma)

    def from_user(self, params: Params) -> Params:
        p = params.coef.shape[-1]
        params = replace(params, coef=params.coef - self.shift[:p])
        params = _coefficients(self.x_basis.from_user(), params)
        gamma = params.gamma @ self.w_basis.from_user().T
        return replace(params, shape=np.log(params.shape), gamma=gamma)

    def user_rows(self, values: Array) -> Array:
        """The last axis put back in the design's order."""
        out = np.empty_like(values)
        out[..., self.rows] = values
        return out

    def user_clusters(self, values: Array) -> Array:
        return values[..., np.argsort(self.clusters)]

    def jacobian(self, user: Params) -> Array:
        """d standardised / d user, for the problem's own layout."""
        layout = self.problem.layout(user.n_components)
        moves = _coefficients(self.x_basis.from_user(), layout.unpack(np.eye(layout.size)))
        gamma = moves.gamma @ self.w_basis.from_user().T
        return layout.pack(replace(moves, shape=moves.shape / user.shape, gamma=gamma)).T

    def covariance(self, inner: Covariance, user: Params, mixing: Mixing) -> Covariance:
        """The covariance of the user's vector, from that of a fit with this `mixing`."""
        k = user.n_components
        source, target = self.problem.with_mixing(mixing).layout(k), self.problem.layout(k)

        def carry(directions: Array) -> Array:
            moves = _coefficients(self.x_basis.to_user(), source.unpack(directions.T))
            gamma = moves.gamma @ self.w_basis.to_user().T
            return target.pack(replace(moves, shape=moves.shape * user.shape, gamma=gamma)).T

        flat = carry(inner.flat)
        if source.size < target.size:
            # At a limit of alpha, anything added to all components' gammas changes nothing.
            free = np.zeros((target.size, len(self.problem.w)))
            free[target.n_regression :] = 100 * np.tile(self.w_basis.to_user(), (k, 1))
            flat = np.column_stack([flat, free])
        return replace(inner, root=carry(inner.root), flat=flat)
