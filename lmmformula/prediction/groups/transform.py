"""The user's transform of the response, and how far the result reaches into the tails."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import cast

import numpy as np

from lmmformula._arrays import Array
from lmmformula._roots import first_root
from lmmformula.families import BoxCox, scales
from lmmformula.families.boxcox import highest_moment
from lmmformula.families.distribution import Batch
from lmmformula.prediction.groups.joint import Draws
from lmmformula.prediction.predictive import Predictive
from lmmformula.prediction.rows import Rows
from lmmformula.records.specification import Specification

_FAR = 2.0 ** np.arange(-40, 331)  # their squares are still finite
# The relative error that a transform may leave in a response that was kept in each precision.
_DOUBLE, _SINGLE = 1e-12, 1e-6
_GONE = -1e4  # a log density out there that no power of the response can make up for


@dataclass(frozen=True, kw_only=True)
class Transform:
    """The user's transform of the response, such as np.exp, with what is known of its shape."""

    function: Callable[[Array], Array] | None
    probes: Array  # rising values of the response, over all that the families can give
    lines: tuple[float, ...] = ()  # the thresholds with which its values will be compared
    precision: float = 0.0  # the relative error that it may leave in a value
    typical: float = 0.0  # the size of a value, to which that error is relative near 0

    @classmethod
    def of(cls, function: Callable[[Array], Array] | None, spec: Specification) -> "Transform":
        """The user's function, checked, for the response of this model. None is the identity."""
        if function is not None and not callable(function):
            raise TypeError(f"transform must be a function such as np.exp, not {function!r:.60}.")
        response = spec.require_data("transform").response
        endless = replace(response[:1], trials=np.array([np.inf]))
        ends = np.array([scales.family_ends(k.distribution, endless) for k in spec.components])
        y = response.y
        around_data = np.linspace(2 * y.min() - y.max(), 2 * y.max() - y.min(), 3001)
        probes = np.clip(np.r_[around_data, -_FAR, 0.0, _FAR], np.nanmin(ends), np.nanmax(ends))
        found = cls(function=function, probes=np.unique(probes))
        if function is None:
            return found
        is_single = (y.astype(np.float32) == y).all() and (y % 1).any()
        typical = np.nan_to_num(np.abs(found(np.quantile(y, [0.5]))), posinf=0.0)[0]
        return replace(found, precision=_SINGLE if is_single else _DOUBLE, typical=float(typical))

    def snapped(self, values: Array, line: Array | float) -> Array:
        """Return the transformed `values`, setting to `line` any that differ only by rounding."""
        rounding = self.precision * np.maximum(np.abs(line), self.typical)
        return np.where(np.abs(values - line) <= rounding, line, values)

    def __call__(self, y: Array) -> Array:
        """The transformed values. One that only rounding keeps from a threshold is put at it.

        Otherwise exp(log(1000)) would count as below a line of 1000.
        """
        if self.function is None:
            return y
        values = np.asarray(self.function(y.flatten()), dtype=float)
        if values.shape != (y.size,):
            raise ValueError(
                "transform must take an array of values and return one of the same length, as "
                f"np.exp does. It returned the shape {values.shape}."
            )
        for line in self.lines:
            values = self.snapped(values, line)
        return values.reshape(y.shape)

    @cached_property
    def domain(self) -> tuple[float, float]:
        """The least and the greatest response at which the transform is not NaN.

        An end is infinite if the transform is defined as far as the families reach on that side.
        """
        defined = np.flatnonzero(~np.isnan(self(self.probes)))
        if not len(defined):
            return -np.inf, np.inf

        def end(sign: int, inside: int) -> float:
            """Return the lower end of the domain if `sign` is -1, and else the upper, by bisection.

            `inside` is the position of the outermost probe at which the transform is defined.
            """
            if not 0 <= inside + sign < len(self.probes):
                return sign * np.inf
            outer, inner = -sign * self.probes[[[inside + sign], [inside]]]
            found = first_root(
                lambda y, _: np.where(np.isnan(self(-sign * y)), -1.0, 1.0), outer, inner
            )
            return -sign * float(found[0])

        return end(-1, defined[0]), end(1, defined[-1])

    @property
    def has_undefined_tail(self) -> bool:
        """Whether the transform is NaN beyond some value that the response can take."""
        return self.function is not None and bool(np.isfinite(self.domain).any())

    def within_domain(self, y: Array) -> Array:
        """The transformed values, with a response beyond `domain` counted as at its end."""
        return self(np.clip(y, *self.domain))

    @cached_property
    def is_rising(self) -> bool:
        """Whether it never falls, so that quantiles and shares follow from the response's own."""
        values = self.within_domain(self.probes)
        return bool((values[1:] >= values[:-1]).all())

    def first_at(self, value: float) -> float:
        """Return the least response that a rising transform takes to `value` or beyond; infinite if
        there is no least.
        """
        if self.function is None:
            return value
        low, high = self.within_domain(self.probes[[0, -1]])
        if not low < value <= high:
            return np.inf if value > high else -np.inf
        ends = self.probes[:1], self.probes[-1:]
        found = first_root(lambda y, _: np.where(self.within_domain(y) >= value, 1.0, -1.0), *ends)
        return float(found[0])

    def of_ends(self, low: Array, high: Array) -> Array:
        """Return the least and the greatest transformed value of rows with these ranges: 2 x rows.

        An end is infinite where the values have no bound on that side.
        """
        if self.function is None:
            return np.array([low, high])
        if self.is_rising:
            ends = self.within_domain(np.clip([low, high], self.probes[0], self.probes[-1]))
        else:
            values = self(self.probes)
            ends = np.outer([np.nanmin(values), np.nanmax(values)], np.ones(len(low)))
        return np.where(np.abs(ends) > _FAR[-1] ** 0.25, np.sign(ends) * np.inf, ends)

    def reach(self, draws: Draws, rows: Rows) -> tuple[float, Array]:
        """Return the least transformed value that these rows can take, and how heavy its tails are.

        The second is 2 x draws: the powers below which the moments of the lower and of the upper
        tail exist. The moment of power r exists if |value|^r |y| f(y) falls, far out in y.
        """
        each = [scales.ends(kind.distribution, rows.response) for kind in draws.kinds]
        low, high = np.min(each, axis=0)[0], np.max(each, axis=0)[1]
        values = self(np.clip(self.probes, low.min(), high.max()))
        powers = np.full((2, len(draws)), np.inf)
        for sign, ends in ((-1, low), (1, high)):
            sizes = self(sign * _FAR) if np.isinf(ends).any() else _FAR[:0]
            if len(last := np.flatnonzero(np.isfinite(sizes) & (sizes != 0))[-2:]) < 2:
                continue
            fall = _fall(draws, rows[np.flatnonzero(np.isinf(ends))], sign * _FAR[last])
            if (growth := np.diff(np.log(np.abs(sizes[last])))[0]) > 0:
                side = int(sizes[last[1]] > 0)
                powers[side] = np.fmin(powers[side], fall / growth)
        return float(np.fmin.reduce(values)), powers


def _reaches_infinity(batch: Batch) -> bool:
    """Whether these components are Box-Cox with a negative power."""
    return isinstance(family := batch.distribution.base, BoxCox) and float(family.power) < 0


def _fall(draws: Draws, rows: Rows, y: Array) -> Array:
    """Return, by draw, how far log(|y| f(y)) falls between the two far values in `y`.

    f is the components' summed density in the first row, which stands for all. A Box-Cox component
    with a negative power instead gives r log(y[1] / y[0]), the fall of a power law whose moments
    end at the order r, where r is its `highest_moment` in the row in which it lies highest.
    """
    fall = np.full(len(draws), np.inf)
    batches = draws.batches(rows[:1])
    if others := tuple(batch for batch in batches if not _reaches_infinity(batch)):
        tails = Predictive(pi=np.ones((1, 1)), batches=others, response=draws.response(rows[:1]))
        near, far = tails.logpdf(y[:, None]) + np.log(np.abs(y[:, None]))
        fall = np.where(near > _GONE, near - far, np.inf)
    for at, batch in enumerate(batches):
        if _reaches_infinity(batch) and y[0] > 0:
            highest = draws[:1].batches(rows)[at].eta.argmax(axis=1)
            distribution, eta, shape = draws.batches(rows[highest])[at]
            orders = highest_moment(float(cast(BoxCox, distribution.base).power), eta, shape[0])
            least = orders.reshape(len(eta), len(draws), -1).min(axis=(0, 2))
            fall = np.fmin(fall, least * np.log(y[1] / y[0]))
    return fall
