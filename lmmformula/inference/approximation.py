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
    """In standardised coordinates."""

    centre: Array
    root: Array  # of the normal part's covariance
    marginals: list[Marginal]
    is_guess: bool  # a weak variance or total of alpha had no likelihood to be drawn from

    def draw(self, spec: Specification, count: int, rng: np.random.Generator) -> Params:
        """On the user's scale, with a leading axis for the draws."""
        vectors = self.centre + rng.standard_normal((count, self.root.shape[1])) @ self.root.T
        for marginal in self.marginals:
            vectors += marginal.draw(count, rng)
        scaled = spec.standardised
        drawn = scaled.problem.layout(spec.candidates[0]).unpack(vectors)
        return Params.stack([scaled.to_user(drawn[at]) for at in range(count)])


def _root(
    scaled: Standardised, user: Params, layout: Layout, covariance: Covariance, limit: Mixing
) -> Array:
    """The root of a covariance of `layout`'s vector, with its flat directions, standardised."""
    problem = scaled.problem
    inner = problem.layout(user.n_components)
    moves = layout.unpack(np.hstack([covariance.root, covariance.flat]).T)
    if limit != problem.mixing:  # the total has an axis of its own, and no other direction moves it
        shares = prior_pi(problem.log_alpha(scaled.from_user(user))).mean(axis=1)
        moves = replace(moves, gamma=moves.gamma - (shares @ moves.gamma)[:, None])
    return scaled.jacobian(user) @ inner.pack(moves).T


def _given(root: Array, axes: list[Axis]) -> Array:
    """The root of the covariance given the place on each axis."""
    for axis in axes:
        along = axis.reader @ root
        if np.isfinite(axis.error) and along.any():
            root = root - np.outer(root @ along, along) / (along @ along)
        else:
            root = root - np.outer(axis.direction, along)
    return root


def _weight(axis: Axis, by_model: Array, sandwich: Array) -> float:
    """Of the log-likelihood along an axis, so that it is as much wider as the sandwich is."""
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
    """`limit` is the mixing at the estimates, and `problem` what they maximise, if it is known."""
    scaled, layout = spec.standardised, spec.layout(spec.candidates[0])
    user, shape = layout.unpack(vector), scaled.problem
    params, root = scaled.from_user(user), _root(scaled, user, layout, covariance, limit)
    inner = shape.layout(user.n_components)
    bounded = [
        *weak_axes.spread_axes(shape, params, root),
        *weak_axes.total_axes(shape, params, root, limit.boundary),
    ]
    others, firm = weak_axes.other_axes(shape, params, _given(root, bounded))
    axes, marginals = bounded + others, []
    if problem is None:
        marginals = [weak_axes.guessed(axis) for axis in axes if np.isfinite(axis.error)]
    elif axes:
        by_model, follows = root, firm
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
