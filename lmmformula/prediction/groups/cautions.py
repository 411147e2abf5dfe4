"""Why a group's estimates cannot be trusted, said by the call that makes them."""

import math
from collections.abc import Sequence

import numpy as np
import pandas as pd

from lmmformula._arrays import Array
from lmmformula._messages import some, warn
from lmmformula.exceptions import BoundaryWarning, DataWarning
from lmmformula.likelihood.components.spec import kind_of_each
from lmmformula.prediction.groups.blocks import Joint, UnitBlock
from lmmformula.prediction.groups.indicators import Indicator

_FAR = 1.0  # a value is far outside the sample if it is further from it than so many of its ranges


def warn_of_few_draws(alpha: float, draws: int, can_choose: bool = True) -> None:
    """Warn if the interval's ends lie beyond the least and the greatest of so many draws."""
    needed = math.ceil(2 / alpha - 1 - 1e-9)
    if draws < needed:
        more = f"Pass draws={needed:,} or far more, or a" if can_choose else "Pass a"
        warn(
            f"alpha={alpha:g} is too small for {draws:,} draws. The interval is only their range, "
            f"whose level is {1 - 2 / (draws + 1):.1%}. {more} larger alpha.",
            DataWarning,
        )


def _is_dominated(values: Array) -> Array:
    """Whether a few draws, along the last axis, make their sd wider than their central 95%.

    For normal draws the sd is a quarter of that width.
    """
    low, high = np.quantile(values, [0.025, 0.975], axis=-1, method="weibull")
    mean = values.mean(axis=-1)
    is_out = (values.std(axis=-1) > high - low) | (mean > high) | (mean < low)
    return is_out & (high - low > 1e-9 * np.abs(mean))


class Cautions:
    """Looks at each block's rows and draws, and at the end gives one warning for each cause."""

    def __init__(self, joint: Joint, labels: pd.Index) -> None:
        """Record the range of each of the fit's columns.

        `labels` name the units in the warnings.
        """
        self._spec = joint.predictor.spec
        self._covariance = joint.covariance
        self._labels = labels
        design = self._spec.require_data("This")
        names = self._spec.recipe.names
        self._columns = names["own"] + names["common"] + names["random"] + names["mixing"]
        self._least = np.concatenate([each.min(axis=0) for each in (design.x, design.z, design.w)])
        self._most = np.concatenate([each.max(axis=0) for each in (design.x, design.z, design.w)])
        self._furthest: dict[int, float] = {}  # by column: the value that lies furthest outside
        self._is_far = np.zeros(len(labels), bool)
        self._is_unidentified = np.zeros(len(labels), bool)
        self._dominated: dict[str, list[int]] = {}  # by indicator: the units

    def check_rows(self, block: UnitBlock) -> None:
        """Note the units with rows far outside the sample, or whose predictor is not identified."""
        rows = block.rows
        units = block.units[block.unit_of_row]
        # A known group keeps its own weights, and one component has none.
        has_weights = block.is_new & (self._spec.candidates[0] > 1)
        w = np.where(has_weights[:, None], rows.w, np.nan)
        values = np.hstack([rows.x, rows.z, w])
        beyond = np.fmax(values - self._most, self._least - values)
        is_far = beyond > _FAR * (self._most - self._least) + 1e-9 * np.abs(self._most)
        self._is_far[units[is_far.any(axis=1)]] = True
        for column in np.flatnonzero(is_far.any(axis=0)).tolist():
            found = [
                self._furthest.get(column, np.nan),
                values[np.nanargmax(beyond[:, column]), column],
            ]
            self._furthest[column] = found[np.nanargmax(np.abs(found - self._most[column]))]
        if self._unidentified:
            self._is_unidentified[units[self._rests_on_flat_direction(rows.x)]] = True

    @property
    def _unidentified(self) -> list[str]:
        """The labels of the regressions' coefficients that have no standard error."""
        if self._covariance is None:
            return []
        parameters = self._spec.layout(self._spec.candidates[0]).parameters
        lost = [parameters[at] for at in np.flatnonzero(np.isnan(self._covariance.errors))]
        return list(dict.fromkeys(p.label for p in lost if p.role in ("own", "common")))

    def _rests_on_flat_direction(self, x: Array) -> Array:
        """Whether some component's linear predictor at each row of `x` is not identified."""
        assert self._covariance is not None
        k = self._spec.candidates[0]
        layout = self._spec.layout(k)
        each_parameter = layout.unpack(np.eye(len(self._covariance.root)))
        shared = x[:, x.shape[1] - each_parameter.common.shape[1] :] @ each_parameter.common.T
        found = np.zeros(len(x), bool)
        for component, number in enumerate(kind_of_each(len(self._spec.components), k)):
            positions = [*self._spec.components[number].positions]
            own = x[:, positions] @ each_parameter.coef[:, component, : len(positions)].T
            found |= np.isnan(self._covariance.linear(own + shared).errors)
        return found

    def check_draws(self, block: UnitBlock, indicators: Sequence[Indicator], values: Array) -> None:
        """Note the estimates that a few draws dominate. `values` is indicators x units x draws."""
        for indicator, own in zip(indicators, values, strict=True):
            if not indicator.is_bounded and (found := _is_dominated(own)).any():
                self._dominated.setdefault(indicator.name, []).extend(block.units[found])

    def _units(self, which: Array) -> str:
        """Return the labels of the first few of the units at these positions, as text for a
        message.
        """
        return some(self._labels[np.sort(which)[:5]])

    def warn(self) -> None:
        """Give a warning for each cause that was noted, with its cure."""
        if self._furthest:
            named = {self._columns[column]: column for column in sorted(self._furthest)}
            ranges = (
                f"{name!r} reaches {self._furthest[at]:.4g}, where the fit's rows run from "
                f"{self._least[at]:.4g} to {self._most[at]:.4g}"
                for name, at in list(named.items())[:4]
            )
            warn(
                f"Some rows lie far outside the sample: {'; '.join(ranges)}. The estimates for "
                f"{self._units(np.flatnonzero(self._is_far))} extrapolate the regression to them. "
                "Check the column's units and codes, or cap it, or use its log in the formula.",
                DataWarning,
            )
        if self._is_unidentified.any():
            warn(
                f"The intervals for {self._units(np.flatnonzero(self._is_unidentified))} are too "
                f"narrow to trust. They rest on {some(self._unidentified)}, which the fit does not "
                "identify, as under perfect prediction (separation). Merge the rare levels or drop "
                "the term, or fit LatentMixture with prior='weak'.",
                BoundaryWarning,
            )
        for name, units in self._dominated.items():
            warn(
                f"A few extreme draws dominate {name!r} for {self._units(np.array(units))}, so its "
                "estimate and se are unstable, and may lie outside the interval. The cause is a "
                "heavy tail, or rows whose regressors are extreme. Rely on lower and upper, or use "
                "quantiles and shares.",
                DataWarning,
            )
