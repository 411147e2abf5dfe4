"""The rule for the directions in which the likelihood is flat."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from lmmformula._arrays import Array
from lmmformula.likelihood.blocks.shared import shared_variance
from lmmformula.likelihood.components.regression import Regression
from lmmformula.likelihood.components.spec import kind_of_each
from lmmformula.likelihood.layout import Layout
from lmmformula.likelihood.parameters import Params
from lmmformula.likelihood.problem import Expected, Problem

# Parameters are measured in natural units: a component's own spread for the coefficients of a
# continuous family, and otherwise logs or logits. Curvatures below these are taken as none.
FLAT = 1e-2  # a standard error of 10 units, on average over the rows
_FLAT_AT_WORST_ROW = 1e-3
_FIRM = 10.0  # above this, no single row makes a direction flat
_SILENT_ROW = 1e-10  # the curvature of a row that says nothing about a component
_ROUNDING = 1e-9  # a curvature below this share of the terms that it sums is noise


def _typical(change: Array, weight: Array) -> Array:
    """Return the typical size of each component's `change`, which is components x rows.

    It is the larger of the upper quartile of the sizes, and their root mean square with the weights
    `weight` * change^2, the information that each row gives about the change.
    """
    information = weight * change**2
    total = information.sum(axis=1)
    mean = (information * change**2).sum(axis=1) / total
    informed = np.where(total > 0, np.sqrt(mean), np.abs(change).max(axis=1))
    return np.maximum(informed, np.quantile(np.abs(change), 0.75, axis=1))


@dataclass(frozen=True, kw_only=True)
class Flatness:
    """The test for directions in which the likelihood is flat, at the standardised `params`."""

    problem: Problem
    params: Params
    posterior: Expected

    def directions(self, information: Array) -> tuple[Array, Array, Array]:
        """Return the eigenvalues of `information` in natural units, its eigenvectors, and a mask.

        The eigenvectors are columns of changes in the standardised parameters. The mask marks those
        along which the likelihood is too flat to give a standard error.
        """
        unit = self._units()
        scaled = information * np.outer(unit, unit)
        if self.problem.prior is not None:  # it leaves no direction flat, however weak
            values, vectors = np.linalg.eigh(scaled)
            return values, vectors * unit[:, None], values <= 0
        # The error of the information would otherwise mix these with directions that are sound.
        unseen = np.linalg.qr(self._unseen() / unit[:, None])[0]
        rest = np.eye(len(unit)) - unseen @ unseen.T
        values, vectors = np.linalg.eigh(rest @ scaled @ rest)
        noise = _ROUNDING * np.abs(np.diag(scaled)) @ vectors**2 + 1e-14 * np.abs(values).max()
        vectors *= unit[:, None]
        flat = values < FLAT
        for i in np.flatnonzero((values > np.minimum(noise, FLAT)) & (values < _FIRM)):
            direction = self._layout.unpack(vectors[:, i])
            if flat[i] or values[i] < _FLAT_AT_WORST_ROW * self._worst_reach(direction) ** 2:
                # Both tests count every row, so one extreme row can fail a sound direction.
                flat[i] = not values[i] > FLAT * self._informed_reach(direction) ** 2
        return values, vectors, flat

    @property
    def _layout(self) -> Layout:
        """Return the layout of the flat vector at the estimates' number of components."""
        return self.problem.layout(self.params.n_components)

    @property
    def _is_discrete(self) -> bool:
        """Return whether the response's family is discrete, as counts and categories are."""
        return self.problem.components.repeated.distribution.family.discrete

    @cached_property
    def _eta(self) -> Array:
        """Return the linear predictors, components x rows, with any effects at their mean."""
        return self.problem.eta(self.params, self.posterior)

    @cached_property
    def _widths(self) -> Array:
        """Return the natural unit of each component's linear predictor.

        It is the component's residual spread, or 1 for a discrete family, combined in quadrature
        with the spread of the random effects.
        """
        widths = np.ones(self.params.n_components)
        if not self._is_discrete:
            widths = self.problem.components.widths(self.params, self.posterior.resp, self._eta)
        widths = np.hypot(widths, np.sqrt(shared_variance(self.params)))
        return np.hypot(widths, self.problem.effects.spread(self.params.group))

    @cached_property
    def _weights(self) -> Array:
        """Return each row's information about each component's linear predictor, in natural units.

        That is its responsibility times the curvature of its log density, times the squared unit.
        """

        def of_kind(kind: Regression, eta: Array, shape: Array, resp: Array) -> Array:
            """Return responsibility times curvature, for the components of one `kind` x rows."""
            return np.where(resp > 0, resp * kind.curvature(eta, shape), 0.0)

        components = self.problem.components
        where = self._eta, self.params.shape, self.posterior.resp
        return components.each(of_kind, *where) * self._widths[:, None] ** 2

    def _units(self) -> Array:
        """Return the natural unit of each entry of the flat vector.

        It is a component's width for a coefficient or an entry of the effects' factor, and
        otherwise 1.
        """
        ones = self._layout.unpack(np.ones(self._layout.size))
        widths = self._widths
        units = replace(ones, coef=widths[:, None], common=widths.min(keepdims=True))
        vector = self._layout.pack(units, derivative=True)
        vector[self._layout.shapes] = 1.0
        vector[self._layout.covariances] = widths.min()
        return vector

    def _unseen(self) -> Array:
        """Return, as orthonormal columns, the directions of the coefficients that no row informs.

        They change the linear predictor only in rows that carry no information about that
        component.
        """
        size = self._layout.size
        positions = self._layout.positions.all_coef
        gram = np.eye(size + 1)  # the last takes what is no parameter
        gram[positions, positions] = 0.0
        kinds = self.problem.components.kinds
        numbers = kind_of_each(len(kinds), len(positions))
        for number, at, weight in zip(numbers, positions, self._weights, strict=True):
            x = kinds[number].x[:, ~(weight < _SILENT_ROW)]
            gram[np.ix_(at, at)] += x @ x.T / len(weight)
        values, vectors = np.linalg.eigh(gram[:size, :size])
        return vectors[:, values < 1e-13]

    def _in_eta(self, direction: Params) -> Array:
        """Return the change that `direction` makes to the linear predictors, in natural units.

        The result is components x rows.
        """
        change = self.problem.components.each(lambda kind, coef: coef @ kind.x, direction.all_coef)
        return change / self._widths[:, None]

    def _worst_reach(self, direction: Params) -> float:
        """Return the largest absolute change that `direction` makes to any cluster's log alpha.

        For a discrete family, the changes to the rows' linear predictors count too.
        """
        reach = np.abs(self.problem.log_alpha(direction)).max()
        return max(reach, np.abs(self._in_eta(direction)).max()) if self._is_discrete else reach

    def _informed_reach(self, direction: Params) -> float:
        """Return the largest typical change, in natural units, that `direction` makes to the model.

        For linear predictors and log alphas, that is the change in the bulk of the rows, or in
        those that inform it. So an extreme row whose label or response is beyond doubt does not
        count, unless every row that moves is such a one, as under separation.
        """
        by_cluster = self.problem.log_alpha(direction)[:, self.problem.clusters.pattern]
        reaches = (
            _typical(self._in_eta(direction), self._weights),
            _typical(by_cluster, np.abs(self.posterior.score)),
            np.abs(direction.shape).ravel(),
            np.abs(direction.group[:, -1:]).ravel(),
            np.abs(direction.group[:, :-1]).ravel() / self._widths.min(),
            *(np.abs(values).ravel() for values in direction.extra.values()),
        )
        return float(np.concatenate(reaches).max())
