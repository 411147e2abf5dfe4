"""Covariances that know which directions are not identified."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from lmmformula._arrays import Array
from lmmformula.design.rank import qr_triangle
from lmmformula.estimation.problem import Problem
from lmmformula.estimation.standardise import Standardised
from lmmformula.inference.flat import FLAT, Flatness
from lmmformula.inference.information import observed_information
from lmmformula.mixing import Mixing
from lmmformula.parallel.runner import Runner
from lmmformula.parameters import Params

# Of the response's spread. It leaves a multiplier at 0 without an error, and whatever is computed
# from it with the error that it has when the multiplier is known.
_ON_BOUNDARY = 1e-9
_STEP = 0.005  # of the delta method's differences, in standard errors
_CONVEX = -0.5  # a curvature in natural units that is too negative to be the error of a flat one
_UNBOUNDED = 100  # the spread of a direction that changes nothing: far above any real error
_ROUNDING = 1e-10  # of the largest one-way variance; a two-way one may be so far below 0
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


def _clustered(scores: Array, codes: Array) -> Array:
    """A root of the variance of the scores' sum, where they are independent between `codes`."""
    sums = np.array([np.bincount(codes, score) for score in scores])
    m = sums.shape[1]
    return qr_triangle(sums.T).T * np.sqrt(m / (m - 1))


def _two_way(scores: Array, ways: Array) -> tuple[Array, bool]:
    """The same by Cameron, Gelbach and Miller: both ways, less their cells. And if it was mended.

    A direction with a negative variance gets the larger of its one-way variances, since their 0
    would pass for certainty. The scores are in units of the information, so that these directions
    do not depend on the units of the data.
    """
    cells = np.unique(ways[0] * (ways[1].max() + 1) + ways[1], return_inverse=True)[1]
    first, second, both = (_clustered(scores, codes) for codes in (*ways, cells))
    values, vectors = np.linalg.eigh(first @ first.T + second @ second.T - both @ both.T)
    one_way = np.max([((vectors.T @ root) ** 2).sum(axis=1) for root in (first, second)], axis=0)
    negative = values < -_ROUNDING * one_way.max()
    return vectors * np.sqrt(np.where(negative, one_way, values.clip(0))), bool(negative.any())


def covariance(
    problem: Problem, params: Params, *, sandwich: Array | None, seed: int, runner: Runner
) -> Covariance:
    """The covariance of the standardised parameters.

    `sandwich` has a row for each way of clustering, which numbers each cluster's larger one.
    """
    information, posterior, noise = observed_information(problem, params, seed, runner)
    layout = problem.layout(params.n_components)
    if not np.isfinite(information).all():
        return Covariance(root=np.zeros((layout.size, 1)), flat=np.eye(layout.size), concave=False)
    flatness = Flatness(problem=problem, params=params, posterior=posterior)
    values, vectors, flat = flatness.directions(information)
    root = vectors[:, ~flat] / np.sqrt(values[~flat])
    mended = False
    if sandwich is not None and root.size:
        scores = root.T @ problem.cluster_scores(params, posterior)
        if len(sandwich) == 1:
            root = root @ _clustered(scores, sandwich[0])
        else:
            middle, mended = _two_way(scores, sandwich)
            root = root @ middle
    return Covariance(
        # A zero column keeps the root from being empty where nothing at all is identified.
        root=np.column_stack([root, np.zeros(layout.size)]),
        flat=vectors[:, flat] / np.sqrt(FLAT),
        concave=bool(values[0] > _CONVEX),
        noise=noise,
        mended=mended,
    )


def on_user_scale(
    inner: Covariance, scaled: Standardised, user: Params, mixing: Mixing
) -> Covariance:
    """The covariance of the user's vector, from that of a standardised fit with this `mixing`."""
    k = user.n_components
    source, target = scaled.problem.with_mixing(mixing).layout(k), scaled.problem.layout(k)

    def carry(directions: Array) -> Array:
        return target.pack(scaled.moves_to_user(source.unpack(directions.T), user)).T

    flat = carry(inner.flat)
    if source.size < target.size:
        # At a limit of alpha, anything added to all components' gammas changes nothing.
        free = np.zeros((target.size, len(scaled.problem.w)))
        free[target.n_regression :] = _UNBOUNDED * np.tile(scaled.w_basis.to_user(), (k, 1))
        flat = np.column_stack([flat, free])
    at_zero = target.groups[target.pack(user)[target.groups] == 0]
    tiny = _ON_BOUNDARY * scaled.problem.components.repeated.spread * scaled.units.factor[-1]
    flat = np.column_stack([flat, tiny * np.eye(target.size)[:, at_zero]])
    return replace(inner, root=carry(inner.root), flat=flat)
