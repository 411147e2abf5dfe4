"""The indicators of a block's units, in each joint draw."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import partial

import numpy as np

from lmmformula._arrays import Array
from lmmformula._runner import checkpoint
from lmmformula.families import scales
from lmmformula.prediction.groups.blocks import UnitBlock
from lmmformula.prediction.groups.indicators import Indicator
from lmmformula.prediction.groups.joint import Draws, States
from lmmformula.prediction.groups.points import Points
from lmmformula.prediction.groups.pooled import Pooled, points_each
from lmmformula.prediction.groups.transform import Transform
from lmmformula.prediction.predictive import Predictive
from lmmformula.prediction.rows import NUMBERS_AT_ONCE


def draw_by_draw(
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
class Evaluation:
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
        return draw_by_draw(partial(function, block, rng), cost, block, draws, states)

    def ends(self, block: UnitBlock, draws: Draws) -> Array:
        """Return the least and greatest value of each unit's indicators: units x indicators x 2.

        They are found by putting every row that is not observed at an end of its range. Only an
        indicator that `adds_up` is taken to have any; the others' are infinite.
        """
        out = np.zeros((len(block.units), len(self.indicators), 2)) + np.array([-np.inf, np.inf])
        each = [scales.ends(kind.distribution, block.rows.response) for kind in draws.kinds]
        by_row = self.transform.of_ends(np.min(each, axis=0)[0], np.max(each, axis=0)[1])
        fixed = np.full(block.weights.shape, np.nan) if block.fixed is None else block.fixed
        y = np.array([self.transform(np.nan_to_num(fixed))] * 2)
        y[:, np.isnan(fixed)] = by_row
        y[:, ~(block.weights > 0)] = 0.0
        for at, indicator in enumerate(self.indicators):
            if indicator.adds_up:
                lines = indicator.lines
                own = lines.relative(y, block.lines[lines.column]) if lines else y
                values = [indicator.of_points(Points(end, block.weights)) for end in own]
                out[:, at] = np.sort(values, axis=0).T
        return out

    def _of_points(
        self, y: Array, weights: Array, lines: Mapping[str, Array] | None
    ) -> Callable[[Indicator], Array]:
        """A function that gives any indicator of these weighted values of the response.

        They are distributions x points, and are drawn rows with any thresholds of their own in
        `lines`. If that is None, they are instead the nodes of a quadrature.
        """
        points = Points(np.where(weights > 0, self.transform(y), 0.0), weights)
        ordinal = points
        if self.transform.has_undefined_tail and not points.is_defined.all():
            ordinal = Points(np.where(weights > 0, self.transform.within_domain(y), 0.0), weights)

        def value(indicator: Indicator) -> Array:
            """Return this indicator of each distribution; NaN where the distribution has undefined
            values.
            """
            if indicator.own and lines is None:
                return indicator.own.of_distributions(points, self.discrete)
            used = ordinal if indicator.is_ordinal else points
            if indicator.lines and lines:
                used = Points(
                    indicator.lines.relative(used.y, lines[indicator.lines.column]), weights
                )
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
        lines = {name: np.tile(own, (count, 1)) for name, own in block.lines.items()}
        return np.array([*map(self._of_points(y, weights, lines), self.indicators), undefined])

    def _of_distributions(
        self, block: UnitBlock, rng: np.random.Generator, predictive: Predictive, count: int
    ) -> Array:
        """Return the indicators of each unit's pooled distribution, with no response drawn.

        `predictive` holds the rows under `count` draws. The result is (indicators + 1) x (draws x
        units), whose last value is the probability that the transform is NaN.
        """
        pooled = Pooled(predictive, np.tile(block.weights, (count, 1)))
        if not all(each.exact for each in self.indicators):
            of_points = self._of_points(*pooled.points(rng), None)
        values = [each.exact(pooled) if each.exact else of_points(each) for each in self.indicators]
        undefined = np.zeros(len(pooled.weights))
        if self.transform.has_undefined_tail:
            low, high = self.transform.domain
            undefined = pooled.below(low) + 1 - pooled.below(np.nextafter(high, np.inf))
        return np.array([*values, undefined])
