"""The likelihood of one data set, in standardised coordinates."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from lmmformula._arrays import Array
from lmmformula.estimation.layout import Layout, Params
from lmmformula.families import Family
from lmmformula.posterior.common import Clusters, Posterior
from lmmformula.posterior.plan import Effort, Mixing, Plan, is_exact, measure

_STORED_PRODUCTS = 8_000_000


class Gram:
    """Weighted cross-products of the rows of a (columns x observations) matrix."""

    def __init__(self, columns: Array) -> None:
        self._columns = columns
        left, right = np.triu_indices(len(columns))
        self._products = None
        if len(left) * columns.shape[1] <= _STORED_PRODUCTS and len(columns) < 20:
            self._products = np.ascontiguousarray((columns[left] * columns[right]).T)
            self._index = np.empty((len(columns), len(columns)), np.intp)
            self._index[left, right] = self._index[right, left] = np.arange(len(left))

    def __call__(self, weights: Array) -> Array:
        """X diag(w) X' for each w >= 0 along the leading axes."""
        flat, size = weights.reshape(-1, weights.shape[-1]), len(self._columns)
        if self._products is not None:
            return (flat @ self._products)[:, self._index].reshape(*weights.shape[:-1], size, size)
        total = np.zeros((len(flat), size, size))
        for at in range(0, flat.shape[1], 2048):
            for out, root in zip(total, np.sqrt(flat[:, at : at + 2048]), strict=True):
                scaled = self._columns[:, at : at + 2048] * root
                out += scaled @ scaled.T
        return total.reshape(*weights.shape[:-1], size, size)


@dataclass(frozen=True)
class Problem:
    """Data sorted by cluster, with orthonormal designs, and how the weights are drawn."""

    family: Family
    mixing: Mixing
    names: Layout  # at any K
    y: Array
    trials: tuple[Array, ...]  # one array for the binomial family, else none
    x: Array  # (component terms, then shared terms) x rows
    offset: Array | None
    clusters: Clusters
    w: Array  # weight terms x patterns
    level: Array | None  # the gamma that raises log alpha by 1 everywhere, if there is one

    @property
    def nobs(self) -> int:
        return len(self.y)

    @property
    def n_own(self) -> int:
        return len(self.names.terms)

    @property
    def is_light(self) -> bool:
        """Whether an iteration spends more time in Python than in compiled code."""
        return self.nobs < (500 if self.mixing == "dirichlet" else 7000)

    def layout(self, n_components: int) -> Layout:
        names = self.names
        return Layout(
            n_components,
            names.terms,
            names.shapes,
            names.common,
            names.weight_terms,
            self.mixing != "dirichlet",
        )

    def with_mixing(self, mixing: Mixing) -> "Problem":
        return self if mixing == self.mixing else replace(self, mixing=mixing)

    def by_row(self) -> "Problem":
        """The same independent rows, each as a cluster of its own."""
        pattern = self.clusters.pattern[self.clusters.of_row]
        return replace(self, clusters=Clusters(np.arange(self.nobs + 1), pattern))

    def take(self, rows: Array, clusters: Clusters) -> "Problem":
        """These rows alone, in the same coordinates."""
        return replace(
            self,
            y=self.y[rows],
            trials=tuple(n[rows] for n in self.trials),
            x=np.ascontiguousarray(self.x[:, rows]),
            offset=None if self.offset is None else self.offset[rows],
            clusters=clusters,
        )

    @cached_property
    def constant(self) -> float:
        return float(self.family._log_constant(self.y, *self.trials).sum())

    @cached_property
    def gram(self) -> Gram:
        return Gram(self.x)

    @cached_property
    def normal_gram(self) -> Gram | None:
        """Cross-products of [x; response], where those are all that the M-step needs."""
        response = self.family._normal_response(self.y)
        if response is None:
            return None
        return Gram(np.vstack([self.x, response - (0.0 if self.offset is None else self.offset)]))

    @cached_property
    def w_of_cluster(self) -> Array:
        return np.ascontiguousarray(self.w.T[self.clusters.pattern])

    @cached_property
    def working(self) -> Array:
        """The response on the scale of the linear predictor."""
        return self.family._start(self.y, *self.trials)

    @cached_property
    def spread(self) -> float:
        """A scale of the working response that neither outliers nor ties can spoil."""
        gaps = np.abs(self.working - np.median(self.working))
        return float(np.median(gaps[gaps > 0])) if gaps.any() else 1.0

    @cached_property
    def _ties(self) -> Array:
        """A number for each response that several rows share, and 0 for the others."""
        _, value, repeats = np.unique(self.y, return_inverse=True, return_counts=True)
        return np.where(repeats[value] > 2, value + 1, 0)

    def eta(self, params: Params) -> Array:
        coef = params.all_coef
        eta = (coef.reshape(-1, len(self.x)) @ self.x).reshape(*coef.shape[:-1], -1)
        if self.offset is not None:
            eta += self.offset
        return eta

    def shape(self, params: Params) -> tuple[Array, ...]:
        """The arguments that follow eta in every call to the family."""
        values = np.exp(params.shape)
        return (*(values[..., e, None] for e in range(values.shape[-1])), *self.trials)

    def logh(self, params: Params, eta: Array | None = None) -> Array:
        """log h_k(y_j), less terms that add up to `constant`."""
        eta = self.eta(params) if eta is None else eta
        return self.family._log_kernel(self.y, eta, *self.shape(params))

    def log_alpha(self, params: Params) -> Array:
        return params.gamma @ self.w

    def plan(self, params: Params, effort: Effort, rng: np.random.Generator) -> Plan:
        logh, log_alpha = self.logh(params), self.log_alpha(params)
        return Plan(self.mixing, logh, log_alpha, self.clusters, effort, rng)

    def is_exact(self, n_components: int, effort: Effort) -> bool:
        return is_exact(self.mixing, n_components, self.clusters, effort)

    def loglike(self, posterior: Posterior) -> float:
        value = float(posterior.loglike.sum()) + self.constant
        return value if np.isfinite(value) else -np.inf

    def e_step(self, params: Params, plan: Plan, eta: Array | None = None) -> Posterior:
        return plan(self.logh(params, eta), self.log_alpha(params))

    def measure(self, params: Params, rng: np.random.Generator) -> tuple[Posterior, float]:
        return measure(self.mixing, self.logh(params), self.log_alpha(params), self.clusters, rng)

    def row_slopes(self, params: Params, resp: Array, eta: Array | None = None) -> list[Array]:
        """Each row's share of the score, in eta and in each log shape (components x rows)."""
        slopes = self.family.score(
            self.y, self.eta(params) if eta is None else eta, *self.shape(params)
        )
        return [resp * slope for slope in slopes]

    def score(self, params: Params, posterior: Posterior, eta: Array | None = None) -> Array:
        """Fisher's identity: the score is the posterior mean of the complete-data score."""
        in_eta, *in_shape = self.row_slopes(params, posterior.resp, eta)
        coef, shape = in_eta @ self.x.T, np.empty(params.shape.shape)
        for e, slope in enumerate(in_shape):
            shape[:, e] = slope.sum(axis=1)
        common, gamma = coef[:, self.n_own :].sum(axis=0), posterior.score @ self.w_of_cluster
        blocks = Params(coef[:, : self.n_own], shape, common, gamma)
        return self.layout(params.n_components).pack(blocks, derivative=True)

    def row_scores(self, slopes: list[Array], rows: slice) -> Array:
        """The terms of `score` for the regression parameters (parameters x rows)."""
        x, p = self.x[:, rows], self.n_own
        in_eta, *in_shape = (slope[:, None, rows] for slope in slopes)
        own = np.concatenate([in_eta * x[:p], *in_shape], axis=1)
        return np.vstack([own.reshape(-1, x.shape[1]), in_eta.sum(axis=0) * x[p:]])

    def widths(self, params: Params, resp: Array) -> Array:
        """Each component's spread on the scale of eta: sigma, for a Gaussian one."""
        weight = self.family.weight(self.y, self.eta(params), *self.shape(params))
        return np.sqrt(resp.sum(axis=-1) / (resp * weight).sum(axis=-1))

    def collapsed(self, params: Params, resp: Array) -> bool:
        """Whether a component has emptied, or closed in on a few points or on tied values."""
        rows, needs = resp.sum(axis=1), self.n_own + params.shape.shape[1]
        if not all(np.isfinite(block).all() for block in (rows, *params.blocks())):
            return True
        if self.family.discrete:
            return bool(rows.min() < 0.5)
        widths = self.widths(params, resp)
        if not widths.min() > 1e-5 * self.spread:
            return True
        for k in np.flatnonzero(widths < 0.2 * self.spread):
            if np.bincount(self._ties, resp[k])[1:].max(initial=0.0) > 0.5 * rows[k]:
                return True
        # A handful of rows can always be found that lie close to some plane.
        order = np.argsort(widths)
        typical = widths[order[np.searchsorted(np.cumsum(rows[order]), self.nobs / 2)]]
        narrow = (rows < 5 * needs) & (widths < 0.1 * typical)
        return len(rows) > 1 and bool((narrow | (rows < needs + 0.5)).any())
