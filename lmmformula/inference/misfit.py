"""Quick checks of a fit against its rows. Each gain is roughly one in log-likelihood."""

from dataclasses import dataclass
from functools import cached_property
from itertools import combinations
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
_MAINLY = 3.0  # times as much of the classes' divergence is in their spreads as in their means
_WIDER = 1.5  # a smaller ratio of spreads is not worth a word


class _Rows(NamedTuple):
    """The linear predictors, and the log-likelihood's derivatives in them: components x the rows
    checked.
    """

    eta: Array  # without random effects
    score: Array  # of the log-likelihood in eta
    curvature: Array


@dataclass(frozen=True, kw_only=True)
class Misfit:
    """Estimates from a fit's residuals what small changes to the model would gain.

    `spec` is at its K.
    """

    spec: Specification
    vector: Array
    resp: Array  # components x rows
    effects: EffectsPosterior | None

    @cached_property
    def _kept(self) -> Array:
        """Return the positions, among the problem's rows, of a sample of about 20,000 rows that are
        checked.

        The problem's rows are in random order within a cluster, so its first ones are a random
        sample.
        """
        clusters = self.spec.standardised.problem.clusters
        most = max(_ROWS // len(clusters.sizes), 200)
        every = -(-np.minimum(clusters.sizes, most).sum() // _ROWS)
        return np.flatnonzero((clusters.place < most) & (clusters.of_row % every == 0))

    @cached_property
    def _at(self) -> Array:
        """Return the positions of the checked rows in the user's design."""
        return self.spec.standardised.rows[self._kept]

    @cached_property
    def _groups(self) -> Clusters:
        """Return the grouping of the checked rows into clusters."""
        clusters = self.spec.standardised.problem.clusters
        sizes = np.unique(clusters.of_row[self._kept], return_counts=True)[1]
        powers = None if clusters.powers is None else clusters.powers[self._kept]
        return Clusters.of_sizes(sizes, 0 * sizes, powers)

    @cached_property
    def _weights(self) -> Array:
        """Return each checked row's weight, with sampling weights scaled as the criteria scale
        them.
        """
        return self.spec.standardised.problem.row_weights[self._kept] / self.spec.design_effect

    @cached_property
    def _x(self) -> Array:
        """Return the regressors of the checked rows."""
        return self.spec.require_data("This").x[self._at]

    @cached_property
    def _params(self) -> Params:
        """Return the estimates, unpacked into their named arrays."""
        return self.spec.layout(len(self.resp)).unpack(self.vector)

    @cached_property
    def _rows(self) -> _Rows:
        """Return each component's linear predictor at each checked row, with the score and
        curvature in it.

        The last two are taken at the posterior means of any random effects, and weighted by the
        responsibilities.
        """
        spec = self.spec
        at = self._at
        params = self._params
        design = spec.require_data("This")
        resp = self.resp[:, at]
        shared = self._x[:, self._x.shape[1] - len(params.common) :] @ params.common
        added = np.zeros(resp.shape) + (0.0 if design.offset is None else design.offset[at])
        if self.effects is not None and design.codes is not None:
            z = design.z[at].T if spec.effects.has_factor else 1.0
            means = np.atleast_2d(self.effects.mean)[:, design.codes[at]]
            added += np.outer(self.effects.scale, (z * means).sum(axis=0))
        eta, score, curvature = np.zeros((3, *resp.shape))
        for kind, own in batches(spec.components, len(resp)):
            if not kind.is_mass:
                eta[own] = params.coef[own, : len(kind.positions)] @ self._x.T[[*kind.positions]]
                eta[own] += shared
                shape = tuple(params.shape[own, e, None] for e in range(len(kind.own.shapes)))
                where = design.response[at], eta[own] + added[own], shape
                score[own] = kind.distribution.score(*where)[0]
                curvature[own] = kind.distribution.curvature(*where)
        score, curvature = (np.where(np.isfinite(v), v * resp, 0.0) for v in (score, curvature))
        return _Rows(eta=eta, score=score, curvature=curvature)

    @cached_property
    def _residual(self) -> Array:
        """Return each row's score for a shift of its own linear predictors.

        Under the model it has a mean of 0.
        """
        return self._rows.score.sum(axis=0)

    def _within(self, values: Array, share: Array | float = 1.0) -> Array:
        """Return `values` less this share of their groups' means; with a share of 1 they are
        centred within groups.
        """
        groups = self._groups
        sizes = groups.count(np.ones(values.shape[-1]))
        return values - (share * groups.count(values) / sizes)[..., groups.of_row]

    def _of_effect(self, z: Array | float, residual: Array, inflation: Array | float) -> float:
        """Return the approximate gain in log-likelihood from a normal random effect of `z` for each
        group.

        `residual` has the rows' scores, and `inflation` makes up for centring them. A group's score
        has its variance from the model, raised by any overdispersion. What the groups' own weights
        and effects take up makes its terms cancel, so the gain errs low.
        """
        groups = self._groups
        score = groups.count(z * residual)
        variance = groups.count(z**2 * self._rows.curvature.sum(axis=0))
        if not variance.any():
            return 0.0
        squares = groups.sum(groups.powered(z * residual) ** 2)
        variance *= max((squares * inflation).sum() / variance.sum(), 1.0)
        prior = _VARIANCES[:, None] / variance[variance > 0].mean()
        gains = score**2 * prior / (1 + prior * variance) - np.log1p(prior * variance)
        of_groups = self._weights / groups.powered(np.ones(len(residual)))
        return float((gains @ of_groups[groups.bounds[:-1]]).max() / 2)

    def of_levels(self) -> float:
        """Return the approximate gain in log-likelihood from a random intercept; 0 if none can be
        added.
        """
        is_open = changes.adding_intercept(self.spec) is not None
        return self._of_effect(1.0, self._residual, 1.0) if is_open else 0.0

    def of_slopes(self) -> dict[str, float]:
        """Return the approximate gain in log-likelihood from a random slope, for each term that
        varies within groups.
        """
        if self.spec.labels is None:
            return {}
        residual = self._within(self._residual)
        sizes = self._groups.sizes
        gains = {}
        for term, values in changes.slope_columns(self.spec).items():
            within = self._within(values := values[self._at])
            if np.abs(within).max() > 1e-9 * np.abs(values).max():
                gains[term] = self._of_effect(within, residual, sizes / np.maximum(sizes - 1, 1))
        return gains

    def of_sharing(self, columns: Array) -> float:
        """Return the approximate loss in log-likelihood if all components shared these columns'
        coefficients.

        No row changes component. Each is taken as a normal regression, whose variance rises with
        its misfit.
        """
        own = len(self.spec.recipe.names["own"])
        n_masses = self.spec.n_masses
        order = np.r_[np.setdiff1d(np.arange(own), columns), columns]
        x = self._x[:, order]
        p = own - len(columns)
        held = (self.resp[:, self._at] @ self._weights)[n_masses:]
        grams = np.array([x.T * (c * self._weights) @ x for c in self._rows.curvature[n_masses:]])
        size = np.sqrt(np.einsum("kaa->ka", grams[:, :p, :p]))[:, None] + 1e-300
        cross = grams[:, p:, :p] / size
        firm = grams[:, :p, :p] / (size * size.swapaxes(1, 2))
        grams = grams[:, p:, p:] - cross @ np.linalg.pinv(firm, 1e-13) @ cross.swapaxes(1, 2)
        coef = self._params.coef[n_masses:, columns]
        trust = np.ones(len(grams))
        for _ in range(10):
            weighted = grams * trust[:, None, None]
            total = np.einsum("kab,kb->a", weighted, coef)
            apart = coef - np.linalg.lstsq(weighted.sum(axis=0), total, rcond=None)[0]
            rise = np.einsum("ka,kab,kb->k", apart, grams, apart).clip(0) / (held + 1e-300)
            trust = 1 / (1 + rise)
        has_spread = all(kind.distribution.spread_power for kind in self.spec.components[n_masses:])
        return float(held @ (np.log1p(rise) if has_spread else rise) / 2)

    @property
    def cost(self) -> float:
        """Return what BIC charges for one parameter in units of log-likelihood: half the log of the
        rows checked.
        """
        return float(np.log(self._weights.sum() * self.spec.design_effect) / 2)

    def extrapolated(self) -> dict[int, tuple[float, str]]:
        """Find the components whose mean over all the rows is mostly extrapolation.

        Return, by component, the share of the rows that lie beyond its own, and the term that takes
        them furthest.
        """
        found = {}
        terms = self.spec.recipe.column_terms["own"]
        everywhere = self._weights / self._weights.sum()
        for kind, own in batches(self.spec.components, len(self.resp)):
            for k in range(own.start, own.stop) if len(kind.positions) > 1 else ():
                x = self._x[:, [*kind.positions]]
                mass = self.resp[k, self._at] * self._weights
                width = np.sqrt(mass.sum() / (self._rows.curvature[k] @ self._weights))
                moves = (everywhere - mass / mass.sum()) @ x * self._params.coef[k, : x.shape[1]]
                if abs(moves.sum()) > width:
                    order = np.argsort(np.sign(moves.sum()) * self._rows.eta[k])
                    is_beyond = np.cumsum(mass[order]) > (1 - _TAIL) * mass.sum()
                    term = terms[kind.positions[(moves * moves.sum()).argmax()]]
                    if (share := float(everywhere[order][is_beyond].sum())) > 0.5:
                        found[k] = share, term
        return found

    def mainly_in_spread(self) -> float | None:
        """Return the ratio of the widest regression's spread to the narrowest's, or else None.

        It is None unless the regressions differ mainly in their spread. Each is taken as normal,
        and the symmetric Kullback-Leibler divergence of each pair is split into the parts that come
        from their means and from their spreads. Pairs count by the product of their shares.
        """
        n_masses = self.spec.n_masses
        kinds = self.spec.components[n_masses:]
        if len(self.resp) - n_masses < 2 or self.spec.listed or self.spec.family.discrete:
            return None
        mass = self.resp[n_masses:, self._at] * self._weights
        held = mass.sum(axis=1)
        precisions = self._rows.curvature[n_masses:] @ self._weights / (held + 1e-300)
        if not (kinds[0].distribution.spread_power and precisions.all()):
            return None
        eta = self._rows.eta[n_masses:]
        in_means = in_spreads = 0.0
        for a, b in combinations(range(len(held)), 2):
            gap = np.average((eta[a] - eta[b]) ** 2, weights=mass[a] + mass[b])
            ratio = precisions[a] / precisions[b]
            in_means += held[a] * held[b] * gap * (precisions[a] + precisions[b])
            in_spreads += held[a] * held[b] * (ratio + 1 / ratio - 2)
        widest = float(np.sqrt(precisions.max() / precisions.min()))
        return widest if in_spreads > _MAINLY * in_means and widest > _WIDER else None
