"""The integral over nodes that is reported, refined until its error is small; and its posterior."""

from dataclasses import replace

import numpy as np

from lmmformula._arrays import Array
from lmmformula.likelihood.mixing.common import bounded_alpha, softmax
from lmmformula.likelihood.mixing.plan import CLIMBING, REPORTING, Effort
from lmmformula.likelihood.random_effects import atoms, lattice
from lmmformula.likelihood.random_effects.integral import Summed, is_exact_inside, once
from lmmformula.likelihood.random_effects.integrand import Integrand, Integrated
from lmmformula.likelihood.random_effects.posteriors import LEAST_WEIGHT, OnLattice
from lmmformula.likelihood.random_effects.scatter import Proposal, in_runs

_TAILS = 6.0  # log units further into the tails, whose loss has one sign and is not in the error
_ENOUGH = (0.08, 0.25)  # errors of the log-likelihood that suffice after each round of refining
_EXACTLY_ENOUGH = 1e-3  # instead, where the only error is the quadrature's
_RUNS = 4  # each seeks the peaks anew, so that their spread shows a peak that one has missed
_BARRED = -1e20  # the log integral of a component that cannot have made some row


def _doubled(effort: Effort) -> Effort:
    """Return `effort` with twice as many sampled states and draws of the weights."""
    return effort._replace(states=2 * effort.states, keep=2 * effort.keep, draws=2 * effort.draws)


def _on_lattice(
    integrand: Integrand, rng: np.random.Generator, roughly: bool, deeper: Array | float = 0.0
) -> tuple[Integrated, float]:
    """Return the E-step integrated over a random intercept, and its log-likelihood's error.

    It is the mean of two trapezoid rules whose nodes lie between each other's. Half their
    difference bounds the error of the quadrature, and estimates that of any Monte Carlo within the
    nodes. Unless `roughly`, the nodes are refined until it is small. They reach `deeper` into the
    tails by so many log units. The intercept's posterior is attached.
    """
    effort = CLIMBING if roughly else REPORTING
    clusters = integrand.clusters
    everyone = np.ones(len(clusters.sizes), bool)
    deeper = deeper + (0.0 if roughly else _TAILS)
    nodes, estimate = lattice.place(integrand, effort.integral, deeper)
    summed = once(integrand, nodes := nodes.halved(everyone), effort, rng)
    # Where the quick estimate was much too high, it may have hidden another mode.
    excess = np.nan_to_num(estimate - summed.found.loglike, posinf=0.0)
    if (excess > 1 + integrand.mixing.screen_error(len(integrand.scale), clusters)).any():
        nodes = lattice.place(integrand, effort.integral, deeper + np.maximum(excess, 0.0))[0]
        summed = once(integrand, nodes := nodes.halved(everyone), effort, rng)
    is_exact = is_exact_inside(integrand, effort)
    variance = nodes.disagreement(summed.shares, 2) ** 2
    for enough in () if roughly else _ENOUGH:
        if not variance.sum() > (_EXACTLY_ENOUGH if is_exact else enough) ** 2:
            break
        nodes = nodes.halved(variance > variance.mean() / 2)
        effort = _doubled(effort)
        summed = once(integrand, nodes, effort, rng)
        variance = nodes.disagreement(summed.shares, 2) ** 2
    log_alpha = integrand.log_alpha[:, clusters.pattern[nodes.owners]]
    pi = integrand.mixing.posterior_pi(log_alpha, summed.counts)
    posterior = OnLattice(
        scale=integrand.scale,
        bounds=nodes.bounds,
        spacing=nodes.spacing,
        b=nodes.u[0],
        mass=np.where(summed.shares > 0, summed.shares * pi, 0.0),
    )
    return summed.found._replace(effects=posterior), float(np.sqrt(variance.sum()))


def for_each_component(
    integrand: Integrand, posterior: OnLattice, rng: np.random.Generator
) -> OnLattice:
    """Return the intercept's `posterior`, computed again on nodes that cover every component.

    The first nodes follow the whole posterior, and so may miss where the intercept would lie if an
    unlikely component were the true one.
    """
    clusters = integrand.clusters
    k = len(integrand.scale)
    if not integrand.mixing.shares_label:
        alpha = bounded_alpha(integrand.log_alpha)[:, clusters.pattern]
        least = np.where(posterior.cut_off, alpha / (alpha.sum(axis=0) + clusters.sizes), 1.0)
        found = _on_lattice(integrand, rng, True, _TAILS - np.log(least.min(axis=0)))[0].effects
        assert isinstance(found, OnLattice)
        return found
    # Under a prior that makes the components equally likely, the nodes cover them all.
    alone = [
        replace(integrand, log_alpha=_BARRED * (1 - one[:, None]) + 0 * integrand.log_alpha)
        for one in np.eye(k)
    ]
    logs = np.array([lattice.place(each, 1e-2)[1] for each in alone])
    own = replace(clusters, pattern=np.arange(len(clusters.sizes)))
    even = replace(
        integrand, clusters=own, log_alpha=np.where(logs > _BARRED / 2, -logs, -logs.max(axis=0))
    )
    found = _on_lattice(even, rng, True, _TAILS)[0].effects
    assert isinstance(found, OnLattice)
    wanted, has = (np.add.reduceat(each.mass, each.bounds[:-1], 1) for each in (posterior, found))
    ratio = np.where(logs > _BARRED / 2, np.maximum(wanted, LEAST_WEIGHT) / has, 0.0)
    return replace(found, mass=found.mass * np.repeat(ratio, np.diff(found.bounds), axis=1))


def _scattered(
    integrand: Integrand, rng: np.random.Generator, roughly: bool
) -> tuple[Integrated, float]:
    """Return the E-step integrated over random slopes, and the error of its log-likelihood.

    Unless `roughly`, points are added until the error is small. It is the spread of several
    quasi-random runs, or else the change from a smaller Gauss-Hermite rule. The effects' posterior
    is attached.
    """
    proposal = Proposal(integrand, rng)
    effort = CLIMBING if roughly else REPORTING
    runs = _RUNS if proposal.is_random else 1
    points = effort.points
    proposals = [proposal, *(Proposal(integrand, rng) for _ in range(runs - 1))]
    before = (
        0.0
        if proposal.is_random
        else once(
            integrand, proposal.nodes(min(points, proposal.most) // 3), effort, rng
        ).found.loglike
    )
    for enough in (np.inf,) if roughly else (*_ENOUGH, np.inf):
        summed = once(integrand, nodes := in_runs(proposals, points * runs), effort, rng)
        if proposal.is_random:
            by_run = summed.shares.reshape(len(nodes.bounds) - 1, runs, -1).sum(axis=2) * runs
            error = np.sqrt(by_run.var(axis=1, ddof=1).sum() / runs)
        else:
            change = summed.found.loglike - before
            before = summed.found.loglike
            error = np.hypot(change.sum(), np.linalg.norm(change))
            enough = _EXACTLY_ENOUGH
        if roughly or not error > enough or 2 * points * runs > proposal.most:
            break
        points *= 4
    return summed.found._replace(
        effects=_as_atoms(integrand, nodes.u, summed, nodes.labels)
    ), float(error)


def _as_atoms(integrand: Integrand, u: Array, summed: Summed, labels: Array | None) -> atoms.Atoms:
    """Return the posterior that `summed` puts on the nodes `u`, as a few normals for each cluster.

    If the nodes have `labels`, each component gets atoms of its own from its own nodes.
    """
    k = len(integrand.scale)
    m = len(integrand.clusters.sizes)
    if labels is None:
        bounds = np.arange(m + 1) * (u.shape[1] // m)
        return atoms.shared(
            integrand,
            np.arange(m),
            [atoms.merge(integrand, bounds, summed.shares, summed.counts, u)],
        )
    given = softmax(summed.values.reshape(m * k, -1).T)[0].T.reshape(m, k, -1)
    merged = []
    for own in range(k):
        bounds = np.arange(m + 1) * given.shape[2]
        nodes = labels == own
        merged.append(
            atoms.merge(
                integrand, bounds, given[:, own].ravel(), summed.counts[:0, nodes], u[:, nodes]
            )
        )
    return atoms.by_component(integrand, merged, summed.shares.reshape(m, k, -1).sum(axis=2).T)


def evaluate(
    integrand: Integrand, rng: np.random.Generator, roughly: bool = False
) -> tuple[Integrated, float]:
    """Return the accurate E-step, integrated over the effects, and its log-likelihood's error.

    An intercept is integrated on a lattice, and slopes on scattered points. `roughly` asks for less
    effort.
    """
    return (_scattered if integrand.effects.has_factor else _on_lattice)(integrand, rng, roughly)
