"""The E-step with the intercept integrated out by quadrature, and the error of that."""

from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from functools import partial

import numpy as np

from lmmformula._arrays import Array, kernel
from lmmformula._runner import checkpoint
from lmmformula.likelihood.mixing.base import EStep
from lmmformula.likelihood.mixing.common import Posterior
from lmmformula.likelihood.mixing.plan import CLIMBING, MEASURING, Effort
from lmmformula.likelihood.parameters import Params
from lmmformula.likelihood.random_effects.integrand import IMPOSSIBLE, Integrand, Integrated, Part
from lmmformula.likelihood.random_effects.nodes import Nodes, place
from lmmformula.likelihood.random_effects.posteriors import OnLattice

Inner = Callable[[Array, Array], Posterior]  # a mixing's E-step for one part

_STORED_STATES = 30_000_000  # of thinned lattices, over all the nodes
_TAILS = 6.0  # further into them when measuring: their loss has one sign, and is not in the error
_HEAVY = 0.03  # the share of its cluster above which a node gets more effort
_HEAVY_SAVING, _LIGHT_SAVING = 3, 16  # a node gets so many times less than a whole cluster would
_STALE = 1.7  # a change by this factor in a peak's precision calls for new nodes
_ENOUGH = (0.08, 0.25)  # errors of the log-likelihood that suffice after each round of measuring
_EXACTLY_ENOUGH = 1e-3  # instead, where the only error is the quadrature's


@kernel
def fold(values: Array, weights: Array, first: Array, bounds: Array, out: Array) -> None:
    """Add each node's copy of the rows, weighted, to the rows themselves."""
    for k in range(len(values)):
        for q in range(len(weights)):
            source, target = values[k, bounds[q] : bounds[q + 1]], out[k, first[q] :]
            for j in range(len(source) if weights[q] > 0 else 0):
                target[j] += weights[q] * source[j]


def _lighter(effort: Effort, factor: int) -> Effort:
    return effort._replace(
        exact=min(effort.exact, 8000 / factor),
        nodes=effort.nodes // (2 * factor),
        tolerance=effort.tolerance * factor,
        states=max(effort.states // factor, 8),
        draws=max(effort.draws // (64 * factor), 1) * 64,
        keep=max(effort.keep // factor, 32),
    )


def _parts(integrand: Integrand, nodes: Nodes, effort: Effort) -> Iterator[tuple[Part, Effort]]:
    """Several nodes share a cluster's weight, and their errors average out. Most have little."""
    rows = integrand.clusters.sizes[nodes.owners].sum()
    for is_heavy, factor in ((True, _HEAVY_SAVING), (False, _LIGHT_SAVING)):
        which = np.flatnonzero((nodes.shares > _HEAVY) == is_heavy)
        each = _lighter(effort, factor)
        each = each._replace(states=min(each.states, max(_STORED_STATES // rows, 8)))
        for part in integrand.parts(nodes.owners[which]) if len(which) else ():
            yield part._replace(nodes=which[part.nodes]), each


def _integrate(
    integrand: Integrand, nodes: Nodes, b: Array, steps: Iterable[tuple[Part, Inner]]
) -> tuple[Integrated, Array, Array]:
    """The E-step, each node's share, and each cluster's mean slope of the log integrand in b."""
    clusters, params, scale = integrand.clusters, integrand.params, integrand.scale
    values, top = -0.5 * b**2, np.full(len(nodes.spacing), IMPOSSIBLE)
    score, counts, pull = np.empty((3, len(scale), len(b)))
    sums = np.zeros((2 + params.shape.shape[-1], *integrand.eta.shape))  # resp, then the slopes
    for part, inner in steps:
        checkpoint()
        eta, logh = integrand.at(part, b)
        found = inner(logh, integrand.log_alpha)
        here, owners = part.nodes, nodes.owners[part.nodes]
        slopes = part.components.slopes(params, found.resp, eta)
        values[here] = np.fmax(values[here] + found.loglike, IMPOSSIBLE)
        score[:, here], counts[:, here] = found.score, part.clusters.sum(found.resp)
        pull[:, here] = part.clusters.sum(slopes[0])
        # The sums are in units of each cluster's highest node so far.
        rows = slice(clusters.bounds[owners[0]], clusters.bounds[owners[-1] + 1])
        before = top[clusters.of_row[rows]]
        np.maximum.at(top, owners, values[here])
        sums[..., rows] *= np.exp(before - top[clusters.of_row[rows]])
        weights = np.exp(values[here] - top[owners])
        for terms, total in zip([found.resp, *slopes], sums, strict=True):
            fold(np.ascontiguousarray(terms), weights, part.first_rows, part.clusters.bounds, total)
    shares, loglike = nodes.normalise(values)
    sums *= np.maximum.reduceat(shares, nodes.bounds[:-1])[clusters.of_row]

    def mean(by_node: Array) -> Array:
        return nodes.sum(np.where(shares > 0, shares * by_node, 0.0))

    log_alpha = integrand.log_alpha[:, clusters.pattern[nodes.owners]]
    mass = np.where(shares > 0, shares * integrand.mixing.posterior_pi(log_alpha, counts), 0.0)
    integrated = Integrated(
        loglike=np.where(top > IMPOSSIBLE, loglike, -np.inf),
        resp=sums[0],
        score=mean(score),
        slopes=list(sums[1:]),
        group_score=scale[:, None] * mean(pull * b),
        intercepts=OnLattice(
            scale=scale, bounds=nodes.bounds, spacing=nodes.spacing, b=b, mass=mass
        ),
    )
    return integrated, shares, mean(scale @ pull - b)


@dataclass(frozen=True, kw_only=True)
class Integral:
    """The E-step for parameters near those at which its nodes were placed.

    A small change in a coefficient can move a narrow posterior by many times its width. So each
    cluster's nodes move with the parameters, as its mode does to first order.
    """

    nodes: Nodes
    steps: list[tuple[Part, EStep]]
    origin: Integrand
    centre: Array  # clusters: the posterior mean of b at the origin
    lever: Array  # components x rows: how far b falls as each linear predictor rises
    level: Array  # clusters: the sum of `lever` times the linear predictors, at the origin
    information: Array  # components x clusters: the rows' curvatures, summed

    @classmethod
    def of(cls, origin: Integrand, effort: Effort, rng: np.random.Generator) -> "Integral":
        nodes, steps = place(origin, effort.integral)[0], list[tuple[Part, EStep]]()
        clusters = origin.clusters
        for part, each in _parts(origin, nodes, effort):
            logh = origin.at(part, nodes.b)[1]
            steps.append(
                (part, origin.mixing.e_step(logh, origin.log_alpha, part.clusters, each, rng))
            )
        found = _integrate(origin, nodes, nodes.b, steps)[0]
        centre = found.intercepts.mean
        eta = origin.eta_given(centre)
        weight = np.nan_to_num(found.resp * origin.components.curvature(origin.params, eta))
        information = clusters.sum(weight)
        lever = (
            origin.scale[:, None] * weight / (1 + origin.scale**2 @ information)[clusters.of_row]
        )
        return cls(
            nodes=nodes,
            steps=steps,
            origin=origin,
            centre=centre,
            lever=lever,
            level=clusters.sum((lever * eta).sum(axis=0)),
            information=information,
        )

    @property
    def random(self) -> bool:
        return any(step.random for _, step in self.steps)

    def holds(self, params: Params) -> bool:
        """Whether the peaks are still about as wide as those that the nodes were placed for."""
        before = self.origin.params
        change = 2 * (params.group - before.group)[:, 0]
        if power := self.origin.components.repeated.distribution.spread_power:
            change -= power * (params.shape - before.shape)[:, 0]
        then = self.origin.scale**2
        ratio = (1 + then * np.exp(change) @ self.information) / (1 + then @ self.information)
        return bool(np.abs(np.log(ratio)).max() < np.log(_STALE))

    def __call__(self, integrand: Integrand) -> Integrated:
        clusters, nodes = integrand.clusters, self.nodes
        moved = (
            clusters.sum((self.lever * integrand.eta_given(self.centre)).sum(axis=0)) - self.level
        )
        found, _, drift = _integrate(integrand, nodes, nodes.b - moved[nodes.owners], self.steps)
        # The score of the nodes' own movement, which is 0 but for the error of the rule.
        in_eta = self.lever * -drift[clusters.of_row]
        found.slopes[0] += in_eta
        in_scale = integrand.scale[:, None] * self.centre * clusters.sum(in_eta)
        return found._replace(group_score=found.group_score + in_scale)


def _once(
    integrand: Integrand,
    part: Part,
    effort: Effort,
    rng: np.random.Generator,
    logh: Array,
    log_alpha: Array,
) -> Posterior:
    mixing = integrand.mixing
    if mixing.is_exact(len(logh), part.clusters, effort):
        return mixing.measure(logh, log_alpha, part.clusters, rng)[0]
    return mixing.e_step(logh, log_alpha, part.clusters, effort, rng)(logh, log_alpha)


def measure(
    integrand: Integrand, rng: np.random.Generator, roughly: bool = False
) -> tuple[Integrated, float]:
    """The E-step to report, and the error of its total log-likelihood.

    It is the mean of two rules whose nodes lie between each other's. Half their difference bounds
    the error of the quadrature, and estimates that of any Monte Carlo within the nodes.
    """
    effort = CLIMBING if roughly else MEASURING
    everyone = np.ones(len(integrand.clusters.sizes), bool)

    def by(nodes: Nodes, effort: Effort) -> tuple[Integrated, Array]:
        parts = _parts(integrand, nodes, effort)
        steps = ((part, partial(_once, integrand, part, each, rng)) for part, each in parts)
        found, shares, _ = _integrate(integrand, nodes, nodes.b, steps)
        return found, nodes.disagreement(shares, 2) ** 2

    deeper = 0.0 if roughly else _TAILS
    nodes, estimate = place(integrand, effort.integral, deeper)
    nodes = nodes.halved(everyone)
    found, variance = by(nodes, effort)
    # Where the quick estimate was much too high, it may have hidden another mode.
    excess = np.nan_to_num(estimate - found.loglike, posinf=0.0)
    if (excess > 1 + integrand.mixing.screen_error(len(found.resp), integrand.clusters)).any():
        nodes = place(integrand, effort.integral, deeper + np.maximum(excess, 0.0))[0]
        nodes = nodes.halved(everyone)
        found, variance = by(nodes, effort)
    is_exact = integrand.mixing.is_exact(
        len(found.resp), integrand.clusters, _lighter(effort, _LIGHT_SAVING)
    )
    for enough in () if roughly else _ENOUGH:
        if not variance.sum() > (_EXACTLY_ENOUGH if is_exact else enough) ** 2:
            break
        nodes = nodes.halved(variance > variance.mean() / 2)
        effort = effort._replace(
            states=2 * effort.states, keep=2 * effort.keep, draws=2 * effort.draws
        )
        found, variance = by(nodes, effort)
    return found, float(np.sqrt(variance.sum()))
