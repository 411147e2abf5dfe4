"""Quick checks of a fit against its rows. Each gain is roughly one in log-likelihood."""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from lmmformula._arrays import Array
from lmmformula.likelihood.components.spec import batches
from lmmformula.likelihood.mixing.common import Clusters
from lmmformula.likelihood.parameters import Params
from lmmformula.likelihood.random_effects.posteriors import EffectsPosterior
from lmmformula.records import changes
from lmmformula.records.specification import Specification

_ROWS = 20_000  # that are checked, in whole groups; what they do not show hardly matters
_VARIANCES = 4.0 ** np.arange(-4, 4)  # of an effect, in units of a typical group's own error
_TAIL = 0.025  # of a component's rows at each end, beyond which it extrapolates


class _Rows(NamedTuple):
    """Components x the rows checked."""

    eta: Array  # without random effects
    slope: Array  # of the log-likelihood in eta
    curvature: Array


@dataclass(frozen=True, kw_only=True)
class Misfit:
    """`spec` is at the K of the fit."""

    spec: Specification
    vector: Array
    resp: Array  # components x rows
    effects: EffectsPosterior | None

    @cached_property
    def _kept(self) -> Array:
        """Which of the problem's rows are checked. They are in random order within a cluster."""
        clusters = self.spec.standardised.problem.clusters
        most = max(_ROWS // len(clusters.sizes), 200)
        every = -(-np.minimum(clusters.sizes, most).sum() // _ROWS)
        return np.flatnonzero((clusters.place < most) & (clusters.of_row % every == 0))

    @cached_property
    def _at(self) -> Array:
        """The design's rows that those are."""
        return self.spec.standardised.rows[self._kept]

    @cached_property
    def _groups(self) -> Clusters:
        of_row = self.spec.standardised.problem.clusters.of_row[self._kept]
        sizes = np.unique(of_row, return_counts=True)[1]
        return Clusters.of_sizes(sizes, 0 * sizes)

    @cached_property
    def _weights(self) -> Array:
        """Sampling weights are scaled as the criteria scale them."""
        return self.spec.standardised.problem.row_weights[self._kept] / self.spec.design_effect

    @cached_property
    def _x(self) -> Array:
        return self.spec.require_data("This").x[self._at]

    @cached_property
    def _params(self) -> Params:
        return self.spec.layout(len(self.resp)).unpack(self.vector)

    @cached_property
    def _rows(self) -> _Rows:
        spec, at, params = self.spec, self._at, self._params
        design, resp = spec.require_data("This"), self.resp[:, at]
        shared = self._x[:, self._x.shape[1] - len(params.common) :] @ params.common
        added = np.zeros(resp.shape) + (0.0 if design.offset is None else design.offset[at])
        if self.effects is not None and design.codes is not None:
            z = design.z[at].T if spec.effects.has_factor else 1.0
            means = np.atleast_2d(self.effects.mean)[:, design.codes[at]]
            added += np.outer(self.effects.scale, (z * means).sum(axis=0))
        eta, slope, curvature = np.zeros((3, *resp.shape))
        for kind, own in batches(spec.components, len(resp)):
            if not kind.is_mass:
                eta[own] = params.coef[own, : len(kind.positions)] @ self._x.T[[*kind.positions]]
                eta[own] += shared
                shape = tuple(params.shape[own, e, None] for e in range(len(kind.own.shapes)))
                where = design.response[at], eta[own] + added[own], shape
                slope[own] = kind.distribution.score(*where)[0]
                curvature[own] = kind.distribution.curvature(*where)
        slope, curvature = (np.where(np.isfinite(v), v * resp, 0.0) for v in (slope, curvature))
        return _Rows(eta=eta, slope=slope, curvature=curvature)

    @cached_property
    def _residual(self) -> Array:
        """The score for a shift of each row alone. Under the model it has a mean of 0."""
        return self._rows.slope.sum(axis=0)

    def _within(self, values: Array, share: Array | float = 1.0) -> Array:
        """Less that share of their groups' means."""
        groups = self._groups
        return values - (share * groups.sum(values) / groups.sizes)[..., groups.of_row]

    def _of_effect(self, z: Array | float, residual: Array, inflation: Array | float) -> float:
        """The gain from a normal effect of z. `inflation` makes up for centring the residuals.

        A group's score has its variance from the model, raised by any overdispersion. What the
        groups' own weights and effects take up makes its terms cancel, so the gain errs low.
        """
        groups = self._groups
        score, variance = (
            groups.sum(z * residual),
            groups.sum(z**2 * self._rows.curvature.sum(axis=0)),
        )
        if not variance.any():
            return 0.0
        variance *= max((groups.sum((z * residual) ** 2) * inflation).sum() / variance.sum(), 1.0)
        prior = _VARIANCES[:, None] / variance[variance > 0].mean()
        gains = score**2 * prior / (1 + prior * variance) - np.log1p(prior * variance)
        return float((gains @ self._weights[groups.bounds[:-1]]).max() / 2)

    def of_levels(self) -> float:
        """The gain from a random intercept."""
        is_open = self.spec.labels is not None and not self.spec.effects
        return self._of_effect(1.0, self._residual, 1.0) if is_open else 0.0

    def of_slopes(self) -> dict[str, float]:
        """The gain from a random slope, for each term that varies within groups."""
        if self.spec.labels is None:
            return {}
        residual, sizes, gains = self._within(self._residual), self._groups.sizes, {}
        for term, values in changes.slope_columns(self.spec).items():
            within = self._within(values := values[self._at])
            if np.abs(within).max() > 1e-9 * np.abs(values).max():
                gains[term] = self._of_effect(within, residual, sizes / np.maximum(sizes - 1, 1))
        return gains

    def of_trend(self) -> float:
        """The gain from a common trend over the periods: half its score statistic."""
        if self.spec.periods is None:
            return 0.0
        _, codes, values = self.spec.periods
        time, groups = 1.0 * (codes if values is None else values)[self._at], self._groups
        taken = np.zeros(len(groups.sizes))  # of a group's mean residual, by its intercept
        if effects := self.spec.effects:
            z = (
                self.spec.require_data("This").z[self._at]
                if effects.has_factor
                else np.ones((1, 1))
            )
            between = (z @ effects.matrix(self._params.group) * z).sum(axis=1).mean()
            between *= effects.multipliers(self._params.group).max() ** 2
            taken = 1 - 1 / (1 + between * groups.sum(self._rows.curvature.sum(axis=0)))
        # What the regressors leave of the trend, by generalised least squares.
        columns = np.vstack([self._x.T, time - time.mean()])
        columns /= np.linalg.norm(columns, axis=1, keepdims=True) + 1e-300
        metric = self._within(columns, 1 - np.sqrt(1 - taken))
        left = np.append(-np.linalg.lstsq(metric[:-1].T, metric[-1], rcond=None)[0], 1.0)
        if np.linalg.norm(left @ metric) < 1e-6 * np.linalg.norm(metric[-1]):
            return 0.0
        residual = self._weights * self._residual
        variance = (residual * (left @ metric)) ** 2 / (1 - taken / groups.sizes)[
            groups.of_row
        ].clip(1e-9)
        return float((residual @ (left @ columns)) ** 2 / variance.sum() / 2)

    def of_sharing(self, columns: Array) -> float:
        """What it would cost to share these columns' coefficients, if no row changed component.

        Each component is taken as a normal regression, whose variance rises with its misfit.
        """
        own, n_masses = len(self.spec.recipe.names["own"]), self.spec.n_masses
        order = np.r_[np.setdiff1d(np.arange(own), columns), columns]
        x, p = self._x[:, order], own - len(columns)
        held = (self.resp[:, self._at] @ self._weights)[n_masses:]
        grams = np.array([x.T * (c * self._weights) @ x for c in self._rows.curvature[n_masses:]])
        size = np.sqrt(np.einsum("kaa->ka", grams[:, :p, :p]))[:, None] + 1e-300
        cross, firm = grams[:, p:, :p] / size, grams[:, :p, :p] / (size * size.swapaxes(1, 2))
        grams = grams[:, p:, p:] - cross @ np.linalg.pinv(firm, 1e-13) @ cross.swapaxes(1, 2)
        coef, trust = self._params.coef[n_masses:, columns], np.ones(len(grams))
        for _ in range(10):
            weighted = grams * trust[:, None, None]
            pull = np.einsum("kab,kb->a", weighted, coef)
            apart = coef - np.linalg.lstsq(weighted.sum(axis=0), pull, rcond=None)[0]
            rise = np.einsum("ka,kab,kb->k", apart, grams, apart).clip(0) / (held + 1e-300)
            trust = 1 / (1 + rise)
        has_spread = all(kind.distribution.spread_power for kind in self.spec.components[n_masses:])
        return float(held @ (np.log1p(rise) if has_spread else rise) / 2)

    @property
    def cost(self) -> float:
        """BIC's for one parameter."""
        return float(np.log(self._weights.sum() * self.spec.design_effect) / 2)

    def extrapolated(self) -> dict[int, tuple[float, str]]:
        """For each component whose mean over all the rows is mostly extrapolation.

        The share of the rows that lie beyond its own, and the term that takes them furthest.
        """
        found, terms = {}, self.spec.recipe.column_terms["own"]
        everywhere = self._weights / self._weights.sum()
        for kind, own in batches(self.spec.components, len(self.resp)):
            for k in range(own.start, own.stop) if len(kind.positions) > 1 else ():
                x, mass = self._x[:, [*kind.positions]], self.resp[k, self._at] * self._weights
                width = np.sqrt(mass.sum() / (self._rows.curvature[k] @ self._weights))
                moves = (everywhere - mass / mass.sum()) @ x * self._params.coef[k, : x.shape[1]]
                if abs(moves.sum()) > width:
                    order = np.argsort(np.sign(moves.sum()) * self._rows.eta[k])
                    is_beyond = np.cumsum(mass[order]) > (1 - _TAIL) * mass.sum()
                    term = terms[kind.positions[(moves * moves.sum()).argmax()]]
                    if (share := float(everywhere[order][is_beyond].sum())) > 0.5:
                        found[k] = share, term
        return found
