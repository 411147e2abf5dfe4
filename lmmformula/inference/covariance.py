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
from lmmformula.records.sampling_units import SamplingUnits

# Of the response's spread. It leaves a multiplier at 0 without an error, and whatever is computed
# from it with the error that it has when the multiplier is known.
_ON_BOUNDARY = 1e-9
_CONVEX = -0.5  # a curvature in natural units that is too negative to be the error of a flat one
_UNBOUNDED = 100  # the spread of a direction that changes nothing: far above any real error
_ROUNDING = 1e-10  # of the largest one-way variance; a two-way one may be so far below 0


def _independent(scores: Array, counts: Array | None = None) -> Array:
    """Return a square root of the variance of a sum of independent `scores`, given as columns.

    The variance is m / (m - 1) times the sum of their outer products, for m units. A column may be
    the sum of `counts` equal scores.
    """
    m = scores.shape[1] if counts is None else counts.sum()
    scores = scores if counts is None else scores / np.sqrt(counts)
    return qr_triangle(scores.T).T * np.sqrt(m / (m - 1))


def _clustered(scores: Array, codes: Array) -> Array:
    """Return a square root of the cluster-robust variance of the sum of the columns `scores`.

    The scores are summed within each value of `codes`, and those sums are taken as independent.
    """
    return _independent(np.array([np.bincount(codes, score) for score in scores]))


def _two_way(scores: Array, ways: Array) -> tuple[Array, bool]:
    """Return a root of the two-way clustered variance of the scores' sum, and if it was mended.

    The two rows of `ways` give each column of `scores` its clusters. As in Cameron, Gelbach and
    Miller, the variance is the sum of the one-way ones, less that of their intersection.

    It is mended if it is negative in some direction, which then gets the larger one-way variance,
    since 0 would pass for certainty. The scores are in units of the information, so that these
    directions do not depend on the units of the data.
    """
    cells = np.unique(ways[0] * (ways[1].max() + 1) + ways[1], return_inverse=True)[1]
    first, second, both = (_clustered(scores, codes) for codes in (*ways, cells))
    values, vectors = np.linalg.eigh(first @ first.T + second @ second.T - both @ both.T)
    one_way = np.max([((vectors.T @ root) ** 2).sum(axis=1) for root in (first, second)], axis=0)
    negative = values < -_ROUNDING * one_way.max()
    return vectors * np.sqrt(np.where(negative, one_way, values.clip(0))), bool(negative.any())


def meat(scores: Array, units: SamplingUnits, counts: Array | None) -> tuple[Array, bool]:
    """Return a root of the sandwich's middle: the variance of the scores' sum under this sampling.

    `scores` is parameters x clusters, and `counts` has any frequencies of those clusters. Also
    returns whether a two-way variance was negative in some direction, and had to be mended.
    """
    ways = units.ways
    if units.stratified is not None:
        deviations = np.array([units.stratified.deviations(score) for score in scores])
        return qr_triangle(deviations.T).T, False
    if len(ways) == 2:
        return _two_way(scores, ways)
    return _clustered(scores, ways[0]) if len(ways) else _independent(scores, counts), False


def covariance(
    problem: Problem,
    params: Params,
    *,
    sandwich: SamplingUnits | None,
    seed: int,
    runner: Runner,
    expected: bool = False,
) -> Covariance:
    """Return the covariance of the standardised `params`, with any flat directions set apart.

    It is the inverse of the observed information, or of the `expected` one, which only a linear
    mixed model has. With `sandwich` it is the robust covariance, over those sampling units.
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
    """Return the covariance of the user's vector at `user`, by the delta method from `inner`.

    `inner` is that of a standardised fit with this `mixing`. The total of alpha at a limit, and any
    parameter on a boundary, are added to the flat directions.
    """
    k = user.n_components
    source = scaled.problem.with_mixing(mixing).layout(k)
    target = scaled.problem.layout(k)

    def carry(directions: Array) -> Array:
        """Return columns of changes in the standardised vector as changes in the user's."""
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
