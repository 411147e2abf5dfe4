"""From joint draws to what users ask for: indicators, means, bands and simulated responses."""

from dataclasses import dataclass
from functools import partial

import numpy as np
import pandas as pd

from lmmformula._arrays import Array
from lmmformula._messages import some, warn
from lmmformula._random import stream
from lmmformula._runner import Runner
from lmmformula.exceptions import DataWarning
from lmmformula.prediction.groups.blocks import Block, Joint
from lmmformula.prediction.groups.indicators import Indicator, why_absent
from lmmformula.prediction.groups.points import Points
from lmmformula.prediction.groups.pooled import Pooled, points_each
from lmmformula.prediction.groups.population import Listed, Population, of_rows
from lmmformula.prediction.groups.transform import Transform
from lmmformula.prediction.predictive import Predictive
from lmmformula.prediction.rows import Rows

COLUMNS = ["estimate", "se", "lower", "upper"]
_FEW = 0.01  # the share of the draws that may have no value, and are then left out
_PLAIN, _IGNORING_NAN = (np.mean, np.std, np.quantile), (np.nanmean, np.nanstd, np.nanquantile)


@dataclass(frozen=True, kw_only=True)
class _Describe:
    indicators: list[Indicator]
    transform: Transform
    n_components: int
    discrete: bool

    def cost(self, block: Block) -> int:
        if block.fixed is not None or all(each.exact for each in self.indicators):
            return self.n_components
        return self.n_components * points_each(
            self.n_components, block.weights.shape[1], self.discrete
        )

    def _points(self, y: Array, weights: Array) -> Points:
        return Points(np.where(weights > 0, self.transform(y), 0.0), weights)

    def __call__(
        self, block: Block, predictive: Predictive, count: int, rng: np.random.Generator
    ) -> Array:
        weights = np.tile(block.weights, (count, 1))
        pooled, is_drawn = Pooled(predictive, weights), block.fixed is not None
        if block.fixed is not None:
            y = np.tile(block.fixed, (count, 1))
            y[np.isnan(y)] = predictive.draw(rng, within=True)
            points = self._points(y, weights)
        elif not all(each.exact for each in self.indicators):
            points = self._points(*pooled.points(rng))
        return np.array(
            [
                each.exact(pooled)
                if each.exact and not is_drawn
                else np.where(points.is_defined, each.of_points(points), np.nan)
                for each in self.indicators
            ]
        )


def _summarise(values: Array, alpha: float) -> Array:
    """The `COLUMNS` on the last axis, in place of the draws."""
    out, is_finite = np.full((*values.shape[:-1], len(COLUMNS)), np.nan), np.isfinite(values)
    whole, enough = is_finite.all(axis=-1), is_finite.mean(axis=-1) >= 1 - _FEW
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
    """Units x indicators x `COLUMNS`, and each unit's rows in the fit. It warns of what is NaN."""
    describe = _Describe(
        indicators=indicators,
        transform=transform,
        n_components=joint.draws.n_components,
        discrete=joint.predictor.spec.family.discrete,
    )
    out = np.full((len(population.labels), len(indicators), len(COLUMNS)), np.nan)
    n_fit, is_explained = np.zeros(len(out), int), np.ones(out.shape[:2], bool)
    n_incomplete, reasons = 0, dict[str, str]()
    for block, values in joint.run(population, describe, describe.cost, runner):
        is_explained[block.units] = False
        if len(block.rows) and any(any(each.moments) for each in indicators):
            least, powers = transform.reach(joint.draws, block.rows)
            powers = np.quantile(powers, _FEW, axis=1, method="lower")
            is_open = slice(None) if block.fixed is None else np.isnan(block.fixed).any(axis=1)
            for at, each in enumerate(indicators):
                if why := why_absent(each, least, powers):
                    reasons[each.name], values[at, is_open] = why, np.nan
                    is_explained[block.units[is_open], at] = True
        out[block.units] = _summarise(values, alpha).swapaxes(0, 1)
        n_fit[block.units] = block.n_fit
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
    return out, n_fit


def of_each_mean(joint: Joint, rows: Rows, alpha: float, runner: Runner) -> Array:
    """Rows x `COLUMNS`, for the true mean of each row in its own group."""
    unit = np.empty(len(rows), int)
    unit[np.argsort(rows.codes, kind="stable")] = np.arange(len(rows))  # a group's stay together
    population = of_rows(rows, unit, pd.RangeIndex(len(rows)))
    mean = Indicator("mean", Points.mean, Pooled.mean, (1, 1))
    identity = Transform.of(None, joint.predictor.spec)
    return table(joint, population, [mean], identity, alpha, runner)[0][unit, 0]


def _densities(
    grid: Array, block: Block, predictive: Predictive, count: int, rng: np.random.Generator
) -> Array:
    pooled = Pooled(predictive, np.tile(block.weights, (count, 1)))
    return pooled.average(np.exp(predictive.logpdf(grid[:, None])))


def band(
    joint: Joint, runner: Runner, alpha: float, rows: Rows, weights: Array, grid: Array
) -> Array:
    """The lower and upper ends of the density of some rows, at each point of the grid."""
    population = of_rows(rows, np.zeros(len(rows), int), pd.RangeIndex(1), weights)
    cost = joint.draws.n_components * len(grid)
    ((_, values),) = joint.run(population, partial(_densities, grid), lambda _: cost, runner)
    return _summarise(values[:, 0], alpha)[:, 2:].T


def simulated(joint: Joint, listed: Listed) -> Array:
    """A response for each row, from the first draw; NaN for a row with a missing value."""
    rng, draws, rows = stream(joint.seed, "simulate"), joint.draws[:1], listed.rows
    used = np.flatnonzero(rows.usable)
    groups, rows = joint.groups(listed.groups[used], rows[used])
    states, out = groups.draw(draws, rng), np.full(len(listed.rows), np.nan)
    out[used] = rows.map(
        lambda part: draws.predictive(part, states).draw(rng), 1, draws.n_components
    )[:, 0]
    return out
