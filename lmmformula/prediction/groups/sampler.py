"""Each group's weights and random effects, given its rows of the fit and a draw of the parameters.

Short Markov chains carry the rows' labels from one draw of the parameters to the next. Each begins
at a draw from the posterior that the fit keeps, so that between them they hold its modes in the
right shares. Many run side by side, each on a copy of the rows.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from lmmformula._arrays import Array
from lmmformula._random import draw_category
from lmmformula._runner import checkpoint
from lmmformula.design.response import Response
from lmmformula.families.mass import NEVER
from lmmformula.likelihood.mixing.common import Clusters, softmax
from lmmformula.likelihood.random_effects.posteriors import Atoms, EffectsPosterior, draw_within
from lmmformula.prediction.assembly import side_by_side
from lmmformula.prediction.groups.effects_given_labels import GivenLabels
from lmmformula.prediction.groups.joint import Draws, States
from lmmformula.prediction.groups.powered_sampler import PoweredGroups
from lmmformula.prediction.predictive import Predictive
from lmmformula.prediction.rows import Rows

LENGTH = 25  # draws from one chain
_BURN = 4  # steps before them
_ROUNDS = 3  # of effects and labels in turn, at each step
_CELLS = 200_000  # components x rows, over the chains that run side by side


@dataclass(frozen=True, kw_only=True)
class Groups:
    """Some groups whose weights and random effects are to be drawn, the known ones first."""

    w: Array  # groups x terms of the mixing weights
    sizes: Array  # of the known ones
    rows: Rows  # theirs of the fit, in order, with each frequency repeated
    powers: Array | None  # of those rows, if survey weights vary within groups
    estimates: Draws  # just the one
    posterior: EffectsPosterior  # of the known ones, at the estimates
    entries: Array | None = None  # groups x parts: theirs among the draws' shared effects, if any

    def draw(self, draws: Draws, rng: np.random.Generator) -> States:
        """Draw each group's mixing weights and random effects once for each draw of the parameters.

        Known groups are drawn from their posterior given their rows of the fit, and new ones from
        the prior.
        """
        count = len(draws)
        k = draws.n_components
        n_known = len(self.sizes)
        counts = np.zeros((count, k, len(self.w)))
        u = rng.standard_normal((count, draws.n_effects, len(self.w)))
        shift = draws.shifts(self.entries, len(self.w), rng)
        draws = replace(draws, shared=None)  # which the chains would copy at every step
        if not len(self.w):
            return States(pi=counts, u=u, shift=shift)
        powered = self._powered
        if powered is None and n_known and (draws.n_effects or k > 1):
            span = LENGTH * max(_CELLS // (k * len(self.rows)), 1)
            for first in range(0, count, span):
                part = slice(first, first + span)
                known = (each[part, :, :n_known] for each in (counts, u, shift))
                self._run(draws[part], rng, *known)
        pi = draws.mixing.draw_pi(draws.log_alpha(self.w), side_by_side(counts), rng)
        states = States(pi=pi.reshape(k, count, -1).swapaxes(0, 1), u=u, shift=shift)
        if powered is not None:
            drawn = powered.draw(draws, shift[..., :n_known], rng)
            states.pi[..., :n_known] = drawn.pi
            states.u[..., :n_known] = drawn.u
        return states

    @property
    def _powered(self) -> PoweredGroups | None:
        """Return the known groups if their rows mix and have powers, and so have no labels."""
        estimates = self.estimates
        has_one_label = estimates.n_components == 1 or estimates.mixing.shares_label
        if self.powers is None or has_one_label:
            return None
        return PoweredGroups(
            w=self.w[: len(self.sizes)],
            sizes=self.sizes,
            rows=self.rows,
            powers=self.powers,
            estimates=estimates,
            posterior=self.posterior,
        )

    def _run(
        self, draws: Draws, rng: np.random.Generator, counts: Array, u: Array, shift: Array
    ) -> None:
        """Run the Markov chains of the known groups, one step for each draw of the parameters.

        It writes the counts of each group's labels into `counts`, and its standardised effects into
        `u`. The groups' shared effects are held at `shift`.
        """
        copies = -(-len(draws) // LENGTH)
        chains = _Chains(groups=self, copies=copies, rng=rng)
        labels = chains.start()
        for step in range(-_BURN * (draws.n_components > 1), -(-len(draws) // copies)):
            checkpoint()
            at = max(step, 0) * copies + np.arange(copies)
            labels, effects = chains.step(draws[at % len(draws)], labels, shift[at % len(draws)])
            used = at < len(draws)
            for out, found in ((counts, chains.counts(labels)), (u, effects)):
                by_copy = found.reshape(len(found), copies, len(self.sizes)).swapaxes(0, 1)
                out[at[used]] = by_copy[used]


class _At(NamedTuple):
    """Each chain's parameters, as they act on its copy of the rows."""

    components: Predictive  # without the effects, or any weights
    loading: Array  # columns x rows
    scale: Array  # components x rows
    log_alpha: Array  # components x clusters


@dataclass(frozen=True, kw_only=True)
class _Chains:
    """Independent Markov chains over the known groups' labels and effects, each on a copy of their
    rows.
    """

    groups: Groups
    copies: int
    rng: np.random.Generator

    @cached_property
    def clusters(self) -> Clusters:
        """Return the grouping of all the copies' rows, in which each copy of each group is one
        cluster.
        """
        sizes = np.tile(self.groups.sizes, self.copies)
        powers = None if self.groups.powers is None else np.tile(self.groups.powers, self.copies)
        return Clusters.of_sizes(sizes, np.arange(len(sizes)), powers)

    @cached_property
    def _estimates(self) -> Draws:
        """Return the estimates, repeated as one draw for each chain."""
        return self.groups.estimates[np.zeros(self.copies, int)]

    @cached_property
    def _response(self) -> Response:
        """Return the rows' responses, repeated once for each chain."""
        return self._estimates.response(self.groups.rows)

    @cached_property
    def _working(self) -> Array:
        """Return each row's response on the scale of the linear predictor, for each chain."""
        return self._estimates.kinds[-1].distribution.working(self._response)

    def _at(self, draws: Draws) -> _At:
        """Evaluate these draws, one for each chain, on the chains' rows: components, loadings and
        log alpha.
        """
        rows = self.groups.rows
        n_known = len(self.groups.sizes)
        return _At(
            components=Predictive(
                pi=np.ones((1, 1)), batches=draws.batches(rows), response=self._response
            ),
            loading=side_by_side(draws.loading(rows)),
            scale=np.repeat(draws.scale.T, len(rows) * bool(draws.n_effects), axis=1),
            log_alpha=draws.log_alpha(self.groups.w[:n_known]),
        )

    def _logh(self, at: _At, u: Array) -> Array:
        """Return the log density of each row's response under each component, given the effects
        `u`: components x rows.
        """
        predictive = at.components
        if len(u):
            shift = (at.loading * np.repeat(u, self.clusters.sizes, axis=1)).sum(axis=0)
            predictive = predictive.shifted(at.scale * shift)
        return np.fmax(predictive.log_densities(), NEVER)

    def counts(self, labels: Array) -> Array:
        """Return how many of each cluster's rows have each label: components x clusters."""
        m = len(self.clusters.sizes)
        k = self._estimates.n_components
        cells = labels.astype(int) * m + self.clusters.of_row
        return np.bincount(cells, minlength=k * m).reshape(k, m).astype(float)

    def start(self) -> Array:
        """Return a starting label for each row, drawn from about its posterior at the estimates."""
        posterior = self.groups.posterior
        rng = self.rng
        k = self._estimates.n_components
        cell = draw_within(posterior.mass.T.ravel(), k * posterior.bounds, self.copies, rng)
        atom, component = np.divmod(cell, k)
        if isinstance(posterior, Atoms):
            b = posterior.b[component % len(posterior.b), :, atom].T
        else:
            b = posterior.b[None, atom]
        at = self._at(self._estimates)
        logh = self._logh(at, np.linalg.pinv(self._estimates.root[0]) @ b if len(b) else b)
        odds = logh + np.log(posterior.mass[:, atom] + 1e-300)[:, self.clusters.of_row]
        labels = draw_category(softmax(odds)[0], rng)
        return self._estimates.mixing.relabel(labels, logh, at.log_alpha, self.clusters, rng)

    def _any_row(self) -> Array:
        """Return the position of one row picked at random from each cluster."""
        return self.clusters.bounds[:-1] + self.rng.integers(self.clusters.sizes)

    def _one_side(self, at: _At) -> Array:
        """Return a mask of each cluster's rows that lie on one side of a random line.

        The choice ignores the labels, so a proposal that moves these rows is symmetric.
        """
        clusters = self.clusters
        batch = at.components.batches[-1]
        tilt = self.rng.standard_normal((len(at.loading), len(clusters.sizes)))[:, clusters.of_row]
        gap = self._working - batch.eta.mean(axis=0) - at.scale[-1] * (at.loading * tilt).sum(0)
        gap *= self.rng.choice([-1.0, 1.0], len(clusters.sizes))[clusters.of_row]
        return gap <= gap[self._any_row()][clusters.of_row]

    def _exchanged(self, labels: Array) -> Array:
        """Propose new labels: in each cluster, two components are exchanged, or all move up or down
        by one.

        The effects can then take the cluster to another mode. The way back is as likely, also if
        only `_one_side` moves, which splits a cluster between components or joins it in one.
        """
        clusters = self.clusters
        rng = self.rng
        k = self._estimates.n_components
        first = int(self._estimates.kinds[0].is_mass)
        one = labels[self._any_row()].astype(int)
        other = (one + rng.integers(1, k, len(one))) % k
        turn = rng.integers(-1, 5, len(one))
        old = np.arange(k)[:, None]
        swapped = np.where(old == one, other, np.where(old == other, one, old))
        moved = np.where(old < first, old, first + (old - first + turn) % (k - first))
        return np.where(np.abs(turn) == 1, moved, swapped)[labels, clusters.of_row]

    def _given(self, at: _At, labels: Array) -> GivenLabels:
        """Return the posterior of each cluster's random effects given these labels of its rows."""
        mixing = self._estimates.mixing
        return GivenLabels(
            parts=list(at.components.labelled(labels)),
            loading=at.loading * at.scale[labels, np.arange(len(labels))],
            clusters=self.clusters,
            log_prior=mixing.log_labeling(at.log_alpha, self.counts(labels)),
        )

    def step(self, draws: Draws, labels: Array, shift: Array) -> tuple[Array, Array]:
        """Make one Markov transition from these labels under these parameters; return the new
        labels and effects. `shift` has each chain's shared effects, as in `States`.
        """
        at = self._at(draws)
        clusters = self.clusters
        if shift.size:
            by_cell = np.tile(np.repeat(shift.ravel(), clusters.sizes), (draws.n_components, 1))
            at = at._replace(components=at.components.shifted(by_cell))
        rng = self.rng
        if not draws.n_effects:
            u = np.empty((0, len(clusters.sizes)))
            return draws.mixing.relabel(labels, self._logh(at, u), at.log_alpha, clusters, rng), u
        given = self._given(at, labels)
        u = given.propose(rng)
        for turn in range(_ROUNDS):
            if turn and draws.n_components > 1:
                given = self._given(at, labels)
            u, weight, _ = given.metropolis(u, given.log_weight(u), rng)
            if draws.n_components == 1:
                continue
            for moving in (True,) if draws.mixing.shares_label else (True, self._one_side(at)):
                other = np.where(moving, self._exchanged(labels), labels)
                u, weight, is_taken = self._given(at, other).metropolis(u, weight, rng)
                labels = np.where(is_taken[clusters.of_row], other, labels)
            labels = draws.mixing.relabel(labels, self._logh(at, u), at.log_alpha, clusters, rng)
        return labels, u
