"""The user's transform of the response, and how far the result reaches into the tails."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from lmmformula._arrays import Array
from lmmformula._roots import first_root
from lmmformula.families import scales
from lmmformula.prediction.groups.joint import Draws
from lmmformula.prediction.predictive import Predictive
from lmmformula.prediction.rows import Rows
from lmmformula.records.specification import Specification

_FAR = 2.0 ** np.arange(-40, 331)  # their squares are still finite
_GONE = -1e4  # a log density out there that no power of the response can make up for


@dataclass(frozen=True, kw_only=True)
class Transform:
    function: Callable[[Array], Array] | None
    probes: Array  # rising values of the response, over all that the families can give

    @classmethod
    def of(cls, function: Callable[[Array], Array] | None, spec: Specification) -> "Transform":
        if function is not None and not callable(function):
            raise TypeError(f"transform must be a function such as np.exp, not {function!r:.60}.")
        response = spec.require_data("transform").response
        endless = replace(response[:1], trials=np.array([np.inf]))
        ends = np.array([scales.family_ends(k.distribution, endless) for k in spec.components])
        low, high = response.y.min(), response.y.max()
        probes = np.r_[np.linspace(2 * low - high, 2 * high - low, 3001), -_FAR, 0.0, _FAR]
        probes = np.clip(probes, np.nanmin(ends), np.nanmax(ends))
        return cls(function=function, probes=np.unique(probes))

    def __call__(self, y: Array) -> Array:
        if self.function is None:
            return y
        values = np.asarray(self.function(y.flatten()), dtype=float)
        if values.shape != (y.size,):
            raise ValueError(
                "transform must take an array of values and return one of the same length, as "
                f"np.exp does. It returned the shape {values.shape}."
            )
        return values.reshape(y.shape)

    @cached_property
    def is_rising(self) -> bool:
        """If so, quantiles and shares follow from those of the response itself."""
        values = self(self.probes)
        return bool((values[1:] >= values[:-1]).all())

    def first_at(self, value: float) -> float:
        """The least response that a rising transform takes to this value or beyond."""
        if self.function is None:
            return value
        low, high = self(self.probes[[0, -1]])
        if not low < value <= high:
            return np.inf if value > high else -np.inf
        ends = self.probes[:1], self.probes[-1:]
        return float(first_root(lambda y, _: np.where(self(y) >= value, 1.0, -1.0), *ends)[0])

    def reach(self, draws: Draws, rows: Rows) -> tuple[float, Array]:
        """The least value that these rows can take; and 2 x draws powers, as `why_absent` has them.

        The moment of power r exists if |value|^r |y| f(y) falls, far out in y.
        """
        each = [scales.ends(kind.distribution, rows.response) for kind in draws.kinds]
        low, high = np.min(each, axis=0)[0], np.max(each, axis=0)[1]
        values = self(np.clip(self.probes, low.min(), high.max()))
        powers = np.full((2, len(draws)), np.inf)
        for sign, ends in ((-1, low), (1, high)):
            sizes = self(sign * _FAR) if np.isinf(ends).any() else _FAR[:0]
            if len(last := np.flatnonzero(np.isfinite(sizes) & (sizes != 0))[-2:]) < 2:
                continue
            row = rows[np.flatnonzero(np.isinf(ends))[:1]]
            batches, response = draws.batches(row), draws.response(row)
            tails = Predictive(pi=np.ones((1, 1)), batches=batches, response=response)
            near, far = tails.logpdf(sign * _FAR[last, None]) + np.log(_FAR[last, None])
            if (growth := np.diff(np.log(np.abs(sizes[last])))[0]) > 0:
                side = int(sizes[last[1]] > 0)
                powers[side] = np.fmin(
                    powers[side], np.where(near > _GONE, near - far, np.inf) / growth
                )
        return float(np.fmin.reduce(values)), powers
