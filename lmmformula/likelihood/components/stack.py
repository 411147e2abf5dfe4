"""A model's components on one data set, identical ones in one batch."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from lmmformula._arrays import Array
from lmmformula.design.response import Response
from lmmformula.families.distribution import joint_support
from lmmformula.families.mass import PointMass
from lmmformula.likelihood.components.coarsening import as_observed
from lmmformula.likelihood.components.regression import Narrow, Regression
from lmmformula.likelihood.components.spec import batches, kind_of_each
from lmmformula.likelihood.parameters import Params


def _typical_width(rows: Array, widths: Array) -> Array:
    """Return the median of the components' `widths`, weighted by their `rows`.

    The components are on the last axis, which is kept with length 1. It is NaN for one component.
    """
    order = np.argsort(widths, axis=-1)
    reached = np.take_along_axis(rows, order, -1).cumsum(axis=-1)
    median = (reached < reached[..., -1:] / 2).sum(axis=-1, keepdims=True)
    typical = np.take_along_axis(widths, np.take_along_axis(order, median, -1), -1)
    return typical if rows.shape[-1] > 1 else typical * np.nan


@dataclass(frozen=True)
class Components:
    """One component of each kind, in order, and as many more of the last kind as K asks for.

    A point mass, if there is one, is the first kind. Its design is all zeros.
    `eta`, `resp` and what is returned are components x rows, unless a method says otherwise.
    """

    kinds: tuple[Regression, ...]

    @property
    def repeated(self) -> Regression:
        """Return the last kind of component, of which there are more as K rises."""
        return self.kinds[-1]

    @property
    def n_masses(self) -> int:
        """Return 1 if the first component is a point mass, and otherwise 0."""
        return int(self.kinds[0].spec.is_mass)

    @property
    def regressions(self) -> tuple[Regression, ...]:
        """Return the kinds of component other than a point mass."""
        return self.kinds[self.n_masses :]

    @property
    def common_shape(self) -> bool:
        """Return whether all the regressions share their shape parameters, such as one sigma."""
        return self.repeated.spec.common_shape

    @property
    def is_one_family(self) -> bool:
        """Return whether all the regressions have one distribution, whatever their columns."""
        last = self.repeated.distribution
        return all(kind.distribution.is_like(last) for kind in self.regressions)

    def has_shape(self, n_components: int) -> Array:
        """Return a mask of which of the `n_components` have any shape parameter."""
        by_kind = np.array([kind.n_shapes > 0 for kind in self.kinds])
        return by_kind[kind_of_each(len(by_kind), n_components)]

    def classes(self, n_components: int) -> Array:
        """Return a number for each component, which is the same for those that could be swapped."""
        specs = [kind.spec for kind in self.kinds]
        firsts = np.array([[spec.is_like(other) for other in specs].index(True) for spec in specs])
        return firsts[kind_of_each(len(specs), n_components)]

    def usable(self, n_components: int) -> Array:
        """Return a mask, components x rows, of which rows can have come from each component."""
        by_kind = np.array([kind.usable for kind in self.kinds])
        return by_kind[kind_of_each(len(by_kind), n_components)]

    def labels_are_known(self, n_components: int) -> bool:
        """Return whether each row has one possible component, as at K = 1 or in a hurdle model."""
        return n_components == len(self.kinds) and self.usable(n_components).sum(axis=0).max() == 1

    @property
    def response(self) -> Response:
        """Return the standardised response, with its bounds, which all the components share."""
        return self.repeated.response

    @property
    def n_own(self) -> int:
        """Return the most coefficients that any kind has to itself: the width of `Params.coef`."""
        return max(kind.n_own for kind in self.kinds)

    def take(self, rows: Array | slice) -> "Components":
        """Return the same components on only these `rows` of the data."""
        return Components(tuple(kind.take(rows) for kind in self.kinds))

    def with_counts(self, counts: Array | None) -> "Components":
        """Return the same components with `counts` as the rows' frequencies, or with none."""
        return Components(tuple(replace(kind, counts=counts) for kind in self.kinds))

    def with_values(self, y: Array) -> "Components":
        """Return the same components with `y` as the response, censored as the data were."""
        first = self.kinds[0].distribution
        mass = first.value if isinstance(first, PointMass) else None
        discrete = first.family.discrete
        support = joint_support([k.distribution.family for k in self.kinds if not k.spec.is_mass])
        response = as_observed(self.response, y, discrete, mass).normalised(support, mass, discrete)
        return Components(tuple(replace(kind, response=response) for kind in self.kinds))

    def each(self, function: Callable[..., Array], *arrays: Array, axis: int = -2) -> Array:
        """Call function(kind, *parts) for each kind, and return the results joined along `axis`.

        The parts are that kind's components of each of `arrays`, in which they are the axis before
        last.
        """
        if len(self.kinds) == 1:
            return function(self.repeated, *arrays)
        parts = [
            function(kind, *(array[..., own, :] for array in arrays))
            for kind, own in batches(self.kinds, arrays[0].shape[-2])
        ]
        return np.concatenate(parts, axis=axis)

    def eta(self, params: Params) -> Array:
        """Return the linear predictors at `params`, without random effects: components x rows."""
        return self.each(Regression.eta, params.all_coef)

    def logh(self, params: Params, eta: Array | None = None) -> Array:
        """Return each component's log density of each row, less the last kind's `constant`.

        `eta`, if it is given, replaces the linear predictors of `params`.
        """

        def of_kind(kind: Regression, eta: Array, log_shape: Array) -> Array:
            """Return one kind's log densities of the rows, less the last kind's `constant`."""
            logh = kind.logh(eta, log_shape)
            return logh if kind is self.repeated else logh + kind.constant - self.repeated.constant

        return self.each(of_kind, self.eta(params) if eta is None else eta, params.shape)

    def row_derivatives(self, params: Params, resp: Array, eta: Array | None = None) -> list[Array]:
        """Return `resp` times the derivatives of the log densities: in eta, then in each log shape.

        Each is components x rows, and is a row's share of the score. `eta`, if it is given,
        replaces the linear predictors of `params`.
        """
        eta = self.eta(params) if eta is None else eta
        shares = [np.zeros(resp.shape) for _ in range(1 + params.shape.shape[-1])]
        for kind, own in batches(self.kinds, params.n_components):
            derivatives = kind.row_derivatives(eta[..., own, :], params.shape[..., own, :])
            for share, derivative in zip(shares, derivatives, strict=False):
                np.multiply(resp[..., own, :], derivative, out=share[..., own, :])
        return shares

    def curvature(self, params: Params, eta: Array) -> Array:
        """Return the information about `eta` in each log density: components x rows."""

        def of_kind(kind: Regression, eta: Array, log_shape: Array) -> Array:
            """Return one kind's curvatures of the log density, broadcast to the shape of `eta`."""
            return np.broadcast_to(kind.curvature(eta, log_shape), eta.shape)

        return self.each(of_kind, eta, params.shape)

    def score(self, derivatives: list[Array], gamma: Array) -> Params:
        """Return the score as `Params`, by summing the rows' `derivatives` against the design.

        They are as `row_derivatives` gives them. `gamma` is the score in gamma, and is passed
        through.
        """
        in_eta, *in_shape = derivatives
        coef = self.each(lambda kind, derivative: derivative @ kind.x.T, in_eta)
        shape = (
            np.array([derivative.sum(axis=1) for derivative in in_shape]).reshape(-1, len(coef)).T
        )
        common = coef[:, self.n_own :].sum(axis=0)
        return Params(coef=coef[:, : self.n_own], shape=shape, common=common, gamma=gamma)

    def row_scores(self, derivatives: list[Array], rows: slice) -> Array:
        """Return each row's score in the coefficients and shapes: parameters x the `rows` chosen.

        `derivatives` are as `row_derivatives` gives them. The parameters are in the layout's order.
        """
        own_scores = []
        shared = np.zeros(1)
        for kind, own in batches(self.kinds, len(derivatives[0])):
            x = kind.x[:, rows]
            in_eta, *in_shape = (
                derivative[own, None, rows] for derivative in derivatives[: 1 + kind.n_shapes]
            )
            in_shape = [] if self.common_shape else in_shape
            scores = np.concatenate([in_eta * x[: kind.n_own], *in_shape], axis=1)
            own_scores.append(scores.reshape(-1, x.shape[1]))
            shared = shared + in_eta.sum(axis=0) * x[self.n_own :]
        shapes = [
            derivative[:, rows].sum(axis=0) for derivative in derivatives[1:] if self.common_shape
        ]
        return np.vstack([*own_scores, shared, *shapes])

    def widths(self, params: Params, resp: Array, eta: Array | None = None) -> Array:
        """Return each component's spread on the scale of eta, over the rows that `resp` gives it.

        It is sigma for a normal component. A point mass is given the largest of the others'.
        """
        eta = self.eta(params) if eta is None else eta
        with np.errstate(divide="ignore", invalid="ignore"):
            return self.filled(self.each(Regression.widths, eta, params.shape, resp, axis=-1))

    def filled(self, widths: Array) -> Array:
        """Return `widths` with that of any point mass set, in place, to the largest of the others.

        A mass has no width, and this keeps it from setting a scale.
        """
        if self.n_masses:
            widths[..., 0] = widths[..., 1:].max(axis=-1)
        return widths

    def collapsed(self, rows: Array, widths: Array, tied: Array, open_rows: Array) -> Array:
        """Return whether any regression has emptied or become a spike, for each of several fits.

        The arguments are by component: its expected rows, its width, its most rows of one tied
        value, and its rows that are censored on one side. With only those it would run off to
        infinity.
        """
        rows, widths, tied, open_rows = (
            part[..., self.n_masses :] for part in (rows, widths, tied, open_rows)
        )
        typical = _typical_width(rows, widths)
        rows = rows - open_rows
        failed = [
            kind.collapsed(rows[..., own], widths[..., own], tied[..., own], typical).any(axis=-1)
            for kind, own in batches(self.regressions, rows.shape[-1])
        ]
        return np.any(failed, axis=0)

    def narrow(self, rows: Array, widths: Array, limit: Narrow) -> Array:
        """Return a mask of the components that have both fewer `rows` and less width than `limit`.

        `widths` are compared with that at the median row. The components are on the last axis.
        """
        typical = _typical_width(rows[..., self.n_masses :], widths[..., self.n_masses :])
        narrow = [
            kind.is_narrow(rows[..., own], widths[..., own], typical, limit)
            for kind, own in batches(self.kinds, rows.shape[-1])
        ]
        return np.concatenate(narrow, axis=-1)

    def order(self, params: Params) -> Array:
        """Return the permutation that sorts like components by rising mean linear predictor."""
        classes = self.classes(params.n_components)
        order = np.arange(params.n_components)
        for first in np.unique(classes):
            alike = np.flatnonzero(classes == first)
            level = params.coef[alike] @ self.repeated.average(self.kinds[first].x[: self.n_own])
            order[alike] = alike[np.argsort(level, kind="stable")]
        return order

    def draw(self, params: Params, labels: Array, eta: Array, rng: np.random.Generator) -> Array:
        """Return a random, uncensored response for each row, from the component in its `labels`.

        `eta` holds the linear predictors, components x rows, and `params` the shapes.
        """
        y = np.empty(len(labels))
        for kind, own in batches(self.kinds, params.n_components):
            rows = np.flatnonzero((own.start <= labels) & (labels < own.stop))
            shape = tuple(np.exp(params.shape[labels[rows], : kind.n_shapes]).T)
            y[rows] = kind.distribution.draw(
                rng, kind.response[rows], eta[labels[rows], rows], shape
            )
        return y
