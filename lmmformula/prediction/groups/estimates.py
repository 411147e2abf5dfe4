"""From joint draws to what users ask for: indicators, means, bands and simulated responses."""

from collections.abc import Sequence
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
from lmmformula.prediction.groups.evaluation import Evaluation, draw_by_draw
from lmmformula.prediction.groups.indicators import Indicator, why_absent
from lmmformula.prediction.groups.joint import Draws, States
from lmmformula.prediction.groups.points import Points
from lmmformula.prediction.groups.pooled import Pooled
from lmmformula.prediction.groups.population import Listed, Population, new_surroundings, of_rows
from lmmformula.prediction.groups.transform import Transform
from lmmformula.prediction.predictive import Predictive
from lmmformula.prediction.rows import NUMBERS_AT_ONCE, Rows

COLUMNS = ["estimate", "se", "lower", "upper"]
_FEW = 0.01  # the share of the draws that may have no value, and are then left out
_NEGLIGIBLE = (
    1e-3  # the probability on which a transform may be undefined, for quantiles and shares
)
_PLAIN, _IGNORING_NAN = (np.mean, np.std, np.quantile), (np.nanmean, np.nanstd, np.nanquantile)


@dataclass(frozen=True, kw_only=True)
class Described:
    """The indicators of a population's units: their draws, or a summary of those."""

    labels: pd.Index  # of the units
    names: list[str]  # of the indicators
    values: Array  # units x indicators x draws, or x `COLUMNS`
    n_sampled: Array  # by unit
    totals: Array  # by unit: its population
    adds_up: list[bool]  # by indicator: whether a region's is the weighted mean of its units'
    ends: Array  # units x indicators x (least, greatest) possible value; only beside draws


def _has_enough(values: Array) -> Array:
    """Return whether at least 99% of the draws, which are the last axis, are finite."""
    return np.asarray(np.isfinite(values).mean(axis=-1) >= 1 - _FEW)


def mean_of_draws(values: Array) -> Array:
    """Return the mean of the finite draws along the last axis; NaN if over 1% are not finite."""
    is_finite = np.isfinite(values)
    total = np.where(is_finite, values, 0.0).sum(axis=-1)
    return np.where(_has_enough(values), total / np.maximum(is_finite.sum(axis=-1), 1), np.nan)


def summarise(values: Array, alpha: float) -> Array:
    """Replace the last axis of draws by their mean, sd, and interval at the level 1 - `alpha`.

    These are NaN where over 1% of the draws are not finite.
    """
    out = np.full((*values.shape[:-1], len(COLUMNS)), np.nan)
    is_finite = np.isfinite(values)
    whole = is_finite.all(axis=-1)
    enough = _has_enough(values)
    for which, (mean, sd, quantile) in ((whole, _PLAIN), (enough & ~whole, _IGNORING_NAN)):
        if which.any():
            own = np.where(is_finite[which], values[which], np.nan)
            # One more draw falls below the r-th of n with the chance r / (n + 1).
            low, high = quantile(own, [alpha / 2, 1 - alpha / 2], axis=1, method="weibull")
            away = own - low[:, None]  # so that a value that is known stays exact
            out[which] = np.column_stack([low + mean(away, axis=1), sd(away, axis=1), low, high])
    return out


def describe(
    joint: Joint,
    population: Population,
    indicators: list[Indicator],
    transform: Transform,
    alpha: float | None,
    runner: Runner,
) -> Described:
    """Draw each unit's indicators, and warn of any that do not exist or cannot be trusted.

    With `alpha`, each block's draws are summarised as they come, so that they are never all held.
    With None, the draws themselves are returned.
    """
    discrete = joint.predictor.spec.family.discrete
    evaluation = Evaluation(indicators=indicators, transform=transform, discrete=discrete)
    width = len(joint.draws) if alpha is None else len(COLUMNS)
    out = np.full((len(population.labels), len(indicators), width), np.nan)
    ends = np.full((*out.shape[:2], 2 * (alpha is None)), np.nan)
    n_sampled = np.zeros(len(out), int)
    totals = np.zeros(len(out))
    is_lost = np.ones(out.shape[:2], bool)
    is_explained = np.ones(out.shape[:2], bool)  # if an estimate is NaN, a warning has said why
    n_incomplete = 0
    reasons: dict[str, str] = {}
    cautions = Cautions(joint, population.labels)
    is_ordinal = np.array([each.is_ordinal for each in indicators])
    for block, found in joint.run(population, evaluation, runner):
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
        values[~np.isfinite(values)] = np.nan
        is_lost[block.units] = ~_has_enough(values).T
        if alpha is None:
            out[block.units] = values.swapaxes(0, 1)
            ends[block.units] = evaluation.ends(block, joint.draws)
        else:
            out[block.units] = summarise(values, alpha).swapaxes(0, 1)
        totals[block.units] = block.totals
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
    if (lost := is_lost & ~is_explained).any():
        names = [indicators[at].name for at in np.flatnonzero(lost.any(axis=0))]
        warn(
            f"{some(names)} is NaN for {some(population.labels[lost.any(axis=1)])}: it has no "
            "finite value in over 1% of the draws. Check that those have rows with weight, and "
            "that the model, and any transform or function, is defined for their values.",
            DataWarning,
        )
    cautions.warn()
    out[is_lost] = np.nan
    return Described(
        labels=population.labels,
        names=[each.name for each in indicators],
        values=out,
        n_sampled=n_sampled,
        totals=totals,
        adds_up=[each.adds_up for each in indicators],
        ends=ends,
    )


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
    return describe(joint, population, [mean], identity, alpha, runner).values[unit, 0]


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
    quantiles = partial(_quantiles_over_draws, levels)
    out = np.full((len(rows), len(levels)), np.nan)
    for block, values in joint.run(population, quantiles, runner, at_once=True):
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

    return draw_by_draw(of_some_draws, draws.n_components * len(grid), block, draws, states)


def band(
    joint: Joint, runner: Runner, alpha: float, rows: Rows, weights: Array, grid: Array
) -> Array:
    """The pointwise interval for the weighted mean density of these rows: (lower, upper) x grid."""
    population = of_rows(rows, np.zeros(len(rows), int), pd.RangeIndex(1), weights)
    ((_, values),) = joint.run(population, partial(_densities, grid), runner)
    return summarise(values[:, 0], alpha)[:, 2:].T


def simulated(joint: Joint, listed: Listed) -> Array:
    """Draw a response for each row, under the first draw of the parameters and one draw of its
    group.

    A row with a missing value gets NaN.
    """
    rng = stream(joint.seed, "simulate")
    rows = listed.rows
    joint = joint.with_shared_effects(new_surroundings(rows))
    draws = joint.draws[:1]
    used = np.flatnonzero(rows.usable)
    groups, rows = joint.groups(listed.groups[used], rows[used])
    states = groups.draw(draws, rng)
    out = np.full(len(listed.rows), np.nan)
    out[used] = rows.map(
        lambda part: draws.predictive(part, states).draw(rng), 1, draws.n_components
    )[:, 0]
    return out
