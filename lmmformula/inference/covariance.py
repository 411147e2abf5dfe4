"""From the information to the covariance, or to its sandwich."""

from dataclasses import replace

import numpy as np

from lmmformula._arrays import Array
from lmmformula._runner import Runner
from lmmformula.design.rank import qr_triangle
from lmmformula.inference.flat import FLAT, Flatness
from lmmformula.inference.information import expected_information, observed_information
from lmmformula.likelihood.mixing import Mixing
from lmmformula.likelihood.parameters import Params
from lmmformula.likelihood.problem import Problem
from lmmformula.likelihood.standardise import Standardised
from lmmformula.records.covariance import Covariance

# Of the response's spread. It leaves a multiplier at 0 without an error, and whatever is computed
# from it with the error that it has when the multiplier is known.
_ON_BOUNDARY = 1e-9
_CONVEX = -0.5  # a curvature in natural units that is too negative to be the error of a flat one
_UNBOUNDED = 100  # the spread of a direction that changes nothing: far above any real error
_ROUNDING = 1e-10  # of the largest one-way variance; a two-way one may be so far below 0


def _independent(scores: Array, counts: Array | None = None) -> Array:
    """A root of the variance of the scores' sum. Each may be the sum of `counts` equal ones."""
    m = scores.shape[1] if counts is None else counts.sum()
    scores = scores if counts is None else scores / np.sqrt(counts)
    return qr_triangle(scores.T).T * np.sqrt(m / (m - 1))


def _clustered(scores: Array, codes: Array) -> Array:
    """The same, where they are independent between `codes`."""
    return _independent(np.array([np.bincount(codes, score) for score in scores]))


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


def meat(scores: Array, ways: Array, counts: Array | None) -> tuple[Array, bool]:
    """That root for errors clustered in so many ways, or none. And if it was mended."""
    if len(ways) == 2:
        return _two_way(scores, ways)
    return _clustered(scores, ways[0]) if len(ways) else _independent(scores, counts), False


def covariance(
    problem: Problem,
    params: Params,
    *,
    sandwich: Array | None,
    seed: int,
    runner: Runner,
    expected: bool = False,
) -> Covariance:
    """The covariance of the standardised parameters.

    `sandwich` has a row for each way of clustering, which numbers each cluster's larger one. Only a
    linear mixed model has an `expected` information.
    """
    information, posterior, noise = (
        expected_information(problem, params)
        if expected
        else observed_information(problem, params, seed, runner)
    )
    layout = problem.layout(params.n_components)
    if not np.isfinite(information).all():
        return Covariance(root=np.zeros((layout.size, 1)), flat=np.eye(layout.size), concave=False)
    flatness = Flatness(problem=problem, params=params, posterior=posterior)
    values, vectors, flat = flatness.directions(information)
    root = vectors[:, ~flat] / np.sqrt(values[~flat])
    mended = False
    if sandwich is not None and root.size:
        scores = root.T @ problem.cluster_scores(params, posterior)
        middle, mended = meat(scores, sandwich, problem.counts)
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
    at_zero = target.on_boundary(target.pack(user))
    tiny = _ON_BOUNDARY * scaled.problem.components.repeated.spread * scaled.units.factor[-1]
    flat = np.column_stack([flat, tiny * np.eye(target.size)[:, at_zero]])
    return replace(inner, root=carry(inner.root), flat=flat)
