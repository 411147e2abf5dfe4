"""The one assembly of rows' predictive mixtures, from components, weights and random effects."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from lmmformula._arrays import Array
from lmmformula.design.response import Response
from lmmformula.families.distribution import Batch
from lmmformula.families.mass import PointMass
from lmmformula.likelihood.components.spec import ComponentSpec, batches
from lmmformula.likelihood.parameters import Params
from lmmformula.prediction.predictive import Predictive
from lmmformula.prediction.rows import Rows


class Regressions(NamedTuple):
    """The components' parameters. A leading axis, if there is one, runs over sets of them."""

    coef: Array  # components x terms
    shape: Array  # components x shape parameters
    common: Array  # the coefficients that all components share


class Shifts(NamedTuple):
    """What random effects add to the linear predictors. Each is components x nodes x rows.

    A node is one value that the effects may take, or one normal distribution of them.
    """

    mean: Array
    variance: Array | None = None  # only for normal components, which it widens


def side_by_side(values: Array) -> Array:
    """Reshape draws x a x rows to a x (draws x rows), with one draw's rows after another's."""
    draws, a, rows = values.shape
    return np.ascontiguousarray(values.swapaxes(0, 1)).reshape(a, draws * rows)


def components_at(
    kinds: Sequence[ComponentSpec],
    params: Params | Regressions,
    rows: Rows,
    own_set: Array | None = None,
) -> tuple[Batch, ...]:
    """Each component's linear predictor and shape at each row, with one `Batch` for each kind.

    If `params` holds several sets, such as draws, the rows are repeated for one set after another.
    With `own_set`, each row is instead evaluated once, under the set at that position.
    """
    n_common = params.common.shape[-1]
    shared = params.common @ rows.x[:, rows.x.shape[1] - n_common :].T + rows.offset
    found = []
    for kind, own in batches(kinds, params.coef.shape[-2]):
        x = rows.x.T[[*kind.positions]]
        coef = params.coef[..., own, : len(x)]
        shapes = [params.shape[..., own, at] for at in range(len(kind.own.shapes))]
        if own_set is not None:
            eta = np.einsum("nkp,pn->kn", coef[own_set], x) + shared
            shapes = [shape[own_set].T for shape in shapes]
        elif coef.ndim == 2:
            eta = coef @ x + shared
            shapes = [shape[:, None] for shape in shapes]
        else:
            eta = side_by_side(coef @ x + shared[:, None])
            repeats = 1 if len(coef) == 1 else len(rows)
            shapes = [np.repeat(shape.T, repeats, axis=1) for shape in shapes]
        found.append(Batch(distribution=kind.distribution, eta=eta, shape=tuple(shapes)))
    return tuple(found)


def _shifted(components: Sequence[Batch], shifts: Shifts) -> tuple[Batch, ...]:
    """Replace each component by one copy for each node, moved and widened by that node's shift."""
    n_nodes = shifts.mean.shape[1]
    is_widened = shifts.variance is not None and shifts.variance.any()
    found = []
    first = 0
    for distribution, eta, shape in components:
        own = slice(first, first + len(eta))
        first = own.stop
        by_node = (len(eta) * n_nodes, eta.shape[-1])
        if n_nodes > 1:
            shape = tuple(np.repeat(part, n_nodes, axis=0) for part in shape)
        if shape and is_widened:
            assert shifts.variance is not None
            shape = (np.sqrt(shape[0] ** 2 + shifts.variance[own].reshape(by_node)),)
        eta = (eta[:, None] + shifts.mean[own]).reshape(by_node)
        found.append(Batch(distribution=distribution, eta=eta, shape=shape))
    return tuple(found)


def _within_trials(
    pi: Array, components: Sequence[Batch], response: Response, n_nodes: int
) -> Array:
    """Take a point mass's weight away in the rows that have too few trials to reach its value."""
    mass = components[0].distribution
    if not (isinstance(mass, PointMass) and components[-1].distribution.takes_trials):
        return pi
    is_beyond = mass.value > response.trials
    if not is_beyond.any():
        return pi
    possible = np.where(np.arange(len(pi))[:, None] < n_nodes, 0.0, pi)
    return np.where(is_beyond, possible / possible.sum(axis=0), pi)


def predictive_mixture(
    components: Sequence[Batch], pi: Array, response: Response, shifts: Shifts | None = None
) -> Predictive:
    """Each row's mixture of these components, which is the paper's equation (1).

    The weights `pi` are components x rows or, with several nodes, (components x nodes) x rows.
    """
    n_nodes = 1 if shifts is None else shifts.mean.shape[1]
    return Predictive(
        pi=_within_trials(pi, components, response, n_nodes),
        batches=tuple(components) if shifts is None else _shifted(components, shifts),
        response=response,
        n_nodes=n_nodes,
    )
