"""Each group's mixing weights and effects, where its rows' densities are raised to powers.

A mixture density to a power has no labels to draw, so these chains move pi and u themselves. Each
draw of the parameters gets its own chain. It begins at a draw from the posterior that the fit
keeps, which holds the modes in their right shares, and then takes a few steps under that draw.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from lmmformula._arrays import Array
from lmmformula._runner import checkpoint
from lmmformula.families.distribution import Batch
from lmmformula.families.mass import NEVER
from lmmformula.likelihood.mixing.common import Clusters, softmax
from lmmformula.likelihood.mixing.powered import slices
from lmmformula.likelihood.mixing.powered.steps import kernel_inputs
from lmmformula.likelihood.random_effects.modes import newton_step
from lmmformula.likelihood.random_effects.posteriors import Atoms, EffectsPosterior, draw_within
from lmmformula.prediction.assembly import side_by_side
from lmmformula.prediction.groups.joint import Draws, States
from lmmformula.prediction.rows import Rows

_SWEEPS = 3  # of pi, that take it from its posterior mean to a draw
_ROUNDS = 3  # of u and pi in turn, under the drawn parameters
_CELLS = 200_000  # components x rows, over the chains that run side by side


class _Densities(NamedTuple):
    """Each component's log density, its derivative in eta, and its curvature: components x rows."""

    logh: Array
    score: Array
    curvature: Array


class _Expansion(NamedTuple):
    """The log posterior at one state of each chain, and a Newton step in u from there."""

    value: Array  # chains
    centre: Array  # columns x chains: where the step ends
    factor: Array  # chains x columns x columns: the Cholesky factor of the precision

    def log_proposal(self, u: Array) -> Array:
        """Return the log density at u of the normal that the step proposes, up to a constant."""
        distance = (np.einsum("iab,ai->bi", self.factor, u - self.centre) ** 2).sum(axis=0)
        return np.log(np.diagonal(self.factor, axis1=1, axis2=2)).sum(axis=1) - distance / 2


@dataclass(frozen=True, kw_only=True)
class _Target:
    """The posterior of some groups under each of some `draws`, with a copy of the rows for each.

    A chain is one group under one draw. log pi is components x chains, and u columns x chains.
    """

    draws: Draws
    rows: Rows
    w: Array  # groups x terms of the mixing weights
    clusters: Clusters  # the chains
    shared: Array | float = 0.0  # what related groups share, added to each copy of each row

    @cached_property
    def _batches(self) -> tuple[Batch, ...]:
        """Return the components at each copy of the rows, without the effects."""
        return self.draws.batches(self.rows)

    @cached_property
    def _loading(self) -> Array:
        """Return what each entry of u adds to a row before its multiplier: columns x rows."""
        return side_by_side(self.draws.loading(self.rows))

    @cached_property
    def _scale(self) -> Array:
        """Return the effects' multipliers, as components x rows."""
        return np.repeat(self.draws.scale.T, len(self.rows), axis=1)

    @cached_property
    def _log_alpha(self) -> Array:
        """Return log alpha, as components x chains."""
        return self.draws.log_alpha(self.w)

    def densities(self, u: Array, derivatives: bool = True) -> _Densities:
        """Return the components' densities given u. Without `derivatives`, those are 0."""
        shift = self._scale * (self._loading * np.repeat(u, self.clusters.sizes, axis=1)).sum(0)
        shift += self.shared
        response = self.draws.response(self.rows)
        found = _Densities(*np.zeros((3, *shift.shape)))
        first = 0
        for distribution, eta, shape in self._batches:
            own = slice(first, first + len(eta))
            first = own.stop
            where = response, eta + shift[own], shape
            found.logh[own] = np.fmax(distribution.logpdf(*where), NEVER)
            if derivatives:
                found.score[own] = distribution.score(*where)[0]
                found.curvature[own] = distribution.curvature(*where)
        for part in found[1:] if derivatives else ():
            part[~np.isfinite(part)] = 0.0
        return found

    def next_pi(self, log_pi: Array, logh: Array, sweeps: int, rng: np.random.Generator) -> Array:
        """Return log pi after so many `sweeps` of slice sampling, given the log densities."""
        h, _, alpha = kernel_inputs(logh, self._log_alpha)
        return slices.sweeps(h, alpha, self.clusters, log_pi, sweeps, rng)[-1]

    def _expand(self, log_pi: Array, u: Array, at_u: _Densities) -> _Expansion:
        """Return the log posterior of (pi, u) and a step of Fisher scoring in u, given `at_u`."""
        clusters = self.clusters
        resp, level = softmax(at_u.logh + np.repeat(log_pi, clusters.sizes, axis=1), True)
        prior = (kernel_inputs(log_pi, self._log_alpha)[2] * log_pi).sum(axis=0)
        resp *= self._scale
        gradient = clusters.count(self._loading * (resp * at_u.score).sum(axis=0)) - u
        weighted = self._loading * (resp * self._scale * at_u.curvature).sum(axis=0)
        information = np.array([clusters.count(weighted * z) for z in self._loading]).T
        step, precision = newton_step(np.nan_to_num(gradient), np.nan_to_num(information, posinf=0))
        value = clusters.count(level) + prior - (u**2).sum(axis=0) / 2
        return _Expansion(value, u + step, np.linalg.cholesky(precision))

    def near_mode(self, log_pi: Array) -> Array:
        """Return u after a few steps of Fisher scoring from 0, given log pi."""
        u = np.zeros((self.draws.n_effects, len(self.clusters.sizes)))
        for _ in range(_ROUNDS):
            u = self._expand(log_pi, u, self.densities(u)).centre
        return u

    def next_u(
        self, log_pi: Array, tried_pi: Array, u: Array, at_u: _Densities, rng: np.random.Generator
    ) -> tuple[Array, Array, _Densities]:
        """Return log pi, u and the densities there, after one Metropolis-Hastings move.

        It proposes `tried_pi`, which is `log_pi` or a random permutation of it, together with a
        normal u about a Newton step under that (Gamerman, 1997). `at_u` holds the densities now.
        """
        here = self._expand(log_pi, u, at_u)
        forth = here if tried_pi is log_pi else self._expand(tried_pi, u, at_u)
        noise = rng.standard_normal((*u.T.shape, 1))
        tried = forth.centre + np.linalg.solve(forth.factor.swapaxes(1, 2), noise)[..., 0].T
        at_tried = self.densities(tried)
        there = self._expand(tried_pi, tried, at_tried)
        back = there if tried_pi is log_pi else self._expand(log_pi, tried, at_tried)
        odds = there.value - here.value + back.log_proposal(u) - forth.log_proposal(tried)
        is_taken = odds > -rng.standard_exponential(len(odds))
        by_row = is_taken[self.clusters.of_row]
        at_u = _Densities(*(np.where(by_row, *pair) for pair in zip(at_tried, at_u, strict=True)))
        return np.where(is_taken, tried_pi, log_pi), np.where(is_taken, tried, u), at_u


def _exchanged(log_pi: Array, rng: np.random.Generator) -> Array:
    """Return log pi with two random components' weights exchanged in each chain."""
    k, count = log_pi.shape
    chains = np.arange(count)
    one = rng.integers(k, size=count)
    other = (one + rng.integers(1, k, count)) % k
    out = log_pi.copy()
    out[one, chains] = log_pi[other, chains]
    out[other, chains] = log_pi[one, chains]
    return out


@dataclass(frozen=True, kw_only=True)
class PoweredGroups:
    """Some known groups of a latent mixture, whose rows have powers."""

    w: Array  # groups x terms of the mixing weights
    sizes: Array
    rows: Rows  # theirs of the fit, in order
    powers: Array  # of those rows
    estimates: Draws  # just the one
    posterior: EffectsPosterior  # at the estimates

    def draw(self, draws: Draws, shift: Array, rng: np.random.Generator) -> States:
        """Return one draw of every group's pi and u under each of the `draws` of the parameters.

        Any effects that the groups share are held at `shift`, which is as in `States`.
        """
        span = max(_CELLS // (draws.n_components * len(self.rows)), 1)
        spans = (slice(at, at + span) for at in range(0, len(draws), span))
        parts = [self._run(draws[own], shift[own], rng) for own in spans]
        return States.joined(parts, axis=0)

    def _start(self, copies: int, rng: np.random.Generator) -> tuple[Array, Array]:
        """Return so many `copies` of draws of u at the estimates, and log E[pi] given each."""
        posterior = self.posterior
        mass = np.nan_to_num(posterior.mass) + 1e-300
        k = len(mass)
        atom, label = np.divmod(draw_within(mass.T.ravel(), k * posterior.bounds, copies, rng), k)
        if isinstance(posterior, Atoms):
            own = label % len(posterior.b)  # at alpha's lower limit, each label has its own effects
            values, vectors = np.linalg.eigh(posterior.variance[own, :, :, atom])
            noise = np.sqrt(values.clip(0.0)) * rng.standard_normal(values.shape)
            b = (posterior.b[own, :, atom] + (vectors @ noise[..., None])[..., 0]).T
        else:
            b = posterior.b[None, atom]
        u = np.linalg.pinv(self.estimates.root[0]) @ b if len(b) else b
        return np.log(mass / mass.sum(axis=0))[:, atom], u

    def _run(self, draws: Draws, shift: Array, rng: np.random.Generator) -> States:
        """Return the end of one chain for each group under each of these `draws` and `shift`."""
        checkpoint()
        copies = len(draws)
        sizes = np.tile(self.sizes, copies)
        clusters = Clusters.of_sizes(sizes, np.arange(len(sizes)), np.tile(self.powers, copies))
        shared = np.repeat(shift.ravel(), sizes) if shift.size else 0.0
        target = _Target(draws=draws, rows=self.rows, w=self.w, clusters=clusters, shared=shared)
        log_pi, u = self._start(copies, rng)
        if draws.n_effects:
            estimates = self.estimates[np.zeros(copies, int)]
            fitted = _Target(draws=estimates, rows=self.rows, w=self.w, clusters=clusters)
            log_pi = fitted.next_pi(log_pi, fitted.densities(u, False).logh, _SWEEPS, rng)
            if shift.size:  # so far u has stood for the whole shift, with what the group shares
                u = target.near_mode(log_pi)
            at_u = target.densities(u)
            for turn in range(_ROUNDS):
                log_pi, u, at_u = target.next_u(log_pi, log_pi, u, at_u, rng)
                if not turn:
                    log_pi, u, at_u = target.next_u(log_pi, _exchanged(log_pi, rng), u, at_u, rng)
                log_pi = target.next_pi(log_pi, at_u.logh, 1, rng)
        else:
            log_pi = target.next_pi(log_pi, target.densities(u, False).logh, 2 * _SWEEPS, rng)
        pi, u = (
            part.reshape(len(part), copies, len(self.sizes)).swapaxes(0, 1)
            for part in (np.exp(log_pi), u)
        )
        return States(pi=pi, u=u, shift=shift)
