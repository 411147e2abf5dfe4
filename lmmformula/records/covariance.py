"""A covariance that knows which directions are not identified, and the delta method."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from lmmformula._arrays import Array

_STEP = 0.005  # of the delta method's differences, in standard errors
_TURNS = (1.0, 0.4)  # shares of the way to the steepest direction; the whole way may overshoot

OfParameters = Callable[[Array], Array]


class _Probe(NamedTuple):
    """A function at one point on the edge of a confidence region."""

    direction: Array  # of length 1, in the columns of the root
    point: Array
    function: OfParameters  # right to first order about the point
    value: float


def undefined(vector: Array) -> Array:
    """Any function, near parameters at which it has no value."""
    return np.array(np.nan)


def _unit(direction: Array) -> Array:
    return direction / np.linalg.norm(direction)


def _slopes(function: OfParameters, vector: Array, directions: Array) -> Iterator[Array]:
    """By central differences, along each column."""
    for step in _STEP * directions.T:
        yield 1 / (2 * _STEP) * (function(vector + step) - function(vector - step))


@dataclass(frozen=True, kw_only=True)
class Covariance:
    """``root @ root.T`` is the covariance, apart from the directions in `flat`'s columns.

    Those are scaled to the least variance that counts as flat. A quantity is not identified if
    they would give it most of its variance.

    Kept as a root because variances of predictions would otherwise be lost to cancellation
    where a regressor lies far from zero.
    """

    root: Array
    flat: Array
    concave: bool = True
    noise: float = 0.0  # the largest relative Monte Carlo error of a standard error
    mended: bool = False  # two-way clustering gave some direction a negative variance

    def of(self, gradients: Array) -> Array:
        """The root for the linear functions in the rows of `gradients`; NaN if not identified."""
        root, flat = gradients @ self.root, gradients @ self.flat
        loose = (flat**2).sum(axis=-1) > (root**2).sum(axis=-1)
        return np.where(loose[..., None], np.nan, np.concatenate([root, flat], axis=-1))

    @property
    def errors(self) -> Array:
        """The parameters' standard errors."""
        return np.linalg.norm(self.of(np.eye(len(self.root))), axis=1)

    def slopes(self, function: OfParameters, vector: Array) -> Array:
        """Of function(vector) along each column of the root: columns x the function's values."""
        return np.array(list(_slopes(function, vector, self.root)))

    def delta_method(
        self, function: OfParameters, vector: Array, slopes: Array | None = None
    ) -> Array:
        """Standard errors of function(vector). Pass its `slopes` if they are known."""
        along_root = _slopes(function, vector, self.root) if slopes is None else slopes
        firm = sum(slope**2 for slope in along_root)
        flat = sum(slope**2 for slope in _slopes(function, vector, self.flat))
        return np.where(flat > firm, np.nan, np.sqrt(firm + flat))

    def extremes(
        self,
        near: Callable[[Array], OfParameters],
        vector: Array,
        z: float,
        *,
        slopes: Array,
        guides: Array,
    ) -> tuple[float, float]:
        """A function's least and greatest values within z standard errors of `vector`.

        For a linear function those are the ends of the delta method's interval, and for a curved
        one better ends. `near(v)` is the function, exact at v and right to first order about it,
        and `slopes` are its own at `vector`. It may be flat there and fall off further out, so
        the directions in the columns of `guides`, the slopes of other functions, are tried too.
        An end is NaN if the function is not defined that far out.
        """

        def probe(direction: Array) -> _Probe:
            direction = _unit(direction)
            point = vector + z * self.root @ direction
            function = near(point) if np.isfinite(point).all() else undefined
            return _Probe(
                direction=direction, point=point, function=function, value=float(function(point))
            )

        guided = [probe(guide) for guide in guides.T]

        def end(sign: int) -> float:
            probes = [probe(sign * slopes), *guided]
            if np.isnan(probes[0].value):
                return np.nan
            best = probes[np.nanargmax([sign * each.value for each in probes])]
            steepest = sign * _unit(self.slopes(best.function, best.point))
            turned = [probe(best.direction + t * (steepest - best.direction)) for t in _TURNS]
            return sign * float(np.nanmax([sign * each.value for each in (best, *turned)]))

        return end(-1), end(1)
