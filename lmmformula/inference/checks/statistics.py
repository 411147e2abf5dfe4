"""Statistics of residuals, each computed for the data and for every simulation at once."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import sparse
from scipy.spatial import KDTree

from lmmformula._arrays import Array
from lmmformula.inference.checks import terms
from lmmformula.inference.checks.replicates import Replicates
from lmmformula.inference.checks.terms import Term
from lmmformula.records import changes
from lmmformula.records.changes import Change

_IN_SPAN = 1e-9  # the share of a column's sum of squares below which only rounding is left of it
_NEIGHBOURS = 6  # of each group, as on an even lattice
_ROWS_FOR_TREND = 5  # of a group, so that its own line leaves enough to show serial correlation
_ROWS_IN_PERIOD = 10  # on average, for the periods' means to be taken out
_FEWEST = 5  # units, or pairs of rows, from which a statistic is made


@dataclass(frozen=True, kw_only=True)
class Statistic:
    """One statistic's value in the data, which comes first, and in each simulation."""

    check: str
    variable: str
    values: Array
    errors: Array | None = None  # its cluster-robust standard error in each data set
    least_spread: float = 0.0  # a smaller standard deviation in the simulations is raised to this
    floor: float | None = None  # its least possible value, if only a large one is a fault
    change: Change | None = None  # that would mend the fault
    at_value: float | None = None  # of the response, for a heap


def _sums(codes: Array, values: Array, factors: Array | float = 1.0) -> Array:
    """Sum the rows of `values`, times their `factors`, within each code: codes x columns."""
    entries = np.broadcast_to(factors, codes.shape).astype(float)
    return sparse.csc_array((entries, codes, np.arange(len(codes) + 1))) @ values


def _less_means(codes: Array, values: Array, share: Array | float = 1.0) -> Array:
    """Subtract from each row of `values` this `share`, by code, of the mean of its code's rows."""
    return values - _sums(codes, values, (share / np.bincount(codes).clip(1))[codes])[codes]


def _basis(columns: Array, weights: Array) -> Array:
    """Return columns with the span of `columns` that are orthonormal under the rows' `weights`."""
    scaled = columns / (np.sqrt(weights @ columns**2) + 1e-300)
    values, vectors = np.linalg.eigh(scaled.T * weights @ scaled)
    is_kept = values > _IN_SPAN
    return scaled @ (vectors[:, is_kept] / np.sqrt(values[is_kept]))


def _less_fit(basis: Array, weights: Array, values: Array) -> Array:
    """Return the residuals of `values` from weighted least squares on an orthonormal `basis`."""
    return values - basis @ (basis.T * weights @ values)


def _ratio(above: Array, below: Array) -> tuple[Array, Array]:
    """Return the ratio of the two arrays' sums over their first axis, and its standard error.

    That axis runs over independent units, and the error comes from linearising the ratio.
    """
    total = below.sum(axis=0) + 1e-300
    value = above.sum(axis=0) / total
    return value, np.linalg.norm(above - value * below, axis=0) / total


@dataclass(frozen=True, kw_only=True)
class Statistics:
    """Makes the statistics of one kind of residual. Each public method yields those of a check."""

    sample: Replicates
    residuals: Array  # rows x data sets
    units: Array  # each row's independent unit, numbered from 0: its group, or a larger cluster
    curves: list[Term]  # which are taken out before the spread and the dependence are looked at

    # The residuals, in the forms that the statistics need.

    @cached_property
    def _is_joint(self) -> bool:
        """Return whether there are groups whose rows vary together as they do in simulations."""
        return self.sample.groups.sizes.max() > 1 and not self.sample.why_not_joint

    @cached_property
    def _share_of_mean(self) -> Array:
        """Return the share of each group's mean that generalised least squares subtracts.

        It is 1 - 1 / sqrt(1 + n rho / (1 - rho)), for a group of n rows and the correlation rho of
        two of a group's residuals in the simulations. It is 0 if those cannot be relied on.
        """
        groups = self.sample.groups
        if not self._is_joint:
            return np.zeros(len(groups.sizes))
        simulated = self.residuals[:, 1:]
        squares = np.einsum("nd,nd->n", simulated, simulated)
        products = (_sums(groups.of_row, simulated) ** 2).sum() - squares.sum()
        rho = np.clip(products / ((groups.sizes - 1)[groups.of_row] @ squares + 1e-300), 0, 0.9999)
        return 1 - 1 / np.sqrt(1 + groups.sizes * rho / (1 - rho))

    def _whitened(self, values: Array) -> Array:
        """Return rows x columns `values` less the share of their groups' means that GLS takes."""
        if not self._is_joint:
            return values
        return _less_means(self.sample.groups.of_row, values, self._share_of_mean)

    @cached_property
    def _design(self) -> Array:
        """Return a constant and the centred regressors, at the rows checked."""
        x = self.sample.spec.require_data("check").x[self.sample.at]
        return np.column_stack([np.ones(len(x)), (x - x.mean(axis=0))[:, np.ptp(x, axis=0) > 0]])

    @cached_property
    def _curved_design(self) -> Array:
        """Return the `_design` with the curves in its regressors."""
        centred = [term.values - term.values.mean() for term in self.curves]
        return np.column_stack([self._design, *centred])

    @cached_property
    def _design_basis(self) -> Array:
        """Return an orthonormal basis of the whitened `_design`."""
        return _basis(self._whitened(self._design), self.sample.weights)

    @cached_property
    def _gls(self) -> Array:
        """Return what generalised least squares on the regressors leaves of the residuals."""
        return _less_fit(self._design_basis, self.sample.weights, self._whitened(self.residuals))

    @cached_property
    def _straightened(self) -> Array:
        """Return what generalised least squares on the regressors and their curves leaves."""
        weights = self.sample.weights
        return _less_fit(_basis(self._whitened(self._curved_design), weights), weights, self._gls)

    def _within(self, time: Array | None = None) -> Array:
        """Return the residuals less each group's own level and slopes, and then the regressors.

        The slopes are those that the model takes as random. With the rows' `time`, a long enough
        group also loses its own trend.
        """
        sample = self.sample
        codes = sample.groups.of_row
        n_sets = self.residuals.shape[1]
        slopes = sample.spec.require_data("check").z[sample.at]
        if time is not None:
            is_long = sample.groups.sizes[codes] >= _ROWS_FOR_TREND
            slopes = np.column_stack([slopes, time * is_long])
        before = np.hstack([self.residuals, self._curved_design, slopes - slopes.mean(axis=0)])
        left = _less_means(codes, before)
        least = _IN_SPAN * (before[:, n_sets:] ** 2).mean(axis=0)
        n_fixed = self._curved_design.shape[1]
        for j in range(n_fixed, len(least)):  # Gram-Schmidt within every group
            column = left[:, n_sets + j].copy()
            squares = np.bincount(codes, column**2)
            inverse = (squares > least[j]) / (squares + 1e-300)
            left -= column[:, None] * _sums(codes, left, column * inverse[codes])[codes]
        fixed = left[:, n_sets : n_sets + n_fixed]
        fixed = fixed[:, (fixed**2).mean(axis=0) > least[:n_fixed]]
        return _less_fit(_basis(fixed, sample.weights), sample.weights, left[:, :n_sets])

    @cached_property
    def _own_lines_out(self) -> Array:
        """Return the residuals `_within` groups, with no trend taken out."""
        return self._within()

    @cached_property
    def _group_levels(self) -> Array:
        """Return each group's weighted and standardised mean residual: groups x data sets."""
        groups = self.sample.groups
        return _sums(groups.of_row, self._gls, self.sample.weights) / np.sqrt(groups.sizes)[:, None]

    # The two forms of statistic.

    def _correlations(self, columns: Array, values: Array) -> Iterator[tuple[Array, Array]]:
        """Yield each of the centred `columns`' correlation with `values`, and its robust error.

        `values` are rows x data sets, and both results have an entry for each data set.
        """
        weights = self.sample.weights
        size = np.sqrt(weights @ values**2) + 1e-300
        for column in columns.T:
            squares = np.bincount(self.units, weights * column**2)
            slope, error = _ratio(_sums(self.units, values, weights * column), squares[:, None])
            scale = np.sqrt(squares.sum()) / size
            yield slope * scale, error * scale

    def _between(
        self, codes: Array, values: Array, weights: Array | None = None
    ) -> tuple[Array, Array | None]:
        """Return the correlation ratio of centred `values` by their `codes`, in each data set.

        It is the root of the share of their sum of squares that lies between the codes' means.
        Codes of one row are left out. If the rows have unequal `weights`, which are the same
        within a code, its robust error is returned too, and otherwise None.
        """
        counts = np.bincount(codes)
        factors = (counts > 1) * (1.0 if weights is None else np.bincount(codes, weights))
        factors = factors / (1.0 if weights is None else counts.clip(1))
        share, error = _ratio(
            _sums(codes, values) ** 2 * (factors / counts.clip(1))[:, None],
            _sums(codes, values**2) * factors[:, None],
        )
        is_weighted = weights is not None and np.ptp(weights) > 0
        return np.sqrt(share), error / (2 * np.sqrt(share) + 1e-300) if is_weighted else None

    # The checks.

    def of_terms(self, check: str, candidates: Iterable[Term]) -> Iterator[Statistic]:
        """Yield the residuals' partial correlation with each candidate, given the regressors.

        A candidate that the regressors already span is passed over.
        """
        if not (listed := list(candidates)):
            return
        weights = self.sample.weights
        columns = np.column_stack([term.values for term in listed])
        centred = self._whitened(columns - columns.mean(axis=0))
        left = _less_fit(self._design_basis, weights, centred)
        is_new = weights @ left**2 > _IN_SPAN * (weights @ centred**2)
        is_new &= np.ptp(columns, axis=0) > _IN_SPAN * np.abs(columns).max(axis=0)
        found = self._correlations(left[:, is_new], self._gls)
        for j, (values, errors) in zip(np.flatnonzero(is_new), found, strict=True):
            variable, _, change = listed[j]
            yield Statistic(
                check=check, variable=variable, values=values, errors=errors, change=change
            )

    def of_spread(self, columns: list[tuple[str, Array]]) -> Iterator[Statistic]:
        """Yield the correlation of the residuals' sizes with the ranks of each named column."""
        if not columns:
            return
        weights = self.sample.weights
        has_slopes = self._is_joint and self.sample.spec.effects.has_factor
        sizes = np.abs(self._own_lines_out if has_slopes else self._straightened)
        sizes -= weights @ sizes / len(sizes)
        ranks = np.column_stack([_midranks(values) for _, values in columns])
        found = self._correlations(ranks - weights @ ranks / len(ranks), sizes)
        for (name, _), (values, errors) in zip(columns, found, strict=True):
            yield Statistic(check="spread", variable=name, values=values, errors=errors)

    def of_spread_by_group(self, name: str) -> Iterator[Statistic]:
        """Yield the correlation ratio, by the groups called `name`, of differences' sizes.

        The differences are those within disjoint pairs of a group's rows. They are independent
        even if the errors have heavy tails, whereas deviations from the group's mean are not.
        """
        groups = self.sample.groups
        seconds = np.flatnonzero((groups.place % 2 == 1) & (groups.sizes[groups.of_row] >= 4))
        codes = groups.of_row[seconds]
        if not self._is_joint or len(seconds) < _FEWEST or not np.ptp(codes):
            return
        weights = self.sample.weights[seconds]
        residuals = self._own_lines_out
        sizes = np.sqrt(np.abs(residuals[seconds] - residuals[seconds - 1]))
        values, errors = self._between(codes, sizes - weights @ sizes / weights.sum(), weights)
        yield Statistic(
            check="spread by group", variable=name, values=values, errors=errors, floor=0.0
        )

    def of_serial_correlation(self) -> Iterator[Statistic]:
        """Yield the correlation of a group's successive residuals, about the group's own trend."""
        sample = self.sample
        groups = sample.groups
        if sample.spec.periods is None or not self._is_joint:
            return
        name, periods, times = sample.spec.periods
        periods = periods[sample.at]
        follows = (groups.place > 0) & (groups.sizes[groups.of_row] > 2)
        later = np.flatnonzero(follows & (np.diff(periods, prepend=0) > 0))
        if len(later) < _FEWEST:
            return
        residuals = self._within(1.0 * periods if times is None else times[sample.at])
        if len(np.unique(periods)) * _ROWS_IN_PERIOD <= len(periods):
            residuals = _less_means(periods, residuals)
        now = residuals[later]
        before = residuals[later - 1]
        values, errors = _ratio(
            _sums(self.units[later], now * before, sample.weights[later]),
            _sums(self.units[later], now**2 + before**2, sample.weights[later] / 2),
        )
        yield Statistic(check="serial correlation", variable=name, values=values, errors=errors)

    def of_levels(self, name: str) -> Iterator[Statistic]:
        """Yield the residuals' correlation ratio by the groups called `name`.

        There is none if the model has a random intercept.
        """
        sample = self.sample
        if self._is_joint and (change := changes.adding_intercept(sample.spec)):
            weights = sample.weights
            residuals = _less_fit(_basis(self._design, weights), weights, self.residuals)
            values, errors = self._between(sample.groups.of_row, residuals, weights)
            yield Statistic(
                check="group levels",
                variable=name,
                values=values,
                errors=errors,
                floor=0.0,
                change=change,
            )

    def of_slopes(self) -> Iterator[Statistic]:
        """Yield the correlation ratio, by group, of each regressor's products with the residuals.

        Both are centred within groups. Regressors with a random slope are passed over.
        """
        sample = self.sample
        codes = sample.groups.of_row
        checked = terms.single_regressors(sample.spec, sample.at)
        for term in changes.slope_columns(sample.spec) if self._is_joint else ():
            if term not in checked:
                continue
            column = _less_means(codes, checked[term][:, None])
            if np.abs(column).max() > _IN_SPAN * np.abs(checked[term]).max():
                values, errors = self._between(codes, column * self._own_lines_out, sample.weights)
                yield Statistic(
                    check="group slopes",
                    variable=term,
                    values=values,
                    errors=errors,
                    floor=0.0,
                    change=Change(slope=term),
                )

    def of_outer_level(self, name: str, outer: Array) -> Iterator[Statistic]:
        """Yield the correlation ratio of the groups' mean residuals by the outer level `name`.

        `outer` numbers that level's values in each of the fit's rows.
        """
        codes = outer[self.sample.at[self.sample.groups.bounds[:-1]]]
        if (np.bincount(codes) > 1).sum() > 1:
            values = self._between(codes, self._group_levels)[0]
            yield Statistic(check="outer level", variable=name, values=values, floor=0.0)

    def of_neighbours(self, name: str, points: Array) -> Iterator[Statistic]:
        """Yield Moran's I of the groups' mean residuals, among each group's nearest neighbours.

        `points` are the coordinates, called `name`, of each of the fit's rows.
        """
        groups = self.sample.groups
        count = min(_NEIGHBOURS, len(groups.sizes) // _FEWEST)
        if not count:
            return
        centres = _sums(groups.of_row, points[self.sample.at]) / groups.sizes[:, None]
        near = KDTree(centres).query(centres, count + 1)[1]
        levels = self._group_levels
        # Where positions are tied, a group need not be the first of its own neighbours.
        around = sum(levels[other] * (other != np.arange(len(near)))[:, None] for other in near.T)
        values = _ratio(levels * around / count, levels**2)[0]
        yield Statistic(check="neighbours", variable=name, values=values, floor=-1.0)


def _midranks(values: Array) -> Array:
    """Return the ranks of `values`, with the mean of their ranks for those that are tied."""
    _, which, counts = np.unique(values, return_inverse=True, return_counts=True)
    return (np.cumsum(counts) - counts / 2)[which]
