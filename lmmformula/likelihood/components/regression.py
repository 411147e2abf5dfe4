"""One kind of component on one data set."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from lmmformula._arrays import Array
from lmmformula.design.response import Response
from lmmformula.families import Family
from lmmformula.families.distribution import Distribution, Shape
from lmmformula.likelihood.components.gram import Gram
from lmmformula.likelihood.components.spec import ComponentSpec

OPEN = 1  # the code in `Regression.ties` of a row that is censored on one side
TIED = 2  # the first code of a tied value
_FAIR_ROWS = 50_000  # that stand for rows with frequencies, in medians and the like


class Narrow(NamedTuple):
    """A limit on a component's rows and width, below both of which it may have arisen by chance.

    A handful of rows can always be found that lie close to some plane.
    """

    rows: float  # for each parameter
    width: float  # as a share of the typical component's


BY_CHANCE = Narrow(rows=5, width=0.1)  # such a fit is rejected
PERHAPS_BY_CHANCE = Narrow(rows=15, width=0.2)  # and such a one gets a note


def typical_size(deviations: Array) -> float:
    """Return the median absolute value of the `deviations` that are not 0; 1 if all of them are."""
    sizes = np.abs(deviations)
    return float(np.median(sizes[sizes > 0])) if sizes.any() else 1.0


@dataclass(frozen=True, kw_only=True)
class Regression:
    """One kind of component on one data set. Its methods serve a batch of components at once.

    `coef` is components x columns and `log_shape` components x shape parameters. `eta`, `resp` and
    what is returned are components x rows.
    """

    spec: ComponentSpec
    response: Response
    x: Array  # (own columns, zeros up to the widest kind's number, shared columns) x rows
    offset: Array | None
    log_unit: float = 0.0  # the log of the response's unit here, on the user's scale
    counts: Array | None = None  # the rows' frequencies, where rows are not repeated instead
    levels: Array | None = None  # of the rows, in a factor whose indicators the own columns span

    @property
    def distribution(self) -> Distribution:
        """Return this kind's family, as it is applied to the response with its bounds."""
        return self.spec.distribution

    @property
    def n_own(self) -> int:
        """Return how many coefficients each component of this kind has to itself."""
        return len(self.spec.positions)

    @property
    def n_shapes(self) -> int:
        """Return how many shape parameters the family has, such as sigma."""
        return len(self.distribution.family.shape_names)

    @property
    def lacks_start_shape(self) -> bool:
        """Return whether the family's first shape may have units but has only the default start.

        That start ignores the data, so a better one must be searched for.
        """
        family = self.distribution.base
        is_default = type(family).start_shape is Family.start_shape
        return is_default and self.n_shapes > 0 and not (family.location or family.discrete)

    def take(self, rows: Array | slice) -> "Regression":
        """Return the same kind of component on only these `rows` of the data."""
        return replace(
            self,
            response=self.response[rows],
            x=np.ascontiguousarray(self.x[:, rows]),
            offset=None if self.offset is None else self.offset[rows],
            counts=None if self.counts is None else self.counts[rows],
            levels=None if self.levels is None else self.levels[rows],
        )

    @property
    def n_obs(self) -> int:
        """Return the number of observations: the rows, counted with any frequencies."""
        return len(self.response) if self.counts is None else int(self.counts.sum())

    def counted(self, by_row: Array) -> Array:
        """Return `by_row` multiplied by each row's frequency, if the rows have any."""
        return by_row if self.counts is None else by_row * self.counts

    def average(self, by_row: Array) -> Array:
        """Return the mean of `by_row` over its last axis, weighted by any frequencies."""
        return np.average(by_row, axis=-1, weights=self.counts)

    @cached_property
    def fair(self) -> Array | slice:
        """Return an index that repeats the rows about in proportion to their frequencies.

        Each row comes at least once, and the total is bounded. Without frequencies it takes every
        row.
        """
        if self.counts is None:
            return slice(None)
        times = np.ceil(self.counts * min(_FAIR_ROWS / self.counts.sum(), 1.0))
        return np.repeat(np.arange(len(times)), times.astype(int))

    def untruncated(self) -> "Regression":
        """Return the same regression with the response's truncation bounds removed."""
        if self.response.truncated_lower is None:
            return self
        return replace(
            self, response=replace(self.response, truncated_lower=None, truncated_upper=None)
        )

    @property
    def jacobian(self) -> Array:
        """Return the log Jacobian that takes each row's log density to the user's units.

        It is 0 for a row whose likelihood is a probability, such as a censored one.
        """
        return -self.log_unit * (self.usable & ~self.response.is_censored)

    @cached_property
    def constant(self) -> Array:
        """Return each row's terms of the log density that are constant, in the user's units."""
        return self.distribution.log_constant(self.response) + self.jacobian

    @cached_property
    def usable(self) -> Array:
        """Return a mask of the rows whose response can have come from this kind of component."""
        return ~self.distribution.barred(self.response)

    @cached_property
    def gram(self) -> Gram:
        """Return the function that gives weighted cross-products X diag(w) X' of the design."""
        return Gram(self.x)

    @cached_property
    def normal_gram(self) -> Gram | None:
        """Return the function that gives weighted cross-products of the design and the response.

        It is None unless the regression is a plain normal one, whose M-step needs nothing else.
        """
        response = self.distribution.normal_response(self.response)
        return None if response is None else Gram(np.vstack([self.x, self.less_offset(response)]))

    @cached_property
    def is_normal(self) -> bool:
        """Return whether the `working` response of usable rows is a normal linear regression."""
        response = self.distribution.with_possible_values(self.response)
        return self.distribution.alone().normal_response(response) is not None

    @cached_property
    def working(self) -> Array:
        """Return each row's response on the scale of the linear predictor, such as its log."""
        return self.distribution.working(self.response)

    @cached_property
    def spread(self) -> float:
        """Return the working response's median absolute deviation, leaving out deviations of 0."""
        working = self.working[self.fair]
        return typical_size(working - np.median(working))

    @cached_property
    def ties(self) -> Array:
        """Return a code for each row, which tells the rows that share one exact response.

        Each value that three or more rows share has its own code, from `TIED` up. Rows that are
        censored on one side have `OPEN`, and the others 0.
        """
        exact = ~self.response.is_censored
        ties = np.zeros(len(self.response), np.intp)
        value = np.unique(self.response.y[exact], return_inverse=True)[1]
        repeats = np.bincount(value, self.counted(np.ones(len(exact)))[exact])
        ties[exact] = np.where(repeats > 2, np.cumsum(repeats > 2) + TIED - 1, 0)[value]
        below, above = np.isinf(self.response.ends)
        # Where all rows are open, some on each side, they are what places a component.
        if not ((below | above).all() and below.any() and above.any()):
            ties[below | above] = OPEN
        return ties

    def less_offset(self, values: Array) -> Array:
        """Return `values`, one for each row, minus the offset if there is one."""
        return values if self.offset is None else values - self.offset

    def eta(self, coef: Array) -> Array:
        """Return the linear predictors coef @ x plus any offset: components x rows."""
        eta = (coef.reshape(-1, len(self.x)) @ self.x).reshape(*coef.shape[:-1], -1)
        if self.offset is not None:
            eta += self.offset
        return eta

    def shape(self, log_shape: Array) -> Shape:
        """Return exp(`log_shape`) as the family takes it: one column for each shape."""
        values = np.exp(log_shape)
        return tuple(values[..., e, None] for e in range(self.n_shapes))

    def logh(self, eta: Array, log_shape: Array) -> Array:
        """Return each component's log density of each row at `eta`, less the row's `constant`."""
        return self.distribution.log_kernel(self.response, eta, self.shape(log_shape))

    def row_derivatives(self, eta: Array, log_shape: Array) -> tuple[Array, ...]:
        """Return the derivatives of the log densities in eta, and then in each log shape.

        Each is components x rows.
        """
        return self.distribution.score(self.response, eta, self.shape(log_shape))

    def curvature(self, eta: Array, log_shape: Array) -> Array:
        """Return the information about eta in each component's log density of each row.

        It is 1 / sigma^2 for a normal component, and broadcasts to components x rows.
        """
        return self.distribution.curvature(self.response, eta, self.shape(log_shape))

    def widths(self, eta: Array, log_shape: Array, resp: Array) -> Array:
        """Return each component's spread on the scale of eta, which is sigma for a normal one.

        It is the inverse square root of the mean curvature, weighted by the responsibilities
        `resp`.
        """
        resp = self.counted(resp)
        return np.sqrt(resp.sum(axis=-1) / (resp * self.curvature(eta, log_shape)).sum(axis=-1))

    def tied(self, resp: Array) -> Array:
        """Return the most rows that each component holds by `resp` of any one tied value."""
        held = self.counted(resp)
        return np.array([np.bincount(self.ties, own)[TIED:].max(initial=0.0) for own in held])

    def open_rows(self, resp: Array) -> Array:
        """Return how many rows each component holds by `resp` that are censored on one side."""
        return self.counted(resp)[:, self.ties == OPEN].sum(axis=1)

    def collapsed(self, rows: Array, widths: Array, tied: Array, typical: Array) -> Array:
        """Return whether each component has emptied, or closed in on a few rows or on tied values.

        By component, `rows` are its expected rows other than those censored on one side, `widths`
        its spread, and `tied` its most rows of one value. `typical` is the width at the median row,
        over all components; NaN if there is only one.
        """
        empty = ~(rows >= 0.5)
        if self.distribution.family.discrete:
            return empty
        spike = ~(widths > 1e-5 * self.spread) | (widths < 0.2 * self.spread) & (tied > 0.5 * rows)
        is_exact_fit = (rows < self.n_own + self.n_shapes + 0.5) & ~np.isnan(typical)
        return empty | spike | is_exact_fit | self.is_narrow(rows, widths, typical, BY_CHANCE)

    def is_narrow(self, rows: Array, widths: Array, typical: Array, limit: Narrow) -> Array:
        """Return whether each component has both fewer `rows` and a smaller width than `limit`.

        The limit counts rows for each parameter, and `widths` as a share of the `typical` one. It
        is never met by a point mass or a discrete family.
        """
        is_small = rows < limit.rows * (self.n_own + self.n_shapes)
        has_width = not (self.spec.is_mass or self.distribution.family.discrete)
        return is_small & (widths < limit.width * typical) & has_width
