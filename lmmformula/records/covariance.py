"""A covariance that knows which directions are not identified, and the delta method."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from lmmformula._arrays import Array

STEP = 0.005  # of the delta method's differences, in standard errors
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


def derivatives(function: OfParameters, vector: Array, steps: Array) -> list[Array]:
    """Central differences at `vector`: (f(vector + s) - f(vector - s)) / 2 for each column s."""
    return [(function(vector + step) - function(vector - step)) / 2 for step in steps.T]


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

    @property
    def identified_root(self) -> Array:
        """`root` and `flat` side by side; NaN for a quantity that is not identified or defined."""
        both = np.concatenate([self.root, self.flat], axis=-1)
        is_flat = (self.flat**2).sum(axis=-1) > (self.root**2).sum(axis=-1)
        is_lost = is_flat | ~np.isfinite(both).all(axis=-1)
        return np.where(is_lost[..., None], np.nan, both)

    @property
    def errors(self) -> Array:
        """The standard errors; NaN for a quantity that is not identified."""
        return np.linalg.norm(self.identified_root, axis=-1)

    def linear(self, gradients: Array) -> "Covariance":
        """The covariance of the linear functions whose coefficients are the rows of `gradients`."""
        return replace(self, root=gradients @ self.root, flat=gradients @ self.flat)

    def of(self, gradients: Array) -> Array:
        """The root for the linear functions in the rows of `gradients`; NaN if not identified."""
        return self.linear(gradients).identified_root

    def delta_method(
        self, function: OfParameters, vector: Array, step: float = STEP
    ) -> "Covariance":
        """The covariance of function(vector), to first order.

        The function is differentiated along each column of the root, over `step` standard errors.
        Those derivatives are the last axis of the new root.
        """
        steps = step * np.hstack([self.root, self.flat])
        found = np.stack(derivatives(function, vector, steps), axis=-1) / step
        root, flat = np.split(found, [self.root.shape[1]], axis=-1)
        return replace(self, root=root, flat=flat)

    def extremes(
        self,
        near: Callable[[Array], OfParameters],
        vector: Array,
        z: float,
        *,
        gradient: Array,
        guides: Array,
    ) -> tuple[float, float]:
        """A function's least and greatest values within z standard errors of `vector`.

        For a linear function those are the ends of the delta method's interval, and for a curved
        one better ends. `near(v)` is the function, exact at v and right to first order about it,
        and `gradient` has its derivatives at `vector` along the columns of the root. It may be
        flat there and fall off further out, so the directions in the rows of `guides`, which are
        such gradients of other functions, are tried too.
        An end is NaN if the function is not defined that far out.
        """

        def probe(direction: Array) -> _Probe:
            direction = _unit(direction)
            point = vector + z * self.root @ direction
            function = near(point) if np.isfinite(point).all() else undefined
            return _Probe(
                direction=direction, point=point, function=function, value=float(function(point))
            )

        guided = [probe(guide) for guide in guides]

        def end(sign: int) -> float:
            probes = [probe(sign * gradient), *guided]
            if np.isnan(probes[0].value):
                return np.nan
            best = probes[np.nanargmax([sign * each.value for each in probes])]
            steepest = sign * _unit(self.delta_method(best.function, best.point).root)
            turned = [probe(best.direction + t * (steepest - best.direction)) for t in _TURNS]
            return sign * float(np.nanmax([sign * each.value for each in (best, *turned)]))

        return end(-1), end(1)
