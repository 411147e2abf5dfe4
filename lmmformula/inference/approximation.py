"""The parameters' approximate posterior: normal on an unbounded scale, but for its weak axes."""

from dataclasses import dataclass, replace

import numpy as np

from lmmformula._arrays import Array
from lmmformula._runner import Runner
from lmmformula.inference import covariance as covariances
from lmmformula.inference import weak_axes
from lmmformula.inference.weak_axes import Axis, Marginal
from lmmformula.likelihood.layout import Layout
from lmmformula.likelihood.mixing import Mixing
from lmmformula.likelihood.mixing.base import prior_pi
from lmmformula.likelihood.parameters import Params
from lmmformula.likelihood.problem import Problem
from lmmformula.likelihood.standardise import Standardised
from lmmformula.records.covariance import Covariance
from lmmformula.records.specification import Specification


@dataclass(frozen=True, kw_only=True)
class Approximation:
    """An approximate posterior of the standardised parameters, from which to draw them.

    It is normal, except along some weak axes that each have a marginal density of their own.
    """

    centre: Array
    root: Array  # of the normal part's covariance
    marginals: list[Marginal]
    is_guess: bool  # a weak variance or total of alpha had no likelihood to be drawn from

    def draw(self, spec: Specification, count: int, rng: np.random.Generator) -> Params:
        """Return `count` draws of the parameters on the user's scale, along a leading axis."""
        vectors = self.centre + rng.standard_normal((count, self.root.shape[1])) @ self.root.T
        for marginal in self.marginals:
            vectors += marginal.draw(count, rng)
        scaled = spec.standardised
        drawn = scaled.problem.layout(spec.candidates[0]).unpack(vectors)
        return Params.stack([scaled.to_user(drawn[at]) for at in range(count)])


def _root(
    scaled: Standardised, user: Params, layout: Layout, covariance: Covariance, limit: Mixing
) -> Array:
    """Return a square root of the covariance of the standardised parameters.

    `covariance` is that of the user's vector in `layout` at the estimates `user`, and its flat
    directions are included. If `limit` is a limit of alpha, any change in alpha's total is removed.
    """
    problem = scaled.problem
    inner = problem.layout(user.n_components)
    moves = layout.unpack(np.hstack([covariance.root, covariance.flat]).T)
    if limit != problem.mixing:  # the total has an axis of its own, and no other direction moves it
        shares = prior_pi(problem.log_alpha(scaled.from_user(user))).mean(axis=1)
        moves = replace(moves, gamma=moves.gamma - (shares @ moves.gamma)[:, None])
    return scaled.jacobian(user) @ inner.pack(moves).T


def _given(root: Array, axes: list[Axis]) -> Array:
    """Return a root of the covariance root @ root.T, conditional on the position along `axes`.

    An axis on a boundary has no variance to condition on, and is projected out.
    """
    for axis in axes:
        along = axis.reader @ root
        if np.isfinite(axis.error) and along.any():
            root = root - np.outer(root @ along, along) / (along @ along)
        else:
            root = root - np.outer(axis.direction, along)
    return root


def _weight(axis: Axis, by_model: Array, sandwich: Array) -> float:
    """Return the factor, at most 1, by which to temper the log-likelihood along `axis`.

    It is the model's variance over the sandwich's, from the roots `by_model` and `sandwich` of the
    two covariances, so that the marginal is as wide as the robust errors say.
    """
    readers = axis.reader[None] if np.isfinite(axis.error) else np.eye(len(by_model))
    plain, robust = (((readers @ root) ** 2).sum(axis=1) for root in (by_model, sandwich))
    return 1 / max(float(np.mean(robust[plain > 0] / plain[plain > 0])), 1.0)


def approximate(
    spec: Specification,
    vector: Array,
    covariance: Covariance,
    *,
    limit: Mixing,
    problem: Problem | None,
    is_sandwich: bool,
    runner: Runner,
) -> Approximation:
    """Return the approximate posterior of the parameters, about the estimates `vector`.

    It is normal with this `covariance`, except along weakly determined axes, where the likelihood
    is traced out. `limit` is the mixing at the estimates. `problem` is the likelihood, or None if
    the data were removed. `is_sandwich` says that the covariance is a robust one.
    """
    scaled = spec.standardised
    layout = spec.layout(spec.candidates[0])
    user = layout.unpack(vector)
    shape = scaled.problem
    params = scaled.from_user(user)
    root = _root(scaled, user, layout, covariance, limit)
    inner = shape.layout(user.n_components)
    bounded = [
        *weak_axes.spread_axes(shape, params, root),
        *weak_axes.total_axes(shape, params, root, limit.boundary),
    ]
    others, firm = weak_axes.other_axes(shape, params, _given(root, bounded))
    axes = bounded + others
    marginals = []
    if problem is None:
        marginals = [weak_axes.guessed(axis) for axis in axes if np.isfinite(axis.error)]
    elif axes:
        by_model = root
        follows = firm
        if is_sandwich:
            plain = covariances.covariance(
                problem.with_mixing(limit), params, sandwich=None, seed=0, runner=runner
            )
            plain = covariances.on_user_scale(plain, scaled, user, limit)
            by_model = _root(scaled, user, inner, plain, limit)
            follows = weak_axes.other_axes(shape, params, _given(by_model, bounded))[1]
        walk = weak_axes.Walk(problem=problem, params=params, root=follows)
        tasks = [(axis, _weight(axis, by_model, root)) for axis in axes]
        marginals = runner.map(walk.along, tasks, problem.is_light)
    return Approximation(
        centre=inner.pack(params),
        root=firm,
        marginals=marginals,
        is_guess=problem is None and bool(bounded),
    )
