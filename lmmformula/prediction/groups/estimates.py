"""From joint draws to what users ask for: indicators, means, bands and simulated responses."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
import pandas as pd

from lmmformula._arrays import Array
from lmmformula._messages import some, warn
from lmmformula._random import stream
from lmmformula._runner import Runner, checkpoint
from lmmformula.exceptions import DataWarning
from lmmformula.prediction.groups.blocks import Joint, UnitBlock
from lmmformula.prediction.groups.cautions import Cautions
from lmmformula.prediction.groups.indicators import Indicator, why_absent
from lmmformula.prediction.groups.joint import Draws, States
from lmmformula.prediction.groups.points import Points
from lmmformula.prediction.groups.pooled import Pooled, points_each
from lmmformula.prediction.groups.population import Listed, Population, of_rows
from lmmformula.prediction.groups.transform import Transform
from lmmformula.prediction.predictive import Predictive
from lmmformula.prediction.rows import NUMBERS_AT_ONCE, Rows

COLUMNS = ["estimate", "se", "lower", "upper"]
_FEW = 0.01  # the share of the draws that may have no value, and are then left out
_NEGLIGIBLE = (
    1e-3  # the probability on which a transform may be undefined, for quantiles and shares
)
_PLAIN, _IGNORING_NAN = (np.mean, np.std, np.quantile), (np.nanmean, np.nanstd, np.nanquantile)


def _draw_by_draw(
    function: Callable[[Predictive, int], Array],
    cost: int,
    block: UnitBlock,
    draws: Draws,
    states: States,
) -> Array:
    """Apply `function` to the block's rows under a few draws at a time: values x draws x units.

    It gets the rows' distributions and the number of those draws, holds `cost` numbers for each
    row while it works, and returns values x (draws x units).
    """
    span = max(NUMBERS_AT_ONCE // (cost * block.weights.size), 1)
    found = []
    for first in range(0, len(draws), span):
        checkpoint()
        part = slice(first, first + span)
        predictive = draws[part].predictive(block.rows, states.take(part))
        found.append(function(predictive, len(draws[part])))
    return np.concatenate(found, axis=1).reshape(len(found[0]), len(draws), -1)


@dataclass(frozen=True, kw_only=True)
class _Indicators:
    """Computes the indicators of a block's units in each draw."""

    indicators: list[Indicator]
    transform: Transform
    discrete: bool

    def __call__(
        self, block: UnitBlock, draws: Draws, states: States, rng: np.random.Generator
    ) -> Array:
        """Return each indicator of each of the block's units in each draw: (indicators + 1) x draws
        x units.

        The extra, last value is the share of the unit for which the transform is NaN.
        """
        cost = draws.n_components
        if block.fixed is None and not all(each.exact for each in self.indicators):
            cost *= points_each(draws.n_components, block.weights.shape[1], self.discrete)
        function = self._of_distributions if block.fixed is None else self._of_drawn_rows
        return _draw_by_draw(partial(function, block, rng), cost, block, draws, states)

    def _of_points(self, y: Array, weights: Array, are_rows: bool) -> Callable[[Indicator], Array]:
        """A function that gives any indicator of these weighted values of the response.

        They are distributions x points, and are either drawn rows or the nodes of a quadrature.
        """
        points = Points(np.where(weights > 0, self.transform(y), 0.0), weights)
        ordinal = points
        if self.transform.has_undefined_tail and not points.is_defined.all():
            ordinal = Points(np.where(weights > 0, self.transform.within_domain(y), 0.0), weights)

        def value(indicator: Indicator) -> Array:
            """Return this indicator of each distribution; NaN where the distribution has undefined
            values.
            """
            if indicator.own and not are_rows:
                return indicator.own.of_distributions(points, self.discrete)
            used = ordinal if indicator.is_ordinal else points
            return np.where(used.is_defined, indicator.of_points(used), np.nan)

        return value

    def _of_drawn_rows(
        self, block: UnitBlock, rng: np.random.Generator, predictive: Predictive, count: int
    ) -> Array:
        """Draw the rows' responses, and return each unit's indicators: (indicators + 1) x (draws x
        units).

        `predictive` holds the rows under `count` draws. The last value is the share for which the
        transform is NaN.
        """
        assert block.fixed is not None
        weights = np.tile(block.weights, (count, 1))
        y = np.tile(block.fixed, (count, 1))
        y[np.isnan(y)] = predictive.draw(rng, within=True)
        undefined = np.zeros(len(y))
        if self.transform.has_undefined_tail:
            low, high = self.transform.domain
            undefined = Points(y, weights).below(low) + Points(y, weights).above(high)
        return np.array([*map(self._of_points(y, weights, True), self.indicators), undefined])

    def _of_distributions(
        self, block: UnitBlock, rng: np.random.Generator, predictive: Predictive, count: int
    ) -> Array:
        """Return the indicators of each unit's pooled distribution, with no response drawn.

        `predictive` holds the rows under `count` draws. The result is (indicators + 1) x (draws x
        units), whose last value is the probability that the transform is NaN.
        """
        pooled = Pooled(predictive, np.tile(block.weights, (count, 1)))
        if not all(each.exact for each in self.indicators):
            of_points = self._of_points(*pooled.points(rng), False)
        values = [each.exact(pooled) if each.exact else of_points(each) for each in self.indicators]
        undefined = np.zeros(len(pooled.weights))
        if self.transform.has_undefined_tail:
            low, high = self.transform.domain
            undefined = pooled.below(low) + 1 - pooled.below(np.nextafter(high, np.inf))
        return np.array([*values, undefined])


def _summarise(values: Array, alpha: float) -> Array:
    """Replace the last axis of draws by their mean, standard deviation, and interval at the level 1
    - `alpha`.

    These are NaN where over 1% of the draws are not finite.
    """
    out = np.full((*values.shape[:-1], len(COLUMNS)), np.nan)
    is_finite = np.isfinite(values)
    whole = is_finite.all(axis=-1)
    enough = is_finite.mean(axis=-1) >= 1 - _FEW
    for which, (mean, sd, quantile) in ((whole, _PLAIN), (enough & ~whole, _IGNORING_NAN)):
        if which.any():
            own = np.where(is_finite[which], values[which], np.nan)
            # One more draw falls below the r-th of n with the chance r / (n + 1).
            low, high = quantile(own, [alpha / 2, 1 - alpha / 2], axis=1, method="weibull")
            away = own - low[:, None]  # so that a value that is known stays exact
            out[which] = np.column_stack([low + mean(away, axis=1), sd(away, axis=1), low, high])
    return out


def table(
    joint: Joint,
    population: Population,
    indicators: list[Indicator],
    transform: Transform,
    alpha: float,
    runner: Runner,
) -> tuple[Array, Array]:
    """Summarise the draws of each unit's indicators, and warn of any that cannot be trusted.

    Return units x indicators x `COLUMNS`, and the size of each unit's sample.
    """
    discrete = joint.predictor.spec.family.discrete
    describe = _Indicators(indicators=indicators, transform=transform, discrete=discrete)
    out = np.full((len(population.labels), len(indicators), len(COLUMNS)), np.nan)
    n_sampled = np.zeros(len(out), int)
    is_explained = np.ones(out.shape[:2], bool)  # if an estimate is NaN, a warning has said why
    n_incomplete = 0
    reasons: dict[str, str] = {}
    cautions = Cautions(joint, population.labels)
    is_ordinal = np.array([each.is_ordinal for each in indicators])
    for block, found in joint.run(population, describe, runner):
        values = found[:-1]
        undefined = found[-1]
        values[np.ix_(is_ordinal, undefined.mean(axis=1) > _NEGLIGIBLE)] = np.nan
        is_explained[block.units] = False
        if len(block.rows) and any(any(each.moments) for each in indicators):
            least, powers = transform.reach(joint.draws, block.rows)
            powers = np.quantile(powers, _FEW, axis=1, method="lower")
            is_open = slice(None) if block.fixed is None else np.isnan(block.fixed).any(axis=1)
            for at, each in enumerate(indicators):
                if why := why_absent(each, least, powers):
                    reasons[each.name] = why
                    values[at, is_open] = np.nan
                    is_explained[block.units[is_open], at] = True
        out[block.units] = _summarise(values, alpha).swapaxes(0, 1)
        cautions.check_rows(block)
        cautions.check_draws(block, indicators, values)
        n_sampled[block.units] = block.n_sampled
        n_incomplete += block.n_incomplete
    if n_incomplete := n_incomplete + population.n_unlabelled:
        warn(
            f"{n_incomplete:,} of the {len(population.unit):,} rows of data have a missing value, "
            "and are left out of the estimates. Fill them in to count them.",
            DataWarning,
        )
    for name, why in reasons.items():
        warn(f"{name!r} does not exist, and is NaN: {why}.", DataWarning)
    if (lost := np.isnan(out[..., 0]) & ~is_explained).any():
        names = [
            each.name
            for each, some_lost in zip(indicators, lost.any(axis=0), strict=True)
            if some_lost
        ]
        warn(
            f"{some(names)} is NaN for {some(population.labels[lost.any(axis=1)])}: it has no "
            "finite value in over 1% of the draws. Check that those have rows with weight, and "
            "that the model, and any transform or function, is defined for their values.",
            DataWarning,
        )
    cautions.warn()
    return out, n_sampled


def _row_by_row(rows: Rows, index: pd.Index) -> tuple[Population, Array]:
    """The population in which each row is a unit, and each row's position among the units.

    A group's rows are put together, so that few groups have rows in several blocks.
    """
    order = np.argsort(rows.codes, kind="stable")
    unit = np.argsort(order)
    return of_rows(rows, unit, index[order]), unit


def of_each_mean(joint: Joint, rows: Rows, index: pd.Index, alpha: float, runner: Runner) -> Array:
    """Summarise the draws of each row's true mean in its own group: rows x `COLUMNS`."""
    population, unit = _row_by_row(rows, index)
    mean = Indicator("mean", Points.mean, Pooled.mean, (1, 1))
    identity = Transform.of(None, joint.predictor.spec)
    return table(joint, population, [mean], identity, alpha, runner)[0][unit, 0]


def _quantiles_over_draws(
    levels: Sequence[float],
    block: UnitBlock,
    draws: Draws,
    states: States,
    rng: np.random.Generator,
) -> Array:
    """Quantiles of each row's distribution, averaged over all the draws: levels x 1 x rows."""
    span = max(NUMBERS_AT_ONCE // (len(draws) * draws.n_components), 1)
    found = []
    for first in range(0, len(block.rows), span):
        checkpoint()
        rows = block.rows[first : first + span]
        underlying = replace(rows, response=replace(rows.response, observed=False))
        by_row = np.arange(len(draws) * len(rows)).reshape(len(draws), -1).T
        predictive = draws.predictive(underlying, states).take(by_row.ravel())
        pooled = Pooled(predictive, np.full(by_row.shape, 1 / len(draws)))
        quantiles = np.array([pooled.quantile(level) for level in levels])
        found.append(rows.response.clipped(quantiles) if rows.response.observed else quantiles)
    return np.hstack(found)[:, None]


def of_each_observation(joint: Joint, rows: Rows, levels: Sequence[float], runner: Runner) -> Array:
    """Quantiles of each row's posterior predictive distribution: rows x levels.

    That distribution averages over the draws of the parameters, and of the row's group.
    """
    population, unit = _row_by_row(rows, pd.RangeIndex(len(rows)))
    describe = partial(_quantiles_over_draws, levels)
    out = np.full((len(rows), len(levels)), np.nan)
    for block, values in joint.run(population, describe, runner, at_once=True):
        out[block.units] = values[..., 0].T
    return out[unit]


def _densities(
    grid: Array, block: UnitBlock, draws: Draws, states: States, rng: np.random.Generator
) -> Array:
    """The density of each unit's pooled rows at each point: points x draws x units."""

    def of_some_draws(predictive: Predictive, count: int) -> Array:
        """Return each unit's mean density at each point of the grid in `count` draws: points x
        (draws x units).
        """
        pooled = Pooled(predictive, np.tile(block.weights, (count, 1)))
        return pooled.average(np.exp(predictive.logpdf(grid[:, None])))

    return _draw_by_draw(of_some_draws, draws.n_components * len(grid), block, draws, states)


def band(
    joint: Joint, runner: Runner, alpha: float, rows: Rows, weights: Array, grid: Array
) -> Array:
    """The pointwise interval for the weighted mean density of these rows: (lower, upper) x grid."""
    population = of_rows(rows, np.zeros(len(rows), int), pd.RangeIndex(1), weights)
    ((_, values),) = joint.run(population, partial(_densities, grid), runner)
    return _summarise(values[:, 0], alpha)[:, 2:].T


def simulated(joint: Joint, listed: Listed) -> Array:
    """Draw a response for each row, under the first draw of the parameters and one draw of its
    group.

    A row with a missing value gets NaN.
    """
    rng = stream(joint.seed, "simulate")
    draws = joint.draws[:1]
    rows = listed.rows
    used = np.flatnonzero(rows.usable)
    groups, rows = joint.groups(listed.groups[used], rows[used])
    states = groups.draw(draws, rng)
    out = np.full(len(listed.rows), np.nan)
    out[used] = rows.map(
        lambda part: draws.predictive(part, states).draw(rng), 1, draws.n_components
    )[:, 0]
    return out
