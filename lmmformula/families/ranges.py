"""The probability, mean and quantiles of a family between two bounds: low < Y <= high.

`parameters` are eta, the shapes and any trials. Either bound may be infinite.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from lmmformula._arrays import Array
from lmmformula._roots import first_root
from lmmformula.families import tails
from lmmformula.families.base import Family, Shortcuts
from lmmformula.families.quantiles import quantile, support
from lmmformula.families.special import log_difference
from lmmformula.families.standard import LocationScale

_FAR = 1e300
_SLOPE_STEP, _CURVATURE_STEP = 1e-5, 1e-3  # in units of eta, or of a log shape
_NARROWEST = 1e-3  # the least step of an integral over a finite range, as a share of the range
_NEGLIGIBLE = 1e-15  # of a range's probability or width, in its mean
_BATCHES = 20  # of an integral's nodes, so that a thin tail is left early
_ENOUGH_MASS = 1e-4  # between a level and the nearer bound, for the family's own quantile to serve
_MOST_COUNTS = 10_000_000  # that a mean may sum over
_NUMBERS_AT_ONCE = 200_000  # in such a sum, which bounds the memory
_NARROW = 0.05  # a range's share of the nearer tail, below which a difference of tails loses digits
_NODES = 6  # of the rule for such a range
_TAIL_ERROR = 1e-11  # relative, of the log of a tail
_RULE_ERROR = 1e-8  # of a log probability, beyond which the density is too rough for the rule


def _gauss_rule(low: Array, high: Array, discrete: bool) -> tuple[Array, Array]:
    """Nodes x ranges, and their weights, for the integral or the sum over low < y <= high.

    Golub and Welsch's method, on the polynomials that are orthogonal over so many counts.
    Legendre's are their limit, and a range of few counts gets those very counts.
    """
    width = high - low
    counts, which = np.unique(width if discrete else np.full(len(low), np.inf), return_inverse=True)
    k = np.arange(1, _NODES)
    jacobi = np.zeros((len(counts), _NODES, _NODES))
    jacobi[:, k, k - 1] = k * np.sqrt(
        np.maximum(1 - (k / counts[:, None]) ** 2, 0) / (4 * k**2 - 1)
    )
    roots, vectors = np.linalg.eigh(jacobi)
    y = low + (width * (1 + roots[which].T) + discrete) / 2
    weights = width * vectors[which, 0].T ** 2
    return np.where(discrete & (width <= _NODES), np.round(y), y), weights


class _Narrow(NamedTuple):
    """Ranges whose probability is a weighted sum of the density at `y`: nodes x ranges."""

    where: Array  # a mask of them among all the ranges
    family: Family
    parameters: Sequence[Array]
    y: Array
    weights: Array

    def terms(self, eta: Array) -> tuple[Array, Array]:
        """The log probability of each range, and each node's share of it."""
        logs = self.family.logpdf(self.y, eta, *self.parameters[1:])
        terms = self.weights * np.exp(logs - (top := logs.max(axis=0)))
        return top + np.log(total := terms.sum(axis=0)), terms / total

    def slopes(self, eta: Array) -> list[Array]:
        shares = self.terms(eta)[1]
        scores = self.family.score(self.y, eta, *self.parameters[1:])
        return [(shares * score).sum(axis=0) for score in scores]

    def put(self, values: Array, among: Array) -> Array:
        out = np.array(np.broadcast_to(among, self.where.shape))
        out[self.where] = values
        return out


@dataclass(frozen=True, kw_only=True)
class Range:
    """The event low < Y <= high. The arrays broadcast against each other."""

    family: Family
    shortcuts: Shortcuts
    low: Array
    high: Array
    parameters: Sequence[Array]

    @classmethod
    def inside(
        cls,
        family: Family,
        shortcuts: Shortcuts,
        lower: Array,
        upper: Array,
        parameters: Sequence[Array],
    ) -> "Range":
        """The values strictly between two bounds."""
        low, high = (np.floor(lower), np.ceil(upper) - 1) if family.discrete else (lower, upper)
        return cls(family=family, shortcuts=shortcuts, low=low, high=high, parameters=parameters)

    def holding(self, first: Array, last: Array) -> "Range":
        """The part of this range from `first` to `last`, both included."""
        low = np.maximum(first - self.family.discrete, self.low)
        return replace(self, low=low, high=np.minimum(last, self.high))

    def _tail(self, y: Array, upper: bool) -> Array:
        method = self.family.logsf if upper else self.family.logcdf
        infinite = np.isinf(y)
        if not infinite.any():
            return method(y, *self.parameters)
        if infinite.all():
            value = 0.0 * self.parameters[0]
        else:
            value = method(np.where(infinite, y[~infinite][0], y), *self.parameters)
        return np.where(infinite, np.where((y > 0) == upper, -np.inf, 0.0), value)

    @cached_property
    def _from_tails(self) -> tuple[Array, Array | None]:
        """The log probability, from the smaller tail that holds the range; and that tail's log.

        The second is None if every range is a whole tail.
        """
        with np.errstate(all="ignore"):
            if np.ndim(self.high) <= np.ndim(self.low) and np.all(self.high == np.inf):
                return self._tail(self.low, upper=True), None
            if np.ndim(self.low) <= np.ndim(self.high) and np.all(self.low == -np.inf):
                return self._tail(self.high, upper=False), None
            above, below = self._tail(self.low, upper=True), self._tail(self.high, upper=False)
            value = np.where(
                above < below,
                log_difference(above, self._tail(self.high, upper=True)),
                log_difference(below, self._tail(self.low, upper=False)),
            )
            return value, np.minimum(above, below)

    @cached_property
    def _narrow(self) -> _Narrow | None:
        """The ranges, if any, that are too narrow for a difference of tails."""
        rough, tail = self._from_tails
        if tail is None:
            return None
        with np.errstate(all="ignore"):
            share = np.exp(rough - tail)
            where = np.array((share < _NARROW) & (self.low < self.high))
            where &= np.isfinite(self.high - self.low)
            if not where.any():
                return None
            low, high, rough, tail, share, *parameters = (
                np.broadcast_to(part, where.shape)[where]
                for part in (self.low, self.high, rough, tail, share, *self.parameters)
            )
            if self.family.discrete:
                low, high = np.floor(low), np.floor(high)
            y, weights = _gauss_rule(low, high, self.family.discrete)
            value = _Narrow(where, self.family, parameters, y, weights).terms(parameters[0])[0]
            # A density with a kink or a pole can defeat the rule, which the tails then show.
            allowed = _RULE_ERROR + _TAIL_ERROR * (1 - tail) / share
            good = np.isfinite(value) & (np.abs(value - rough) <= allowed)
        if not good.any():
            return None
        where[where.copy()] = good
        parameters = [part[good] for part in parameters]
        return _Narrow(where, self.family, parameters, y[:, good], weights[:, good])

    @cached_property
    def log_probability(self) -> Array:
        value = self._from_tails[0]
        if (narrow := self._narrow) is None:
            return value
        return narrow.put(narrow.terms(narrow.parameters[0])[0], value)

    @property
    def log_below(self) -> Array:
        """log P(Y <= low)."""
        return self._tail(self.low, upper=False)

    def _moved(self, at: int, value: Array) -> Array:
        parameters = [value if i == at else part for i, part in enumerate(self.parameters)]
        return replace(self, parameters=parameters)._from_tails[0]

    def _in_closed_form(self, form: LocationScale) -> tuple[Array, Array, Array]:
        """The slope and the curvature in eta / scale, and the slope in the log of the scale."""
        eta, scale = self.parameters[0], self._unit
        slope = in_scale = bend = np.zeros(())
        for sign, bound, other in ((1, self.low, self.high), (-1, self.high, self.low)):
            edge = form.of_y(bound)
            if (is_open := np.isinf(edge)).all():
                continue
            z = (np.where(is_open, 0.0, edge) - eta) / scale
            if sign > 0 and np.all(other == np.inf):
                ratio = form.standard.hazard(z)
            else:
                # Far up, both logs are huge; the hazard keeps the digits of their difference.
                level = np.where(z > 0, form.standard.logsf(z), form.standard.logpdf(z))
                ratio = np.exp(level - self.log_probability)
                ratio *= np.where(z > 0, form.standard.hazard(z), 1.0)
            ratio = sign * np.where(is_open, 0.0, ratio)
            slope, in_scale = slope + ratio, in_scale + ratio * z
            bend = bend + ratio * form.standard.slope(z)
        return slope, slope**2 + bend, in_scale

    @property
    def _unit(self) -> Array | float:
        return self.shortcuts.unit(*self.parameters)

    def slopes(self) -> tuple[Array, ...]:
        """The derivatives of `log_probability` in eta, and in each log shape."""
        if (narrow := self._narrow) is None:
            return self._slopes_of_tails()
        with np.errstate(all="ignore"):
            wide = self._slopes_of_tails()
        return tuple(map(narrow.put, narrow.slopes(narrow.parameters[0]), wide))

    def _slopes_of_tails(self) -> tuple[Array, ...]:
        eta = self.parameters[0]
        n_shapes = len(self.family.shape_names)
        if form := self.shortcuts.location_scale:
            slope, _, in_scale = self._in_closed_form(form)
            return (slope / self._unit, in_scale)[: 1 + n_shapes]
        step = _SLOPE_STEP * self._unit
        slopes = [(self._moved(0, eta + step) - self._moved(0, eta - step)) / (2 * step)]
        for at in range(1, 1 + n_shapes):
            up, down = (self.parameters[at] * np.exp(s) for s in (_SLOPE_STEP, -_SLOPE_STEP))
            slopes.append((self._moved(at, up) - self._moved(at, down)) / (2 * _SLOPE_STEP))
        return tuple(slopes)

    def curvature(self, positive: bool = False) -> Array:
        """Minus the second derivative of `log_probability` in eta.

        A `positive` one also keeps Newton's step within a few units in a tail that is straight.
        """
        unit = self._unit
        if form := self.shortcuts.location_scale:
            slope, bend, _ = self._in_closed_form(form)
        else:
            eta = self.parameters[0]
            step = _CURVATURE_STEP
            up, down = (self._moved(0, eta + s * unit) for s in (step, -step))
            with np.errstate(invalid="ignore"):  # the tails of a narrow range may be equal
                slope = (up - down) / (2 * step)
                bend = (2 * self._from_tails[0] - up - down) / step**2
        if (narrow := self._narrow) is not None:
            eta, own_unit = narrow.parameters[0], self.shortcuts.unit(*narrow.parameters)
            step = _CURVATURE_STEP
            up, down = (narrow.slopes(eta + s * own_unit)[0] * own_unit for s in (step, -step))
            slope = narrow.put((up + down) / 2, slope)
            bend = narrow.put((down - up) / (2 * step), bend)
        if positive:
            bend = np.fmax(bend, np.abs(slope) * np.minimum(np.abs(slope), 1.0) / 6) + 1e-30
        return bend / unit**2

    def log_share(self, low: Array | float, high: Array | float) -> Array:
        """log P(low < Y <= high | this range)."""
        low, high = (np.clip(end, self.low, self.high) for end in (low, high))
        part = replace(self, low=low, high=high).log_probability
        return np.where(low >= high, -np.inf, np.minimum(part - self.log_probability, 0.0))

    def _flat(self, *more: Array) -> tuple["Range", list[Array], tuple[int, ...]]:
        """With every array, and `more`, along one axis; and the shape that they broadcast to."""
        arrays = np.broadcast_arrays(self.low, self.high, *self.parameters, *more)
        low, high, *rest = (np.array(array, float).ravel() for array in arrays)
        n = len(self.parameters)
        return replace(self, low=low, high=high, parameters=rest[:n]), rest[n:], arrays[0].shape

    def take(self, which: Array) -> "Range":
        parameters = [part[which] for part in self.parameters]
        return replace(self, low=self.low[which], high=self.high[which], parameters=parameters)

    def quantile(self, q: Array) -> Array:
        """The least y at which P(Y <= y | this range) reaches `q`."""
        flat, (levels,), shape = self._flat(q)
        family = self.family
        found = np.full(len(levels), np.nan)
        with np.errstate(all="ignore"):
            mass = np.exp(flat.log_probability)
            at_end = (levels == 0) | (levels == 1)
            # The family's own quantile serves wherever the level keeps its digits.
            has_digits = (np.minimum(levels, 1 - levels) * mass > _ENOUGH_MASS) & (
                not family.discrete
            )
            if (direct := at_end | has_digits).any():
                own = flat.take(direct)
                level = np.exp(own.log_below) + (levels * mass)[direct]
                level = np.where(at_end[direct], levels[direct], level)
                value = quantile(family, level, own.parameters, family.ppf(level, *own.parameters))
                found[direct] = np.clip(value, own.low + family.discrete, own.high)
            rest = ~direct & (levels > 0) & (levels < 1) & (flat.log_probability > -np.inf)
            if rest.any():
                found[rest] = flat.take(rest).searched_quantile(levels[rest])
        return found.reshape(shape)

    def searched_quantile(self, levels: Array) -> Array:
        """For flat arrays, from whichever end of the range is nearer."""
        family = self.family
        total = self.log_probability

        def miss(y: Array, which: Array) -> Array:
            own = self.take(which)
            level = levels[which]
            from_above = level > 0.5
            low, high = np.where(from_above, y, own.low), np.where(from_above, own.high, y)
            share = np.exp(replace(own, low=low, high=high).log_probability - total[which])
            share = np.where(low >= high, 0.0, share)
            value = np.where(from_above, 1 - level - share, share - level)
            # A formula may overflow far from the mean.
            return np.where(np.isnan(value), np.sign(y - family.mean(*own.parameters)), value)

        start = np.maximum(self.low + family.discrete, 0.0 if family.discrete else -_FAR)
        return first_root(miss, start, np.minimum(self.high, _FAR), whole=family.discrete)

    def mean(self) -> Array:
        """E[Y | this range]."""
        with np.errstate(all="ignore"):
            closed = self.shortcuts.mean_between(self.low, self.high, *self.parameters)
            flat, (mean,), shape = self._flat(np.array(np.nan) if closed is None else closed)
            if (narrow := flat._narrow) is not None:
                mean[narrow.where] = (narrow.terms(narrow.parameters[0])[1] * narrow.y).sum(axis=0)
            if (missed := np.isnan(mean)).any():
                mean[missed] = flat.take(missed).numerical_mean()
        return mean.reshape(shape)

    def numerical_mean(self) -> Array:
        """For flat arrays."""
        whole = self.family.mean(*self.parameters)
        mean = whole * np.exp(-self.log_probability)  # right if only zeros are left out
        least, most = support(self.family)
        lowest = least - (self.family.discrete and least != 0)
        is_known = (self.high >= most) & ((self.low <= lowest) | (whole == np.inf))
        if not is_known.all():
            rest = self.take(~is_known)
            mean[~is_known] = rest.summed_mean() if self.family.discrete else rest.integrated_mean()
        return mean

    def summed_mean(self) -> Array:
        """For flat arrays and counts, between the quantiles outside which nothing is left."""
        first, last = (self.quantile(np.array(q)) for q in (_NEGLIGIBLE, 1 - _NEGLIGIBLE))
        moment = np.zeros(len(first))
        done = 0
        live = np.flatnonzero(first < last)
        while len(live):
            steps = done + np.arange(1.0, 17 + min(done, _NUMBERS_AT_ONCE // len(live)))[:, None]
            counts = first[live] + steps
            logs = tails.log_density(self.family, counts, self.take(live).parameters)
            shares = np.where(counts <= last[live], np.exp(logs - self.log_probability[live]), 0.0)
            moment[live] += (steps * shares).sum(axis=0)
            done, live = done + len(steps), live[counts[-1] < last[live]]
            if done > _MOST_COUNTS:
                raise ValueError(
                    "The mean between these bounds needs a sum over more than ten million counts. "
                    "Predict a quantile instead, or use a continuous family."
                )
        return first + moment

    def integrated_mean(self) -> Array:
        """The median, plus the area under the survival above it, less that under the cdf below."""
        first, median, third = (self.quantile(np.array(q)) for q in (0.25, 0.5, 0.75))
        least, most = support(self.family)
        ends = {1: np.minimum(self.high, most), -1: np.maximum(self.low, least)}
        mean = median.copy()
        # The quartiles of a distribution that piles up at an end may be the same number.
        width = ends[1] - ends[-1]
        unit = np.where(np.isfinite(width), np.maximum(third - first, _NARROWEST * width), 0.0)
        unit = np.fmax(unit, third - first)
        for sign, end in ends.items():
            live = np.flatnonzero(unit > 0)
            for part in np.array_split(np.arange(len(tails.NODES)), _BATCHES):
                own = self.take(live)
                room = sign * (end - median)[live]
                distance, slope = tails.squeezed(tails.NODES[part, None], unit[live], room)
                y = median[live] + sign * distance
                beyond = replace(own, low=y) if sign > 0 else replace(own, high=y)
                share = np.exp(beyond.log_probability - self.log_probability[live])
                areas = tails.WEIGHTS[part, None] * np.nan_to_num(share * slope)
                mean[live] += sign * areas.sum(axis=0)
                if tails.NODES[part[0]] > 1:  # the areas only fall from here on
                    live = live[areas[-1] > _NEGLIGIBLE * unit[live]]
                if not len(live):
                    break
        return mean
