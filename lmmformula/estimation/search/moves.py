"""New starts: at random, or made from fits already found. Each move makes many at once.

A start is components x parameters, as in `coordinates`. Components of the repeated kind are added
and dropped. Where the model lists its regressions, each stays in its place, and they trade roles
instead.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.optimize import linear_sum_assignment

from lmmformula._arrays import Array
from lmmformula.estimation.search.chains import Fits
from lmmformula.estimation.search.coordinates import Coordinates
from lmmformula.estimation.search.settings import SETTINGS

_SWAPPED = 0.5  # the share of the trades between listed regressions that are swaps


def distances(coordinates: Coordinates, first: Fits, second: Fits) -> Array:
    """About the divergence, for one row, of each component of `second` from each of `first`.

    The fits' leading axes broadcast, and two axes of components follow.
    """
    p = coordinates.n_coef
    a, b = first.theta[..., :p], second.theta[..., :p]
    apart = (
        (a * a).sum(-1)[..., :, None] + (b * b).sum(-1)[..., None, :] - 2 * a @ b.swapaxes(-1, -2)
    )
    ratio = first.widths[..., :, None] / second.widths[..., None, :]
    return 0.5 * apart * ratio / first.widths[..., :, None] ** 2 + np.log(ratio) ** 2


@dataclass(frozen=True, kw_only=True)
class Moves:
    coordinates: Coordinates
    rng: np.random.Generator

    @cached_property
    def _fixed(self) -> int:
        """How many components come before the repeated ones."""
        return len(self.coordinates.problem.components.kinds) - 1

    @cached_property
    def _listed(self) -> range:
        """The places of the regressions, if they are of several kinds."""
        components = self.coordinates.problem.components
        if len(components.regressions) == 1:
            return range(0)
        return range(components.n_masses, len(components.kinds))

    @cached_property
    def _level(self) -> Array:
        return self.coordinates.problem.level_or_zero

    def _any(self, fits: Fits) -> Array:
        return self.rng.integers(self._fixed, fits.rows.shape[1], size=len(fits.rows))

    def _by(self, odds: Array) -> Array:
        """One repeated component of each fit, with these odds."""
        race = odds[:, self._fixed :] / self.rng.standard_exponential(odds[:, self._fixed :].shape)
        return self._fixed + race.argmax(axis=1)

    def _log_uniform(self, low: float, high: float, n: int) -> Array:
        return np.exp(self.rng.uniform(np.log(low), np.log(high), n))

    def _rows_to_fit(self, n: int, count: int) -> tuple[Array, Array]:
        """For each of n components, `count` rows, and how many of them to use.

        They come from one to three clusters, or else from anywhere. A narrow component inside a
        wide one is found only from the fewest rows that fix a regression, all belonging to it.
        """
        coordinates, rng, problem = self.coordinates, self.rng, self.coordinates.problem
        clusters, fewest = problem.clusters, max(coordinates.n_own, 1)
        by_misfit = np.searchsorted(coordinates.misfit, rng.random((n, count)))
        at_random = rng.integers(problem.n_rows, size=(n, count))
        anywhere = np.where(rng.random((n, 1)) < 0.5, at_random, by_misfit)
        # Large clusters matter most, but small ones are the likelier to need a component.
        any_cluster = rng.integers(len(clusters.sizes), size=(n, count))
        cluster = np.where(rng.random((n, count)) < 0.5, any_cluster, clusters.of_row[anywhere])
        cluster = np.take_along_axis(cluster, np.arange(count) % rng.integers(1, 4, (n, 1)), axis=1)
        within = clusters.bounds[cluster] + rng.integers(clusters.sizes[cluster])
        share = 1.0 if problem.mixing.rows_independent else SETTINGS.from_rows
        is_loose = rng.random(n) < share * (not problem.mixing.shares_label)
        few = np.where(rng.random(n) < 0.5, fewest, rng.integers(1, count, n))
        return np.where(is_loose[:, None], anywhere, within), np.where(is_loose, few, count)

    def _placed(self, donors: Array, place: int = -1) -> Array:
        """Each of `donors`, components of the kind in that place, fitted afresh to some rows."""
        coordinates, n = self.coordinates, len(donors)
        own, p = coordinates.n_own, coordinates.n_coef
        kind, count = coordinates.problem.components.kinds[place], 4 * own + 8
        rows, used = self._rows_to_fit(n, count)
        x = kind.x.T[rows]
        working = coordinates.working if place == -1 else coordinates.working_of(kind)
        residual = working[rows] - (x @ donors[:, :p, None])[..., 0]
        if coordinates.problem.effects:  # mostly, the rows' own clusters' levels are no guide
            residual -= coordinates.absorbed[rows] * np.minimum(
                self.rng.uniform(0.0, 3.0, (n, 1)), 1.0
            )
        # The level is free. The slopes stay the donor's to a random degree.
        x, level = x[..., :own] * kind.usable[rows][..., None], kind.average(kind.x[:own])
        stiffness = np.where(used == own, 1e-6, self._log_uniform(*SETTINGS.stiffness, n))
        ridge = stiffness[:, None, None] * (np.eye(own) - 0.999 * np.outer(level, level))
        weighted = x.swapaxes(1, 2) * ((np.arange(count) < used[:, None]) / used[:, None])[:, None]
        change = np.linalg.solve(weighted @ x + ridge, weighted @ residual[..., None])
        placed = donors.copy()
        placed[:, :own] += change[..., 0]
        if power := kind.distribution.spread_power:
            narrow, usual = self._log_uniform(0.02, 1.0, n), self._log_uniform(0.5, 1.2, n)
            placed[:, p] += 2 * np.log(np.where(used == own, narrow, usual)) / power
        return placed

    def _halves(self, donors: Array, widths: Array) -> tuple[Array, Array]:
        """Each component of `donors` cut in two: by level, by slope or by spread."""
        coordinates, rng, n = self.coordinates, self.rng, len(donors)
        own, p, n_shapes = coordinates.n_own, coordinates.n_coef, coordinates.n_shapes
        way = rng.integers(4 if n_shapes else 3, size=(n, 1))
        direction = np.where(way == 0, coordinates.intercept[:own], rng.standard_normal((n, own)))
        direction /= np.linalg.norm(direction, axis=1, keepdims=True) + 1e-12
        step = np.zeros(donors.shape)
        step[:, :own] = direction * self._reach(widths)[:, None] * np.where(way == 3, 0.1, 0.5)
        step[:, p : p + min(n_shapes, 1)] = 0.5 * (way == 3)
        share = rng.uniform(0.15, 0.85, (n, 1))
        one, other = donors + 2 * (1 - share) * step, donors - 2 * share * step
        one[:, coordinates.gammas] += np.log(share) * self._level
        other[:, coordinates.gammas] += np.log1p(-share) * self._level
        return one, other

    def _reach(self, widths: Array) -> Array:
        """How far a component can move and still hold its rows."""
        is_discrete = self.coordinates.problem.components.repeated.distribution.family.discrete
        return np.minimum(widths, 1.0) if is_discrete else widths

    def at_random(self, n: int, n_components: int) -> Array:
        """Components placed at random about the pooled regression."""
        pooled, more = self.coordinates.pooled_theta, n_components - self._fixed
        placed = self._placed(np.tile(pooled[-1], (n * more, 1))).reshape(n, more, -1)
        # From part of the way there, components part along the data's own strongest divisions.
        part = np.minimum(self._log_uniform(0.2, 2.0, n), 1.0)[:, None, None]
        placed = pooled[-1] + part * (placed - pooled[-1])
        kept = slice(self.coordinates.n_own + self.coordinates.n_shapes)
        placed[::4, 0, kept] = pooled[-1, kept]
        theta = np.concatenate([np.tile(pooled[:-1], (n, 1, 1)), placed], axis=1)
        for place in self._listed[:-1]:
            moved = self._placed(theta[:, place], place) - pooled[place]
            theta[:, place] += part[:, 0] * moved
        # Components may take over some of what random effects explain on their own.
        size = theta[:, :1, self.coordinates.multipliers].shape
        lowered = np.minimum(self.rng.uniform(-1.5, 1.5, size), 0.0)
        if self.coordinates.problem.effects.has_factor:
            theta[..., self.coordinates.entries] *= np.exp(lowered)
        else:
            theta[..., self.coordinates.multipliers] += lowered
        log_alpha = np.log(self._log_uniform(0.1, 1.0, n))
        theta[..., self.coordinates.gammas] = log_alpha[:, None, None] * self._level
        return theta

    def add(self, fits: Fits) -> Array:
        """One more component: half of one that is there, or a new one."""
        each, k = np.arange(len(fits.rows)), self._by(fits.rows)
        donors = fits.theta[each, k]
        one, other = self._halves(donors, fits.widths[each, k])
        is_split = self.rng.random((len(each), 1)) < SETTINGS.split
        theta = np.concatenate(
            [fits.theta, np.where(is_split, other, self._placed(donors))[:, None]], 1
        )
        theta[each, k] = np.where(is_split, one, donors)
        return theta

    def small(self, fits: Fits) -> Array:
        """One component given up for a small one, beside another."""
        rest = self.drop(fits)
        donors = rest.theta[np.arange(len(rest.rows)), self._by(rest.rows)]
        new = donors + self._log_uniform(0.1, 1.0, len(donors))[:, None] * (
            self._placed(donors) - donors
        )
        share = self._log_uniform(*SETTINGS.small_share, len(donors))
        new[:, self.coordinates.gammas] += np.log(share)[:, None] * self._level
        return np.concatenate([rest.theta, new[:, None]], axis=1)

    def drop(self, fits: Fits) -> Fits:
        """One component fewer, most likely one that is small or close to another."""
        n, k = fits.rows.shape
        nearest = (distances(self.coordinates, fits, fits) + np.diag(np.full(k, np.inf))).min(
            axis=2
        )
        gone = np.where(
            self.rng.random(n) < 0.5,
            self._any(fits),
            self._by((fits.rows * nearest + 1e-3) ** -2.0),
        )
        kept = np.arange(n)[:, None], np.arange(k - 1) + (np.arange(k - 1) >= gone[:, None])
        return fits._replace(theta=fits.theta[kept], rows=fits.rows[kept], widths=fits.widths[kept])

    def _recast(self, donors: Array, source: int, target: int) -> Array:
        """The nearest that the kind in one place comes to components of the kind in another."""
        coordinates, own = self.coordinates, self.coordinates.n_own
        old, new = (coordinates.problem.components.kinds[place] for place in (source, target))
        pooled, is_like = coordinates.pooled_theta, old.distribution.is_like(new.distribution)
        # Both designs are orthonormal.
        projection = old.counted(old.x[:own]) @ new.x[:own].T / coordinates.problem.n_obs
        away = (donors[:, :own] - pooled[source, :own]) @ projection
        recast = donors.copy()
        recast[:, :own] = pooled[target, :own] + away * (1 if is_like else new.spread / old.spread)
        if not is_like:
            recast[:, coordinates.shapes] = pooled[target, coordinates.shapes]
        return recast

    def _trade(self, fits: Fits) -> Array:
        """Two listed regressions swap their rows, or one takes half the other's, or some anew."""
        theta = fits.theta.copy()
        for at, start in enumerate(theta[:, None]):
            one, other = self.rng.choice(self._listed, 2, replace=False)
            given, kept = start[:, other].copy(), self._recast(start[:, one], one, other)
            if (way := self.rng.random()) < _SWAPPED:
                start[:, one], start[:, other] = self._recast(given, other, one), kept
            elif way < _SWAPPED + (1 - _SWAPPED) * SETTINGS.split:
                given, start[:, other] = self._halves(given, fits.widths[at, [other]])
                start[:, one] = self._recast(given, other, one)
            else:
                start[:, one] = self._placed(self._recast(given, other, one), one)
        return theta

    def relocate(self, fits: Fits) -> Array:
        """One component moved to a new place; or, if there is only one to move, a little."""
        if self._listed:
            return self._trade(fits)
        if fits.rows.shape[1] > self._fixed + 1:
            return self.add(self.drop(fits))
        return self.perturb(fits)

    def perturb(self, fits: Fits) -> Array:
        """Every component moved a little. Whole clusters can then change sides.

        Without this, 2 of 12 small simulated data sets end 0.8 lower, though 1 ends higher.
        """
        own, theta = self.coordinates.n_own, fits.theta.copy()
        size = self._log_uniform(0.2, 1.5, len(theta))[:, None] * self._reach(fits.widths)
        noise = self.rng.standard_normal(theta[..., :own].shape)
        theta[..., :own] += noise * size[..., None] / np.sqrt(max(own, 1))
        return theta

    def cross(self, first: Fits, second: Fits) -> Array:
        """Each component from one parent, or else its match from the other.

        Without this, 2 seeds of 4 end at K = 4 on schools, not 5, and 5 higher in BIC.
        """
        if self._listed:
            taken = self.rng.random(first.rows.shape) < 0.5
            return np.where(taken[..., None], second.theta, first.theta)
        own, fixed, n = self.coordinates.n_own, self._fixed, len(first.rows)
        costs = np.nan_to_num(distances(self.coordinates, first, second), nan=1e30, posinf=1e30)
        match = fixed + np.array([linear_sum_assignment(cost[fixed:, fixed:])[1] for cost in costs])
        theta, matched = first.theta.copy(), second.theta[np.arange(n)[:, None], match]
        # Components that are neighbours in level share clusters, and so mostly go together.
        level = theta[:, fixed:, :own] @ self.coordinates.intercept[:own]
        place = level * self.rng.choice([-1, 1], (n, 1))
        place = np.where(self.rng.random((n, 1)) < 0.5, place, self.rng.random(place.shape))
        n_taken = self.rng.integers(1, max(place.shape[1], 2), (n, 1))
        taken = place.argsort(axis=1).argsort(axis=1) < n_taken
        theta[:, fixed:] = np.where(taken[..., None], matched, theta[:, fixed:])
        return theta

    def revived(self, theta: Array) -> Array:
        """With no multiplier of the random effects so small that MCEM could not raise it."""
        groups = self.coordinates.multipliers
        least = self.coordinates.pooled_theta[-1, groups] + np.log(SETTINGS.least_share)
        theta[..., groups] = np.maximum(theta[..., groups], least)
        return theta
