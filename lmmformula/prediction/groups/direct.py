"""Direct estimates: the indicators of each domain's own weighted rows, with design-based errors."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import pandas as pd
from scipy import stats

from lmmformula._arrays import Array
from lmmformula._random import stream
from lmmformula._runner import checkpoint
from lmmformula.design.response import Response
from lmmformula.inference.domains import DomainDesign, beta_interval
from lmmformula.prediction.groups import influence
from lmmformula.prediction.groups.indicators import Indicator
from lmmformula.prediction.groups.points import Points
from lmmformula.prediction.groups.transform import Transform
from lmmformula.records.sampling_units import Stratified

_ROUNDING = 1e-13  # relative; a smaller error, or distance from an end, is taken for 0
_WOODRUFF_ALPHA = 0.05  # of the interval whose length gives a quantile's standard error
_OPEN_END = 1e100  # stands for an infinite end of a censored range; its square is finite


@dataclass(frozen=True, kw_only=True)
class _SortedRows:
    """Weighted values that are sorted by domain, and in rising order within each."""

    y: Array
    weights: Array
    domain: Array
    n_domains: int

    @cached_property
    def _batches(self) -> list[tuple[Array, Array, Array, Points]]:
        """The domains that have rows, in batches whose sizes differ by less than a factor of two.

        A batch is its domains; their rows' positions, as domains x points; which of those are not
        padding; and the points. Padding repeats a domain's greatest value with no weight.
        """
        sizes = np.bincount(self.domain, minlength=self.n_domains)
        starts = np.cumsum(sizes) - sizes
        powers = np.frexp(sizes)[1]
        batches = []
        for power in np.unique(powers[sizes > 0]):
            which = np.flatnonzero(powers == power)
            places = np.arange(sizes[which].max())
            is_row = places < sizes[which, None]
            rows = starts[which, None] + np.minimum(places, sizes[which, None] - 1)
            batches.append((which, rows, is_row, Points(self.y[rows], self.weights[rows] * is_row)))
        return batches

    def values(self, function: Callable[[Points], Array]) -> Array:
        """Return an indicator, given as its `function` of points, for each domain; NaN if empty."""
        found = np.full(self.n_domains, np.nan)
        for which, _, _, points in self._batches:
            found[which] = function(points)
        return found

    def quantiles(self, levels: Array) -> Array:
        """Return each domain's quantile at its own level."""
        found = np.full(self.n_domains, np.nan)
        for which, _, _, points in self._batches:
            found[which] = points.quantile(levels[which, None])
        return found

    def linearised(self, function: Callable[[Points], Array]) -> Array:
        """Return each row's term in the first-order error of its domain's indicator.

        That is its share of the domain's weight times its centred influence, from `function`.
        """
        terms = np.empty(len(self.y))
        for _, rows, is_row, points in self._batches:
            values = function(points)
            centred = values - Points(values, points.weights).mean()[:, None]
            shares = points.weights / points.weights.sum(axis=1, keepdims=True)
            terms[rows[is_row]] = (shares * centred)[is_row]
        return terms


@dataclass(frozen=True, kw_only=True)
class DirectEstimator:
    """Estimates indicators in the domains of one sample. Its arrays have a value for each row."""

    weights: Array
    frequencies: Array  # the observations that a row stands for
    domain: Array  # numbered from 0, with none empty
    design: Stratified
    lines: Mapping[str, Array]  # by column: each row's own threshold
    alpha: float
    draws: int  # replicates, for an indicator that has no influence function
    seed: int

    @cached_property
    def by_domain(self) -> DomainDesign:
        """The design as each domain sees it."""
        return DomainDesign.of(self.design, self.domain)

    @cached_property
    def sizes(self) -> Array:
        """Each domain's number of observations."""
        return np.bincount(self.domain, self.frequencies)

    @cached_property
    def _effective_sizes(self) -> Array:
        """Kish's effective number of observations in each domain, (Σw)² / Σw²."""
        shares = self.weights / np.bincount(self.domain, self.weights)[self.domain]
        return 1 / np.bincount(self.domain, shares**2 / self.frequencies)

    def table(self, y: Array, indicators: list[Indicator]) -> Array:
        """Return indicators x domains x (estimate, se, lower, upper) for the rows' values `y`.

        An indicator with a threshold for each row is computed from the values relative to those.
        """
        plain = [each for each in indicators if not each.lines]
        tables = iter(self._table(y, plain) if plain else ())
        return np.array(
            [
                self._table(each.lines.relative(y, self.lines[each.lines.column]), [each])[0]
                if each.lines
                else next(tables)
                for each in indicators
            ]
        )

    def _table(self, y: Array, indicators: list[Indicator]) -> Array:
        """Return indicators x domains x (estimate, se, lower, upper) for the rows' values `y`.

        A domain with one sampling unit has only its estimates.
        """
        order = np.lexsort((self.weights, y, self.domain))
        rows = _SortedRows(
            y=y[order],
            weights=self.weights[order],
            domain=self.domain[order],
            n_domains=len(self.sizes),
        )
        found = np.array([self._columns(rows, order, each) for each in indicators])
        found[:, 1:, self.by_domain.n_units < 2] = np.nan
        return found.transpose(0, 2, 1)

    def _columns(self, rows: _SortedRows, order: Array, indicator: Indicator) -> list[Array]:
        """Return one indicator's estimates, errors, and lower and upper ends, by domain.

        `order` has the position in the sample of each of the sorted `rows`.
        """
        checkpoint()
        estimate = rows.values(indicator.of_points)
        if indicator.influence is None:
            se = self._replicated_errors(rows, order, indicator)
        else:
            terms = np.empty(len(order))
            terms[order] = rows.linearised(indicator.influence)
            se = self.by_domain.errors(terms)
        if indicator.level is not None:
            return [estimate, *self._woodruff(rows, indicator.level, se)]
        se = np.where(se < _ROUNDING * np.abs(estimate), 0.0, se)
        se[np.isnan(estimate)] = np.nan
        is_mean_of_bits = indicator.influence is influence.mean and np.isin(rows.y, (0, 1)).all()
        is_share = bool(is_mean_of_bits or (indicator.is_ordinal and indicator.is_bounded))
        # Units that happen to agree exactly show no variance, which is not to say there is none.
        margin = np.where(se > 0, self.by_domain.critical(self.alpha) * se, np.nan)
        lower = estimate - margin
        upper = estimate + margin
        if is_share or indicator.is_bounded:
            is_inside = estimate <= 1 + _ROUNDING  # negative values can take a poverty gap past 1
            ends = self._korn_graubard(estimate, se, is_share)
            lower, upper = np.where(is_inside, ends, [lower, upper])
        elif indicator.needs_spread:
            lower = np.maximum(lower, 0.0)
        return [estimate, se, lower, upper]

    def _korn_graubard(self, estimate: Array, se: Array, is_share: bool) -> tuple[Array, Array]:
        """Return the ends of Korn and Graubard's interval for estimates between 0 and 1.

        It is the exact binomial interval for a sample of p (1 - p) / se² observations, which is
        made smaller for few degrees of freedom. Where se is 0 the size is Kish's. If the indicator
        `is_share` of the rows, the size is at most their number.
        """
        share = np.where(estimate > 1 - _ROUNDING, 1.0, estimate)
        most = self.sizes if is_share else np.inf
        size = np.where(se > 0, np.minimum(share * (1 - share) / se**2, most), np.nan)
        size = np.where(se == 0, self._effective_sizes, size)
        if is_share:
            usual = stats.t.isf(self.alpha / 2, self.sizes - 1)
        else:
            usual = stats.norm.isf(self.alpha / 2)
        shrinkage = (usual / self.by_domain.critical(self.alpha)) ** 2
        return beta_interval(share, size * shrinkage, self.alpha)

    def _woodruff(self, rows: _SortedRows, level: float, share_se: Array) -> list[Array]:
        """Return the errors, and lower and upper ends, of the quantile at `level`, by Woodruff.

        `share_se` is the error of the share of each domain at or below its quantile. The ends are
        the quantiles at `level` ± t share_se, and the error is `share_se` times the slope of the
        quantile function over the 95% interval. An end is infinite if the domain is so small that
        all its values may well lie on one side of the true quantile.
        """
        # Units that happen to have the same share get the error of a simple random sample.
        at_random = np.sqrt(level * (1 - level) / self._effective_sizes)
        share_se = np.where(share_se > _ROUNDING, share_se, at_random)

        def levels(alpha: float) -> Array:
            """Return the two ends of each domain's interval for the share, within 0 and 1."""
            margin = self.by_domain.critical(alpha) * share_se
            return np.clip([level - margin, level + margin], 0.0, 1.0)

        low, high = levels(_WOODRUFF_ALPHA)
        se = share_se * (rows.quantiles(high) - rows.quantiles(low)) / (high - low)
        lower, upper = map(rows.quantiles, levels(self.alpha))
        lower[(1 - level) ** self._effective_sizes > self.alpha / 2] = -np.inf
        upper[level**self._effective_sizes > self.alpha / 2] = np.inf
        return [se, lower, upper]

    def _replicated_errors(self, rows: _SortedRows, order: Array, indicator: Indicator) -> Array:
        """Return each domain's standard deviation of the indicator over Rao and Wu's bootstrap.

        `order` has the position in the sample of each of the sorted `rows`. A replicate in which a
        domain has no rows, or no value, is left out for that domain.
        """
        copies = self.design.copies[self.design.unit][order]
        values = np.empty((self.draws, rows.n_domains))
        rng = stream(self.seed, "direct estimates")
        for number in range(self.draws):
            checkpoint()
            times, factors = (part[order] for part in self.design.resample(rng))
            # Rows are repeated, so that a function that ignores its weights is resampled too. But
            # a row that stands for many units may be drawn too often for that.
            repeats = np.where(copies == 1, times, times > 0)
            weights = rows.weights * factors * np.where(copies == 1, 1.0, times / copies)
            drawn = np.repeat(np.arange(len(order)), repeats)
            replicate = replace(
                rows, y=rows.y[drawn], weights=weights[drawn], domain=rows.domain[drawn]
            )
            values[number] = replicate.values(indicator.of_points)
        return pd.DataFrame(values).std().to_numpy()


def _is_monotone(indicator: Indicator) -> bool:
    """Return whether the indicator moves one way whenever any value rises, as a mean does."""
    return indicator.own is None and (indicator.is_ordinal or not indicator.needs_spread)


def _transformed_ends(response: Response, transform: Transform, discrete: bool) -> list[Array]:
    """Return the least and the greatest value that each row's transformed response can have.

    A continuous response is strictly inside its range, so a bracket that ends at a threshold is
    wholly on one side of it. The transform must be rising.
    """
    ends = np.clip(response.ends, transform.probes[0], transform.probes[-1])
    low, high = np.clip(transform.within_domain(ends), -_OPEN_END, _OPEN_END)
    return [low, high] if discrete else [np.nextafter(low, high), np.nextafter(high, low)]


def direct_table(
    estimator: DirectEstimator,
    response: Response,
    indicators: list[Indicator],
    transform: Transform,
    discrete: bool,
) -> tuple[Array, Array]:
    """Return the table of `DirectEstimator.table` for a response that may be censored.

    A number is kept only if it is the same wherever the censored values lie in their ranges, and
    is otherwise NaN. Also returns indicators x domains: whether censoring hid the estimate.
    """
    is_censored = response.is_censored
    y = transform(response.y)
    if (is_lost := ~np.isfinite(y) & ~is_censored).any():
        raise ValueError(
            f"transform is not finite for {is_lost.sum()} of the responses, such as "
            f"{response.y[is_lost][0]:g}. Pass one that is defined for every value of the sample."
        )
    table = estimator.table(np.where(np.isfinite(y), y, 0.0), indicators)
    is_hidden = np.zeros(table.shape[:2], bool)
    if not is_censored.any():
        return table, is_hidden
    is_hidden[:, estimator.domain[is_censored]] = True
    table[is_hidden] = np.nan
    monotone = [at for at, each in enumerate(indicators) if _is_monotone(each)]
    if monotone and transform.is_rising:
        least, greatest = (
            estimator.table(np.where(is_censored, end, y), [indicators[at] for at in monotone])
            for end in _transformed_ends(response, transform, discrete)
        )
        agree = np.isclose(least, greatest, rtol=1e-9, atol=0.0)
        table[monotone] = np.where(agree & agree[..., :1], least, np.nan)
        is_hidden[monotone] = ~agree[..., 0]
    return table, is_hidden
