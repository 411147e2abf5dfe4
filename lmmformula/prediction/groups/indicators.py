"""What a user can ask to know about a distribution, and whether it exists."""

import numbers
import re
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, replace
from functools import partial
from operator import methodcaller
from typing import NamedTuple

import numpy as np
import pandas as pd

from lmmformula._arrays import Array
from lmmformula._messages import quoted, some, suggest
from lmmformula._typing import Indicators
from lmmformula.design.columns import as_numbers
from lmmformula.prediction.groups import influence
from lmmformula.prediction.groups.points import Points
from lmmformula.prediction.groups.pooled import Pooled
from lmmformula.prediction.groups.thresholds import read_thresholds
from lmmformula.prediction.groups.transform import Transform
from lmmformula.records.specification import Specification

_GAPS = {"poverty_gap": 1, "poverty_severity": 2}  # each with the power of the shortfall
_NEED_THRESHOLD = "below", "above", *_GAPS
_NAMES = "mean", "sd", "median", *_NEED_THRESHOLD, "gini", "quintile_ratio"
_EQUAL_VALUES = 2000  # that stand for a distribution; they give a share of it to within 0.0005
_PERCENTILE = re.compile(r"q(\d+(\.\d+)?)")


class Indicator(NamedTuple):
    """A function of a distribution, such as its median, with what it needs in order to exist."""

    name: str
    of_points: Callable[[Points], Array]
    exact: Callable[[Pooled], Array] | None = None  # where the points are only an approximation
    moments: tuple[int, int] = (0, 0)  # that it needs of the lower and of the upper tail
    needs_sign: bool = False  # it is for values that cannot be negative
    needs_spread: bool = False  # it says nothing of one drawn value
    is_ordinal: bool = False  # a quantile or a share, which the values in a thin tail do not move
    is_bounded: bool = False  # it lies between 0 and 1
    adds_up: bool = False  # it is a mean over the rows, so a region's is a mean of its areas'
    own: "OwnFunction | None" = None
    lines: "RowLines | None" = None  # if each row has a threshold of its own
    # For the errors of direct estimates, which without it come from the bootstrap.
    influence: Callable[[Points], Array] | None = None
    level: float | None = None  # of a quantile, whose `influence` is that of the share up to it


class RowLines(NamedTuple):
    """A column that holds each row's threshold. An indicator then sees values relative to it."""

    column: str
    is_ratio: bool  # the values are divided by the threshold, and not reduced by it
    transform: Transform

    def relative(self, values: Array, lines: Array) -> Array:
        """Return the transformed responses relative to their `lines`, which then lie at 1 or 0."""
        values = self.transform.snapped(values, lines)
        return values / lines if self.is_ratio else values - lines

    def checked(self, column: pd.Series) -> Array:
        """Return the column's thresholds, once each is finite, and if need be positive."""
        lines = as_numbers(column, self.column)
        if (is_bad := ~np.isfinite(lines) | (self.is_ratio & (lines <= 0))).any():
            kind = "positive" if self.is_ratio else "finite"
            raise ValueError(
                f"threshold: {self.column!r} must hold a {kind} number in every row, but has "
                f"{some(np.unique(lines[is_bad]))}. Correct those rows."
            )
        return lines


@dataclass(frozen=True)
class OwnFunction:
    """The user's function of one distribution's values and weights."""

    name: str
    function: Callable[[Array, Array], float]

    def _value(self, y: Array, weights: Array) -> float:
        """The function's value, once it is known to be one number."""
        value = self.function(y, weights)
        if np.ndim(value) or not isinstance(np.asarray(value).item(), numbers.Real):
            raise ValueError(
                f"indicators: the function {self.name!r} must return one number from "
                f"(y, weights), not {value!r:.60}."
            )
        return value

    def of_rows(self, points: Points) -> Array:
        """Its value for each set of rows, which keep the weights that the user gave them."""
        out = np.full(len(points.y), np.nan)
        for at in np.flatnonzero(points.is_defined):
            used = points.weights[at] > 0
            out[at] = self._value(points.y[at, used], points.weights[at, used])
        return out

    def of_distributions(self, points: Points, discrete: bool) -> Array:
        """Its value for each distribution, which it gets as equally likely values.

        The points themselves reach far into the tails with tiny weights, so a function that
        ignores the weights, as np.std does, would be far off on them.
        """
        out = np.full(len(points.y), np.nan)
        for at in np.flatnonzero(points.is_defined):
            values = points.equally_weighted(int(at), _EQUAL_VALUES, discrete)
            out[at] = self._value(values, np.full(_EQUAL_VALUES, 1 / _EQUAL_VALUES))
        return out


def _quantile(transform: Transform, q: float, pooled: Pooled) -> Array:
    """Return the quantile at `q` of the transformed response in each pooled distribution, for a
    rising transform.
    """
    return transform(pooled.quantile(q))


def _at_least(y: float, pooled: Pooled) -> Array:
    """Return P(Y >= y) in each pooled distribution."""
    return 1 - pooled.below(y)


def _with_threshold(label: str, name: str, line: float | str, transform: Transform) -> Indicator:
    """Return the indicator `name`, such as the share below, at the threshold `line`.

    That is a number, or the name of a column. The indicator is reported as `label`.
    """
    lines = None
    if isinstance(line, str):
        lines = RowLines(column=line, is_ratio=name in _GAPS, transform=transform)
        line = 1.0 if lines.is_ratio else 0.0
    found = Indicator(
        label,
        methodcaller(name, line),
        is_bounded=True,
        adds_up=True,
        lines=lines,
        influence=partial(getattr(influence, name), threshold=line),
    )
    if name in _GAPS:
        if line <= 0:
            raise ValueError(
                f"{name!r} is a share of the threshold, which must be positive, not {line:g}. "
                "For a response in logs, pass transform=np.exp and the line in its own units."
            )
        return found._replace(moments=(_GAPS[name], 0))
    found = found._replace(is_ordinal=True)
    if lines or not transform.is_rising:
        return found
    if name == "below":
        return found._replace(exact=methodcaller("below", transform.first_at(line)))
    return found._replace(exact=partial(_at_least, transform.first_at(np.nextafter(line, np.inf))))


def _named(label: str, name: str, transform: Transform) -> Indicator:
    """Return the built-in indicator `name`, which needs no threshold, to be reported as `label`.

    An unknown name is refused.
    """
    if name == "quintile_ratio":
        return Indicator(
            label,
            Points.quintile_ratio,
            moments=(1, 1),
            needs_sign=True,
            needs_spread=True,
            influence=influence.quintile_ratio,
        )
    if name == "mean":
        exact_mean = None if transform.function else Pooled.mean
        return Indicator(
            label, Points.mean, exact_mean, (1, 1), adds_up=True, influence=influence.mean
        )
    if name == "sd":
        return Indicator(
            label, Points.sd, moments=(2, 2), needs_spread=True, influence=influence.sd
        )
    if name == "gini":
        return Indicator(
            label,
            Points.gini,
            moments=(1, 1),
            needs_sign=True,
            needs_spread=True,
            is_bounded=True,
            influence=influence.gini,
        )
    percent = _PERCENTILE.fullmatch("q50" if name == "median" else name)
    if percent is None or not 0 < (q := float(percent[1]) / 100) < 1:
        raise ValueError(
            f"indicators: {name!r} is not known. Choose from {some(_NAMES, 12)}, or a percentile "
            f"between 0 and 100 such as 'q10'.{suggest(name, _NAMES)}"
        )
    exact = partial(_quantile, transform, q) if transform.is_rising else None
    return Indicator(
        label,
        methodcaller("quantile", q),
        exact,
        needs_spread=True,
        is_ordinal=True,
        influence=partial(influence.share_up_to_quantile, level=q),
        level=q,
    )


def read(
    indicators: Indicators,
    threshold: object,
    function: Callable[[Array], Array] | None,
    spec: Specification,
) -> tuple[list[Indicator], Transform]:
    """Return the checked indicators that the user names, in their order, and the transform.

    `function` is the user's transform. An indicator that needs a threshold comes once for each.
    """
    transform = Transform.of(function, spec)
    thresholds = read_thresholds(threshold, spec, transform)
    lines = tuple(line for line in thresholds.values() if not isinstance(line, str))
    transform = replace(transform, lines=lines if function else ())
    if isinstance(indicators, pd.Series) and indicators.index.inferred_type == "string":
        indicators = indicators.to_dict()
    is_list = isinstance(indicators, Iterable) and not isinstance(indicators, str | Mapping)
    pairs: list[tuple[object, object]] = []
    for item in indicators if is_list else [indicators]:
        pairs += item.items() if isinstance(item, Mapping) else [(item, item)]
    found = []
    for label, what in pairs:
        if not isinstance(label, str) or not (isinstance(what, str) or callable(what)):
            raise TypeError(
                "indicators must be names such as 'median', or a dict that names functions of "
                f"(y, weights), not {quoted(what):.60}."
            )
        if isinstance(what, str) and what in _NEED_THRESHOLD:
            if not thresholds:
                raise ValueError(f"{what!r} needs threshold=, such as the poverty line.")
            for ending, line in thresholds.items():
                found.append(_with_threshold(label + ending, what, line, transform))
        elif isinstance(what, str):
            found.append(_named(label, what, transform))
        else:
            own = OwnFunction(label, what)
            found.append(Indicator(label, own.of_rows, own=own))
    if not found or len({each.name for each in found}) < len(found):
        raise ValueError("indicators must name at least one, and none twice.")
    return found, transform


def why_absent(indicator: Indicator, least: float, powers: Array) -> str | None:
    """Return the reason that this indicator does not exist under the model, or None if it does.

    `least` is the least value that the response can take. `powers` are those below which the
    moments of the lower and of the upper tail exist.
    """
    if indicator.needs_sign and least < 0:
        return (
            "the model lets the response be negative. Fit a family for positive values, such as "
            "'lognormal', or for a response in logs pass transform=np.exp"
        )
    if (np.array(indicator.moments) >= np.maximum(powers, 1e-9) * (1 - 1e-6)).any():
        return (
            "a component's tail is too heavy for it, at the estimates or within their "
            "uncertainty. Use quantiles and shares instead, or a family with a lighter tail"
        )
    return None
