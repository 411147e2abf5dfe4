"""The E-step with the effects integrated out over nodes, and the error of that."""

from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import numpy as np

from lmmformula._arrays import Array, kernel
from lmmformula._runner import checkpoint
from lmmformula.likelihood.mixing import intervals
from lmmformula.likelihood.mixing.base import EStep
from lmmformula.likelihood.mixing.common import Posterior
from lmmformula.likelihood.mixing.plan import REPORTING, Effort
from lmmformula.likelihood.mixing.powered.steps import GRID_BONUS, STORED
from lmmformula.likelihood.random_effects import lattice
from lmmformula.likelihood.random_effects.integrand import (
    IMPOSSIBLE,
    Integrand,
    Integrated,
    Nodes,
    Part,
    log_normal,
    node_sums,
    variance_of,
)
from lmmformula.likelihood.random_effects.scatter import Proposal

Inner = Callable[[Array, Array], Posterior]  # a mixing's E-step for one part

_STORED_STATES = 30_000_000  # of the thinned count recursion, over all the nodes
_HEAVY = 0.03  # the share of its cluster above which a node gets more effort
# A heavy node and a light one get so many times less effort than a whole cluster would.
_HEAVY_SAVING = 3
_LIGHT_SAVING = 16
_NEGLIGIBLE = 1e-4  # a node's share of its cluster
_STALE = 1.7  # a change by this factor in a peak's precision calls for new nodes


class Summed(NamedTuple):
    """An E-step integrated over the effects, and what it found at each node."""

    found: Integrated
    values: Array  # the log of the node's term
    shares: Array  # of its cluster
    counts: Array  # components x nodes: the expected rows
    mean_gradient: Array  # columns x clusters: the mean gradient of the log integrand in u


@kernel
def _fold(values: Array, weights: Array, first: Array, bounds: Array, out: Array) -> None:
    """Add each node's copy of its cluster's `values`, times the node's weight, to `out`.

    Node q's copy lies between its `bounds`, and goes to the columns of `out` from ``first[q]``.
    Both arrays have a row for each component.
    """
    for k in range(len(values)):
        for q in range(len(weights)):
            source = values[k, bounds[q] : bounds[q + 1]]
            target = out[k, first[q] :]
            for j in range(len(source) if weights[q] > 0 else 0):
                target[j] += weights[q] * source[j]


def _lighter(effort: Effort, factor: int) -> Effort:
    """Return `effort` with its budgets divided by about `factor`, and its tolerance multiplied."""
    return effort._replace(
        exact=min(effort.exact, 8000 / factor),
        nodes=effort.nodes // (2 * factor),
        tolerance=effort.tolerance * factor,
        states=max(effort.states // factor, 8),
        draws=max(effort.draws // (64 * factor), 1) * 64,
        keep=max(effort.keep // factor, 32),
    )


def _parts(integrand: Integrand, nodes: Nodes, effort: Effort) -> Iterator[tuple[Part, Effort]]:
    """Yield the `nodes` in batches, each with the effort for the mixing's E-step on it.

    A node gets less than the whole `effort`, since a cluster's nodes average out their errors. One
    with little of its cluster's weight gets less again.
    """
    rows = integrand.clusters.sizes[nodes.owners].sum()
    for is_heavy, factor in ((True, _HEAVY_SAVING), (False, _LIGHT_SAVING)):
        which = np.flatnonzero((nodes.shares > _HEAVY) == is_heavy)
        each = _lighter(effort, factor)
        each = each._replace(states=min(each.states, max(_STORED_STATES // rows, 8)))
        if integrand.clusters.powers is not None:
            room = STORED // (GRID_BONUS * len(integrand.scale) * len(nodes.owners))
            each = each._replace(keep=min(each.keep, room))
        labels = None if nodes.labels is None else nodes.labels[which]
        for part in integrand.parts(nodes.owners[which], labels) if len(which) else ():
            yield part._replace(nodes=which[part.nodes]), each


def inner_error(integrand: Integrand, u: Array, rng: np.random.Generator) -> float:
    """Return the error that the grids over pi within the nodes add to the log-likelihood.

    It is measured with each cluster's effects at `u`. Unlike Monte Carlo noise, it is alike at
    neighbouring nodes, so the disagreement between two sets of nodes does not show it.
    """
    logh = integrand.components.logh(integrand.params, integrand.eta_given(u))
    where = logh, integrand.log_alpha
    effort = _lighter(REPORTING, _LIGHT_SAVING if integrand.effects.has_factor else _HEAVY_SAVING)
    step = integrand.mixing.e_step(*where, integrand.clusters, effort, rng)
    if step.exact or step.random:
        return 0.0
    finer, error = integrand.mixing.evaluate(*where, integrand.clusters, rng)
    change = np.nan_to_num(step(*where).loglike - finer.loglike)
    return float(np.sqrt(change.sum() ** 2 + change @ change + error**2))


def is_exact_inside(integrand: Integrand, effort: Effort) -> bool:
    """Return whether the mixing's E-step is exact at every node, given this `effort` in all."""
    least = _lighter(effort, _LIGHT_SAVING)
    return integrand.mixing.is_exact(len(integrand.scale), integrand.clusters, least)


def _integrate(
    integrand: Integrand, nodes: Nodes, u: Array, steps: Iterable[tuple[Part, Inner]]
) -> Summed:
    """Return the E-step summed over the `nodes`, placed at `u`, with what each node gave.

    `steps` pair each batch of nodes with the mixing's E-step for it. The responsibilities and
    scores are averaged over a cluster's nodes by their posterior shares.
    """
    clusters = integrand.clusters
    params = integrand.params
    scale = integrand.scale
    values = log_normal(u) + nodes.log_weights
    top = np.full(len(clusters.sizes), IMPOSSIBLE)
    score, counts, in_scale = np.empty((3, len(scale), len(values)))
    in_effects = np.empty(u.shape)  # the gradient of the log-likelihood in the effects
    effects = integrand.factor @ u
    # The responsibilities, and then the rows' derivatives in eta and in each log shape.
    sums = np.zeros((2 + params.shape.shape[-1], *integrand.eta.shape))
    for part, inner in steps:
        checkpoint()
        eta, logh = integrand.at(part, u)
        found = inner(logh, integrand.log_alpha)
        held = part.clusters.powered(found.resp)
        here = part.nodes
        owners = nodes.owners[part.nodes]
        derivatives = part.components.row_derivatives(params, held, eta)
        values[here] = np.fmax(values[here] + found.loglike, IMPOSSIBLE)
        score[:, here] = found.score
        counts[:, here] = part.clusters.sum(held)
        by_component = scale[:, None, None] * [
            node_sums(part, each, integrand.z) for each in derivatives[0]
        ]
        in_effects[:, here] = by_component.sum(axis=0)
        in_scale[:, here] = (by_component * effects[:, here]).sum(axis=1)
        # The sums are in units of each cluster's highest node so far.
        rows = slice(clusters.bounds[owners[0]], clusters.bounds[owners[-1] + 1])
        before = top[clusters.of_row[rows]]
        np.maximum.at(top, owners, values[here])
        sums[..., rows] *= np.exp(before - top[clusters.of_row[rows]])
        weights = np.exp(values[here] - top[owners])
        for terms, total in zip([found.resp, *derivatives], sums, strict=True):
            _fold(
                np.ascontiguousarray(terms), weights, part.first_rows, part.clusters.bounds, total
            )
    shares, loglike = nodes.normalise(values)
    sums *= np.maximum.reduceat(shares, nodes.bounds[:-1])[clusters.of_row]

    def mean(by_node: Array) -> Array:
        """Return each cluster's posterior mean of `by_node`, whose last axis is the nodes."""
        return nodes.sum(np.where(shares > 0, shares * by_node, 0.0))

    integrated = Integrated(
        loglike=np.where(top > IMPOSSIBLE, loglike, -np.inf),
        resp=sums[0],
        score=mean(score),
        row_derivatives=list(sums[1:]),
        group_score=integrand.group_score(
            mean(in_scale), np.array([mean(a * u) for a in in_effects])
        ),
        mean=mean(u),
    )
    mean_gradient = integrand.factor.T @ mean(in_effects) - integrated.mean
    return Summed(
        found=integrated, values=values, shares=shares, counts=counts, mean_gradient=mean_gradient
    )


def once(integrand: Integrand, nodes: Nodes, effort: Effort, rng: np.random.Generator) -> Summed:
    """Return the E-step summed over these `nodes`, with fresh random choices that are not kept."""
    mixing = integrand.mixing

    def inner(part: Part, effort: Effort, logh: Array, log_alpha: Array) -> Posterior:
        """Return the mixing's E-step on the nodes of `part`: exact if `effort` allows."""
        if mixing.is_exact(len(logh), part.clusters, effort):
            return mixing.evaluate(logh, log_alpha, part.clusters, rng)[0]
        return mixing.e_step(logh, log_alpha, part.clusters, effort, rng)(logh, log_alpha)

    steps = ((part, partial(inner, part, each)) for part, each in _parts(integrand, nodes, effort))
    return _integrate(integrand, nodes, nodes.u, steps)


@dataclass(frozen=True, kw_only=True)
class Integral:
    """The E-step for parameters near those at which its nodes were placed.

    A small change in a coefficient can move a narrow posterior by many times its width. So each
    cluster's nodes move with the parameters, as its mode does to first order.
    """

    nodes: Nodes
    steps: list[tuple[Part, EStep]]
    random: bool
    origin: Integrand
    first: Summed  # at the origin
    sensitivity: (
        Array  # columns x components x rows: how far u falls as each linear predictor rises
    )
    grams: Array  # of the rows' curvatures, as in `Integrand.grams`
    exact: bool = False

    @classmethod
    def of(cls, origin: Integrand, effort: Effort, rng: np.random.Generator) -> "Integral":
        """Place nodes for the effects at the parameters of `origin`, and return the E-step on them.

        An intercept gets a lattice, and slopes get scattered points, as accurate as `effort` asks.
        """
        if origin.effects.has_factor:
            proposal = Proposal(origin, rng)
            nodes = proposal.nodes(effort.points)
            random = proposal.is_random
        else:
            nodes = lattice.place(origin, effort.integral)[0]
            random = False
        steps = list[tuple[Part, EStep]]()
        for part, each in _parts(origin, nodes, effort):
            logh = origin.at(part, nodes.u)[1]
            step = origin.mixing.e_step(logh, origin.log_alpha, part.clusters, each, rng)
            steps.append((part, step))
        first = _integrate(origin, nodes, nodes.u, steps)
        eta = origin.eta_given(first.found.mean)
        weight = np.nan_to_num(first.found.resp * origin.components.curvature(origin.params, eta))
        grams = origin.grams(weight)
        variance = variance_of(origin.information(grams))
        reach = np.einsum("jab,bj->aj", variance[origin.clusters.of_row], origin.loading)
        return cls(
            nodes=nodes,
            steps=steps,
            random=random or any(step.random for _, step in steps),
            origin=origin,
            first=first,
            sensitivity=reach[:, None] * origin.scale[:, None] * origin.clusters.powered(weight),
            grams=grams,
        )

    def holds(self, integrand: Integrand) -> bool:
        """Return whether the nodes still serve at the parameters of `integrand`.

        They do while each cluster's posterior precision is near what they were placed for.
        """
        origin = self.origin
        grams = self.grams
        identity = np.eye(len(integrand.z))
        if power := origin.components.repeated.distribution.spread_power:
            change = (integrand.params.shape - origin.params.shape)[:, 0, None, None, None]
            grams = grams * np.exp(-power * change)
        then = variance_of(origin.information(self.grams))
        ratio = then @ (identity + integrand.information(grams).sum(axis=0))
        if not np.isfinite(ratio).all():
            return False
        return bool(np.abs(np.log(np.abs(np.linalg.eigvals(ratio)))).max() < np.log(_STALE))

    def count_distribution(self, integrand: Integrand, rng: np.random.Generator) -> Array:
        """Return the posterior probability that a cluster has t rows of each label, for t = 0 to n.

        It is averaged over the nodes by their shares at the origin. The clusters lie side by side,
        so the result is components x (rows + clusters).
        """
        clusters = integrand.clusters
        kept = self.first.shares > _NEGLIGIBLE
        owners = self.nodes.owners[kept]
        u = self.nodes.u[:, kept]
        shares = self.first.shares[kept]
        shares = shares / np.bincount(owners, shares)[owners]
        mass = np.zeros((len(integrand.scale), clusters.bounds[-1] + len(clusters.sizes)))
        for part in integrand.parts(owners):
            logh = integrand.at(part, u)[1]
            found = intervals.count_distribution(logh, integrand.log_alpha, part.clusters, rng)
            # A cluster of n rows has n + 1 counts.
            bounds = part.clusters.bounds + np.arange(len(part.clusters.bounds))
            first = part.first_rows + owners[part.nodes]
            _fold(np.ascontiguousarray(found), shares[part.nodes], first, bounds, mass)
        return mass

    def __call__(self, integrand: Integrand) -> Integrated:
        """Return the E-step at the parameters of `integrand`, integrated over the effects.

        Each cluster's nodes are first shifted as its mode is, to first order.
        """
        clusters = integrand.clusters
        nodes = self.nodes
        centre = self.first.found.mean
        eta = integrand.eta_given(centre)
        moved = clusters.sum((self.sensitivity * (eta - self.origin.eta_given(centre))).sum(axis=1))
        summed = _integrate(integrand, nodes, nodes.u - moved[:, nodes.owners], self.steps)
        # The score of the nodes' own movement, which is 0 but for the error of the rule.
        in_eta = -(self.sensitivity * summed.mean_gradient[:, None, clusters.of_row]).sum(axis=0)
        in_effects = clusters.sum(integrand.scale @ in_eta * integrand.z)
        in_scale = clusters.sum(in_eta * (eta - integrand.eta))
        summed.found.row_derivatives[0] += in_eta
        summed.found.group_score[...] += integrand.group_score(
            in_scale, in_effects[:, None] * centre
        )
        return summed.found
